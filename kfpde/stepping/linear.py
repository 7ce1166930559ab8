"""The linear systems of a step: banded on a line, and elsewhere iterated or factored."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import SuperLU, bicgstab, splu

Solve = Callable[[np.ndarray], np.ndarray]

# Newton's iteration corrects what a linear solve leaves.
_LINEAR_TOLERANCE = 1e-3
# In the time that a step takes for one value: a factorisation's operations, an iteration's entries.
_FLOPS_IN_WORK, _ENTRIES_IN_WORK = 10_000, 1200


class Singular(Exception):
    """The matrix of a step cannot be factored."""


class Pattern:
    """Where a square matrix has entries. Under `line_order`, if there is one, it is banded.

    The unknowns from `kept` on are velocities, each of which has a row of its own that gives it.
    A matrix is factored if so many iterations as `patience` do not solve it.
    """

    def __init__(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        size: int,
        kept: int,
        patience: int,
        line_order: np.ndarray | None,
    ) -> None:
        keys, self._entry = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
        self.rows, self.columns = (each.astype(np.int32) for each in np.divmod(keys, size))
        self.size, self._kept, self._order = size, kept, line_order
        self._starts = np.searchsorted(self.rows, np.arange(size + 1)).astype(np.int32)
        self._patience = patience
        self._too_stiff, self._work = 0.0, 0.0
        if line_order is not None:
            self._ranks = np.argsort(line_order)
            i, j = self._ranks[self.rows], self._ranks[self.columns]
            self._width = int(np.abs(i - j).max())
            self._in_band = j * (3 * self._width + 1) + 2 * self._width + i - j

    def summed(self, values: np.ndarray, is_second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of two matrices, from values at the rows and columns that were given."""
        count = len(self.rows)
        both = np.bincount(self._entry + count * is_second, values, 2 * count)
        return both[:count], both[count:]

    def spent(self) -> float:
        """The work of the sparse solvers since the last call."""
        work, self._work = self._work, 0.0
        return work

    def matrix(self, entries: np.ndarray) -> sp.csr_array:
        return sp.csr_array((entries, self.columns, self._starts), shape=(self.size,) * 2)

    def solver(self, entries: np.ndarray, units: np.ndarray, shift: float) -> Solve:
        """`units` are the sizes of the unknowns. A larger `shift` makes iteration easier."""
        entries = entries * units[self.columns]
        sizes = np.maximum.reduceat(np.abs(entries), self._starts[:-1])
        if not (np.isfinite(sizes) & (sizes > 0)).all():
            raise Singular
        entries /= sizes[self.rows]
        solve = (
            self._reduced(self.matrix(entries), shift)
            if self._order is None
            else self._banded(entries)
        )
        return lambda side: units * solve(side / sizes)

    def _banded(self, entries: np.ndarray) -> Solve:
        width = self._width
        band = np.zeros((self.size, 3 * width + 1), entries.dtype)
        band.ravel()[self._in_band] = entries
        factor, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (entries,))
        factors, pivots, failure = factor(band.T, width, width, overwrite_ab=True)
        if failure:
            raise Singular
        return lambda b: substitute(factors, width, width, b[self._order], pivots)[0][self._ranks]

    def _reduced(self, matrix: sp.csr_array, shift: float) -> Solve:
        if (n := self._kept) == self.size:
            return self._iterated(matrix, shift)
        own = matrix.diagonal()[n:]
        upper, lower = matrix[:n, n:], sp.diags_array(1 / own) @ matrix[n:, :n]
        inner = self._iterated(matrix[:n, :n] - upper @ lower, shift)

        def solve(side: np.ndarray) -> np.ndarray:
            fields = inner(side[:n] - upper @ (side[n:] / own))
            return np.concatenate([fields, side[n:] / own - lower @ fields])

        return solve

    def _iterated(self, matrix: sp.csr_array, shift: float) -> Solve:
        """A short step leaves the matrix near its diagonal. It is factored once that fails."""
        diagonal, factored = matrix.diagonal(), list[SuperLU]()
        if is_dominant := bool(np.abs(diagonal).min() > 0):
            scaled = matrix.copy()
            scaled.data /= diagonal.repeat(np.diff(matrix.indptr))
            is_dominant = np.abs(scaled.data).max() < 20

        def count(_: np.ndarray) -> None:
            self._work += matrix.nnz / _ENTRIES_IN_WORK

        def solve(side: np.ndarray) -> np.ndarray:
            if not factored and is_dominant and shift > self._too_stiff:
                # SciPy's tests for a breakdown are absolute.
                size = np.abs(side).max() or 1.0
                options = {"rtol": _LINEAR_TOLERANCE, "maxiter": self._patience}
                found, failure = bicgstab(
                    scaled, side / (size * diagonal), callback=count, **options
                )
                if not failure:
                    return size * found
                self._too_stiff = shift
            if not factored:
                factored.append(factors := _factored(matrix))
                self._work += factors.nnz**2 / len(side) / _FLOPS_IN_WORK
            return factored[0].solve(side)

        return solve


def _factored(matrix: sp.csr_array) -> SuperLU:
    # The pattern is nearly symmetric, and pivots off the diagonal would spoil its ordering.
    options = {"diag_pivot_thresh": 1e-3, "options": {"SymmetricMode": True}}
    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options)
    except RuntimeError as error:
        raise Singular from error
