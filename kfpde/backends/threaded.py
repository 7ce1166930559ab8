"""Products by sparse matrices on all cores. SciPy runs each on one, but releases the GIL."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from kfpde.kernels.compiled import in_threads

_ROWS_AT_ONCE = 131_072


class ThreadedMatrix:
    """A sparse matrix in bands of rows, for products by dense columns."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.shape = matrix.shape
        starts = range(0, self.shape[0], _ROWS_AT_ONCE)
        self._bands = {start: _band(matrix, start, start + _ROWS_AT_ONCE) for start in starts}

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        if len(self._bands) == 1:
            return self._bands[0] @ columns
        out = np.empty((self.shape[0], columns.shape[1]))

        def multiply(start: int, stop: int) -> None:
            out[start:stop] = self._bands[start] @ columns

        in_threads(multiply, len(out), _ROWS_AT_ONCE)
        return out


def threaded_product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    bands = in_threads(lambda *span: _band(left, *span) @ right, left.shape[0], 8192)
    return sp.csr_array(sp.vstack(bands, format="csr")) if bands else left @ right


def _band(matrix: sp.csr_array, start: int, stop: int) -> sp.csr_array:
    """matrix[start:stop], which SciPy would copy entry by entry."""
    starts = matrix.indptr[start : stop + 1]
    own = slice(starts[0], starts[-1])
    parts = matrix.data[own], matrix.indices[own], starts - starts[0]
    return sp.csr_array(parts, shape=(len(starts) - 1, matrix.shape[1]))
