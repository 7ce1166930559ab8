"""The sparse step by elimination and a sparse Cholesky factorisation.

Independent noise becomes one more unknown at its point, so that every row of a point is exact and
can be eliminated there: y = particular + basis · free. What is left is the least-squares problem
min |Uᵀ y|, solved by its normal equations. Rows that tie points together border those, and follow
by a Schur complement.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.backends.interface import BALANCE, Monitor, Rows, Step, scaled_matrix
from kfpde.backends.krylov import conjugate_gradients, dots
from kfpde.backends.point_elimination import eliminate_by_point
from kfpde.backends.threaded import threaded_product
from kfpde.cholesky import Analysis, Factor, analyse
from kfpde.errors import ConvergenceError
from kfpde.kernels.compiled import serial_blas

# Relative to the diagonal. A shift that the factorisation needs is undone by the refinement.
_SHIFTS = (0.0, 1e-14, 1e-12, 1e-10)
# A combination of the bordering rows with less than this share of their variance is not free:
# the rows of single points have fixed it.
_FIXED = 1e-13
# Refinement ends once its corrections are this small, or stop shrinking.
_REFINED, _MOST_REFINEMENTS = 1e-11, 12
# Corrections above this that shrink slowly show a poor factor, which then only preconditions.
_UNREFINED = 1e-7
# A last correction above this leaves no digit that can be trusted.
_FAILED = 1e-3
_SINGULAR = (
    "The sparse factorisation failed: the step's equations are singular to rounding. Check that "
    "the conditions fix the solution, or use fewer points."
)


class Whitener(NamedTuple):
    """Uᵀ over z, with Θ⁻¹ = U Uᵀ. Entry j of z belongs to the point coordinates[owner[j]]."""

    matrix: sp.csr_array
    owner: np.ndarray
    coordinates: np.ndarray


class DirectSystem:
    """`analysis` may be that of an earlier system on the same points."""

    def __init__(
        self,
        whitener: Whitener,
        rows: Rows,
        monitor: Monitor,
        library: str = "native",
        analysis: Analysis | None = None,
    ) -> None:
        self.monitor, self._size, variances = monitor, len(whitener.owner), rows.noise.diagonal()
        correlated = abs(rows.noise).sum(axis=1) > variances * (1 + 1e-12)
        self._local = local = (rows.owner >= 0) & ~correlated
        noisy = np.flatnonzero(local & (variances > 0))
        matrix, jacobian = whitener.matrix, rows.jacobian
        if len(noisy):
            entries = np.sqrt(variances[noisy]), (noisy, np.arange(len(noisy)))
            noise = sp.csr_array(entries, shape=(len(local), len(noisy)))
            jacobian = sp.hstack([jacobian, noise], format="csr")
            matrix = sp.block_diag([matrix, sp.eye_array(len(noisy))], format="csr")

        # A value weighs far more in the norm than a derivative, and mixed unscaled would drown it.
        squares = np.bincount(matrix.indices, matrix.data**2, matrix.shape[1])
        self._units = 1 / np.sqrt(np.where(squares > 0, squares, 1.0))
        jacobian = scaled_matrix(jacobian, np.ones(len(local)), self._units)
        self._whitener = scaled_matrix(matrix, np.ones(matrix.shape[0]), self._units)
        owner = np.concatenate([whitener.owner, rows.owner[noisy]])
        self._inverse, self._basis = eliminate_by_point(jacobian[local], rows.owner[local], owner)
        self._spread, self._spread_noise = jacobian[~local], rows.noise[~local][:, ~local]
        self._is_balance = rows.kind[~local] == BALANCE

        reduced = threaded_product(self._whitener, self._basis)
        by_column = self._basis.tocsc()
        free_owner = owner[by_column.indices[by_column.indptr[:-1]]]
        self.analysis = analysis or analyse(reduced, free_owner, whitener.coordinates, library)
        self._reduced: sp.csr_array | None = reduced
        self._is_poor = False

    def factor(self) -> None:
        """Apart from the set-up, so that the caller can first see what it will cost."""
        assert self._reduced is not None
        border = self._spread @ self._basis
        for shift in _SHIFTS:
            if (factor := self.analysis.factor(self._reduced, border, shift)) is not None:
                self._factor: Factor = factor
                self._reduced, self._is_poor = None, shift > 0
                self._schur = factor.schur + self._spread_noise.toarray()
                self._schur_root = self._inverse_root(np.ones(len(self._schur), bool))
                return
        raise ConvergenceError(_SINGULAR)

    def _inverse_root(self, kept: np.ndarray) -> np.ndarray:
        """R, with R Rᵀ the pseudo-inverse of the Schur complement of the rows that are kept."""
        schur, spread = self._schur[np.ix_(kept, kept)], self._spread[kept]
        units = np.sqrt(schur.diagonal() + _FIXED * (spread * spread).sum(axis=1) + 1e-300)
        with serial_blas():
            variances, directions = np.linalg.eigh(schur / units / units[:, None])
        is_free = variances > _FIXED
        root = np.zeros((len(kept), is_free.sum()))
        root[kept] = directions[:, is_free] / np.sqrt(variances[is_free]) / units[:, None]
        return root

    def _normal(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        white = self._whitener @ (self._basis @ free)
        return self._basis.T @ (self._whitener.T @ white), free[:0].copy()

    def _response(self, forces: np.ndarray) -> np.ndarray:
        """How y moves under these forces, along the rows of single points."""
        forces = self._basis.T @ forces
        if not self._is_poor:
            return self._basis @ self._factor.solve(forces)
        free, reference = np.zeros(forces.shape), dots(forces, self._factor.solve(forces))
        arguments = forces, free, free[:0], reference, 1e-5, 200, self.monitor.update
        try:
            conjugate_gradients(self._normal, self._factor.solve, *arguments)
        except ConvergenceError:
            raise ConvergenceError(_SINGULAR) from None
        return self._basis @ free

    def _refined(
        self,
        y: np.ndarray,
        spread: np.ndarray,
        white: np.ndarray | float,
        root: np.ndarray,
        least: float = 1e-300,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The minimiser and the bordering rows' multipliers, less what squaring Uᵀ has lost.

        Its digits count from its squared norm, or from `least` if that is more.
        """
        multipliers, before = np.zeros(spread.shape), np.inf
        for _ in range(_MOST_REFINEMENTS):
            forces = self._whitener.T @ (white - self._whitener @ y) + self._spread.T @ multipliers
            change = self._response(forces)
            if root.size:
                missed = spread - self._spread @ (y + change) - self._spread_noise @ multipliers
                multipliers += (more := root @ (root.T @ missed))
                change += self._response(self._spread.T @ more)
            y = y + change
            size = np.sqrt(np.max(dots(change, change) / np.maximum(dots(y, y), least)))
            if size > 0.2 * before and size > _UNREFINED and not self._is_poor:
                self._is_poor, size = True, np.inf
            elif (
                size > 0.5 * before or size * min(size / before + (before == np.inf), 1) < _REFINED
            ):
                break
            before = size
        if not size < _FAILED:
            raise ConvergenceError(_SINGULAR)
        return y, multipliers

    def solve(self, targets: np.ndarray, tolerance: float, similar: Step | None = None) -> Step:
        with self.monitor.phase("direct solve"):
            start, spread = self._inverse @ targets[self._local], targets[~self._local]
            least = 1e-300
            if similar is not None:  # A small correction needs no more digits than its solution.
                whole = similar.values / self._units[: self._size, None]
                least += float(np.sum(whole**2, axis=0).min())
            y, multipliers = self._refined(start, spread, 0.0, self._schur_root, least)
            white = self._whitener @ y
            energy = white.T @ white + multipliers.T @ (self._spread_noise @ multipliers)
            z = self._restored(y)
        return Step(z, z, energy)

    def without_balances(self, targets: np.ndarray) -> np.ndarray:
        """The z that the other rows alone would give."""
        start, spread = self._inverse @ targets[self._local], targets[~self._local]
        root = self._inverse_root(~self._is_balance)
        return self._restored(self._refined(start, spread, 0.0, root)[0])

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Deviations from the most probable z: the minimisers when the innovations are noise."""
        white = rng.normal(size=(self._whitener.shape[0], count))
        spread = noise_draws(self._spread_noise, count, rng)
        start = np.zeros((len(self._units), count))
        return self._restored(self._refined(start, spread, white, self._schur_root)[0])

    def _restored(self, y: np.ndarray) -> np.ndarray:
        return (y * self._units[:, None])[: self._size]


def noise_draws(noise: sp.csr_array, count: int, rng: np.random.Generator) -> np.ndarray:
    variances = noise.diagonal()
    draws = rng.normal(size=(len(variances), count))
    tied = np.flatnonzero(np.diff(noise.indptr) > 1)
    together = np.linalg.cholesky(noise[tied][:, tied].toarray()) @ draws[tied]
    draws *= np.sqrt(variances)[:, None]
    draws[tied] = together
    return draws
