"""The linear systems of a step: banded on a line, and elsewhere iterated or factored."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import SuperLU, bicgstab, splu

# Newton's iteration corrects what a linear solve leaves. An error needs only its first digit.
_TOLERANCE, ROUGHLY = 0.02, 0.2
# In the time that a step takes for one value: a factorisation's operations, an iteration's entries.
_FLOPS_IN_WORK, _ENTRIES_IN_WORK = 30_000, 1200
# Kept factors serve steps up to so many times longer or shorter, in at most so many iterations.
_REACH, _MOST_ITERATIONS = 5.0, 20
# Even fresh factors, which are real, take about so many iterations for a complex matrix.
_COMPLEX_ITERATIONS = 3


class Solve(Protocol):
    def __call__(self, side: np.ndarray, tolerance: float = ...) -> np.ndarray: ...


class Entries(NamedTuple):
    """A part of ∂R/∂y, or of ∂R/∂y′. Each of the `rows` has a row of `columns` and of `values`."""

    is_rate: bool
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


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
        self._factors: _Factors | None = None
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

    def solvers(
        self,
        by_state: np.ndarray,
        by_rate: np.ndarray,
        shifts: Sequence[complex],
        units: np.ndarray,
    ) -> list[Solve]:
        """For by_state + shift · by_rate. The first shift is real. `units` size the unknowns."""
        shift, scales = shifts[0].real, units[self.columns]
        sizes = np.maximum.reduceat(np.abs(by_state + shift * by_rate) * scales, self._starts[:-1])
        if not 0 < sizes.min() <= sizes.max() < np.inf:
            raise Singular
        scales /= sizes[self.rows]
        entries = [(by_state + each * by_rate) * scales for each in shifts]
        if self._order is not None:
            return [self._banded(each, units, sizes) for each in entries]
        reduced, n = [_Reduced(self.matrix(each), self._kept) for each in entries], self._kept
        fresh = functools.partial(_Factors, reduced[0].matrix, shift, units[:n], sizes[:n])
        if (kept := self._factors) and not kept.serves(shift):
            self._factors = None

        def solver(own: _Reduced) -> Solve:
            def inner(side: np.ndarray, tolerance: float) -> np.ndarray:
                found = self._iterated(own, side, tolerance, shift)
                if found is None and self._factors:
                    found = self._by_factors(own.matrix, side, tolerance, units[:n], sizes[:n])
                if found is None:
                    self._factors = None
                    self._factors = fresh()
                    self._work += self._factors.cost
                    found = self._by_factors(own.matrix, side, tolerance, units[:n], sizes[:n])
                if found is None:
                    raise Singular
                return found

            return lambda side, tolerance=_TOLERANCE: (
                units * own.solve(side / sizes, lambda part: inner(part, tolerance))
            )

        return list(map(solver, reduced))

    def _banded(self, entries: np.ndarray, units: np.ndarray, sizes: np.ndarray) -> Solve:
        width = self._width
        band = np.zeros((self.size, 3 * width + 1), entries.dtype)
        band.ravel()[self._in_band] = entries
        factor, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (entries,))
        factors, pivots, failure = factor(band.T, width, width, overwrite_ab=True)
        if failure:
            raise Singular

        def solve(side: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
            found = substitute(factors, width, width, (side / sizes)[self._order], pivots)[0]
            return units * found[self._ranks]

        return solve

    def _iterated(
        self, system: _Reduced, side: np.ndarray, tolerance: float, shift: float
    ) -> np.ndarray | None:
        """A short step leaves the matrix near its diagonal. None if that does not solve it."""
        if not self._patience or shift <= self._too_stiff or system.by_diagonal is None:
            return None
        scaled, diagonal = system.by_diagonal

        def count(_: np.ndarray) -> None:
            self._work += scaled.nnz / _ENTRIES_IN_WORK

        # SciPy's tests for a breakdown are absolute.
        size = np.abs(side).max() or 1.0
        options = {"rtol": tolerance / 20, "maxiter": self._patience, "callback": count}
        found, failure = bicgstab(scaled, side / (size * diagonal), **options)
        if failure:
            self._too_stiff = shift
        return None if failure else size * found

    def _by_factors(
        self,
        matrix: sp.csr_array,
        side: np.ndarray,
        tolerance: float,
        units: np.ndarray,
        sizes: np.ndarray,
    ) -> np.ndarray | None:
        """Conjugate residuals, preconditioned from the left so that they measure the error."""
        factors, is_complex = self._factors, np.iscomplexobj(side)
        assert factors is not None
        cost = (1 + is_complex / 2) * (factors.lu.nnz + matrix.nnz) / (2 * _ENTRIES_IN_WORK)
        left, found = factors.solve(side, units, sizes), np.zeros_like(side)
        pairs = list[tuple[np.ndarray, np.ndarray]]()
        self._work += cost
        if matrix is factors.matrix or not (first := np.linalg.norm(left)):
            return left
        for count in range(_MOST_ITERATIONS):
            way, effect = left, factors.solve(matrix @ left, units, sizes)
            for earlier, its_effect in pairs:
                share = np.vdot(its_effect, effect)
                way, effect = way - share * earlier, effect - share * its_effect
            length = np.linalg.norm(effect)
            pairs.append((way := way / length, effect := effect / length))
            share = np.vdot(effect, left)
            found, left = found + share * way, left - share * effect
            self._work += cost
            factors.waste += cost * (count >= _COMPLEX_ITERATIONS * is_complex)
            if np.linalg.norm(left) < tolerance * first:
                return found + left
        return None


class _Factors:
    """Of one real matrix. They precondition the complex ones, and those of later steps.

    `waste` is the work that fresh ones would have saved.
    """

    def __init__(
        self, matrix: sp.csr_array, shift: float, units: np.ndarray, sizes: np.ndarray
    ) -> None:
        self.matrix, self._shift, self._units, self._sizes = matrix, shift, units, sizes
        self.lu, self.waste = _factored(matrix), 0.0
        self.cost = self.lu.nnz**2 / len(units) / _FLOPS_IN_WORK

    def serves(self, shift: float) -> bool:
        return self.waste < self.cost and 1 / _REACH < shift / self._shift < _REACH

    def solve(self, side: np.ndarray, units: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """For a matrix whose columns and rows are scaled by these."""
        parts = (side * (sizes / self._sizes)).view(float).reshape(len(side), -1)
        found = np.ascontiguousarray(self.lu.solve(parts)).view(side.dtype)[:, 0]
        return found * (self._units / units)


class _Reduced:
    """A system without its velocities, which are the unknowns from `kept` on."""

    def __init__(self, matrix: sp.csr_array, kept: int) -> None:
        self.matrix, self._own = matrix, matrix.diagonal()[kept:]
        if len(self._own):
            self._upper = matrix[:kept, kept:]
            self._lower = sp.diags_array(1 / self._own) @ matrix[kept:, :kept]
            self.matrix = matrix[:kept, :kept] - self._upper @ self._lower

    @functools.cached_property
    def by_diagonal(self) -> tuple[sp.csr_array, np.ndarray] | None:
        """The rows over their diagonal, and that, unless it is small."""
        if not np.abs(diagonal := self.matrix.diagonal()).min() > 0:
            return None
        scaled = self.matrix.copy()
        scaled.data /= diagonal.repeat(np.diff(scaled.indptr))
        return (scaled, diagonal) if np.abs(scaled.data).max() < 20 else None

    def solve(self, side: np.ndarray, inner: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        if not len(self._own):
            return inner(side)
        velocities = side[-len(self._own) :] / self._own
        fields = inner(side[: -len(self._own)] - self._upper @ velocities)
        return np.concatenate([fields, velocities - self._lower @ fields])


def _factored(matrix: sp.csr_array) -> SuperLU:
    # The pattern is nearly symmetric, and pivots off the diagonal would spoil its ordering.
    options = {"diag_pivot_thresh": 1e-6, "options": {"SymmetricMode": True}}
    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options)
    except RuntimeError as error:
        raise Singular from error
