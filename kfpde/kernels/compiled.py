"""How loops are compiled and spread over threads."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that threadpoolctl finds it)
from numba import extending
from threadpoolctl import ThreadpoolController

from kfpde.kernels.cache_key import cache_key

T = TypeVar("T")


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    # No loop allocates, so reference counting (_nrt) would only cost time, compiling included.
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)

    def decorate(function: Callable[..., Any]) -> Any:
        if options.get("cache"):
            # Numba checks only the function's own file, but names its cache files after this.
            function.__qualname__ += "_" + cache_key(Path(function.__code__.co_filename))
        try:
            return numba.njit(**options)(function)
        except RuntimeError:  # Neither the installation nor the home folder can hold a cache.
            options["cache"] = False
            return numba.njit(**options)(function)

    return decorate


# A loop that Python calls, and one that only other loops call.
compiled = _compiler(cache=True)
compiled_part = _compiler(no_cpython_wrapper=True, forceinline=True)
# An instruction of our own. Its callers leave out the first argument, which mypy cannot know.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


def thread_count() -> int:
    """The threads to use: all cores, unless NUMBA_NUM_THREADS or numba.set_num_threads say less."""
    return int(numba.get_num_threads())


def in_threads(task: Callable[[int, int], T], count: int, chunk: int) -> list[T]:
    """Run task(start, stop) over range(count), in chunks that do not depend on the threads."""
    starts = range(0, count, chunk)
    if len(starts) <= 1 or thread_count() == 1:
        return [task(start, min(start + chunk, count)) for start in starts]
    pool = ThreadPoolExecutor(thread_count())
    try:
        return list(pool.map(lambda start: task(start, min(start + chunk, count)), starts))
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C waits for the running chunks only.


def beside(other: Callable[[], object], own: Callable[[], T]) -> T:
    """Run two serial tasks at once, and return the second's result. Ctrl-C abandons the first."""
    finished: Future[object] = Future()

    def run_other() -> None:
        try:
            finished.set_result(other())
        except Exception as error:
            finished.set_exception(error)

    if thread_count() > 1:
        threading.Thread(target=run_other, daemon=True).start()
    else:
        run_other()
    result = own()
    finished.result()
    return result


class _BlasLimit:
    """BLAS's thread count belongs to the process, so overlapping solves share one limit."""

    lock = threading.Lock()
    holders = 0
    limiter: Any = None


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread: its own would fight ours, and reorder its sums."""
    with _BlasLimit.lock:
        if _BlasLimit.holders == 0:
            _BlasLimit.limiter = _blas().limit(limits=1)
        _BlasLimit.holders += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.holders -= 1
            if _BlasLimit.holders == 0:
                _BlasLimit.limiter.restore_original_limits()
