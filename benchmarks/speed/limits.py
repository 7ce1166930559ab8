"""What this machine can do at best."""

import numpy as np
from scipy.linalg.lapack import dpotrf

from benchmarks.speed.timing import best_time, timed
from kfpde.kernels.compiled import in_threads, serial_blas, thread_count


def bandwidth(size: int) -> float:
    """Bytes a second that all threads together read from an array of this many bytes."""
    data = np.ones(size // 4, np.uint32)
    share = -(-len(data) // thread_count())

    def read():
        in_threads(lambda start, stop: data[start:stop].max(), len(data), share)

    return data.nbytes / best_time(read, 7)


def cholesky_seconds(size: int, repeats: int) -> float:
    """LAPACK's factorisation alone: in place, with nothing copied or checked."""
    matrix = np.asfortranarray(np.eye(size) + 1.0)
    copies = (matrix.copy("F") for _ in range(repeats))
    return min(timed(dpotrf, each, lower=1, clean=0, overwrite_a=1)[0] for each in copies)


def lapack_rate(size: int) -> float:
    """Operations a second, if every thread factored matrices of this size from its cache."""
    with serial_blas():
        return thread_count() * size**3 / 3 / cholesky_seconds(size, 200)
