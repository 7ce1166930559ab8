"""The sparse step by elimination and a sparse Cholesky factorisation.

Independent noise becomes one more unknown at its point, so that every row of a point is exact and
can be eliminated there: y = particular + basis · free. What is left is the least-squares problem
min |Uᵀ y|, solved by its normal equations. Rows that tie points together follow by a Schur
complement.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import pinvh

from kfpde.backends.factored import FactoredPrior
from kfpde.backends.interface import Monitor, Rows, Step, scaled_matrix
from kfpde.backends.krylov import Linear, conjugate_gradients, dots
from kfpde.errors import ConvergenceError
from kfpde.kernels.compiled import serial_blas


def sparse_cholesky() -> tuple[str, Callable[[sp.csc_array, float], Linear | None]]:
    """The best library at hand, and its way from a matrix and a shift to a solver, or to None."""
    try:
        from sksparse import cholmod
    except ImportError:
        return "SciPy's sparse LU", _by_lu

    def by_cholmod(matrix: sp.csc_array, shift: float) -> Linear | None:
        try:
            return cholmod.cholesky(sp.csc_matrix(matrix), beta=shift, mode="supernodal")
        except cholmod.CholmodNotPositiveDefiniteError:
            return None

    return "CHOLMOD", by_cholmod


def _by_lu(matrix: sp.csc_array, shift: float) -> Linear | None:
    from scipy.sparse.linalg import splu

    shifted = sp.csc_array(matrix + shift * sp.eye_array(matrix.shape[0]))
    try:
        factor = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return factor.solve if (factor.U.diagonal() > 0).all() else None


def _members(owner: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    counts = np.bincount(owner, minlength=points)
    return np.argsort(owner, kind="stable"), np.cumsum(counts) - counts, counts


def _block_matrix(blocks: list[tuple], shape: tuple[int, int]) -> sp.csr_array:
    """The sum of stacks of small matrices, each with its rows and its columns."""
    parts = [np.broadcast_arrays(data, i[:, :, None], j[:, None, :]) for data, i, j in blocks]
    data, i, j = (np.concatenate([part[k].ravel() for part in parts]) for k in range(3))
    return sp.csr_array((data, (i, j)), shape=shape)


def eliminate_by_point(
    matrix: sp.csr_array, row_owner: np.ndarray, column_owner: np.ndarray
) -> tuple[sp.csr_array, sp.csr_array]:
    """A right inverse of the block-diagonal matrix, and an orthonormal basis of its null space."""
    points = column_owner.max() + 1
    rows, row_starts, heights = _members(row_owner, points)
    columns, column_starts, widths = _members(column_owner, points)
    inverses, bases, free = [], [], 0
    for height, width in np.unique(np.column_stack([heights, widths]), axis=0):
        chosen = np.flatnonzero((heights == height) & (widths == width))
        i = rows[row_starts[chosen, None] + np.arange(height)]
        j = columns[column_starts[chosen, None] + np.arange(width)]
        blocks = np.zeros((len(chosen), height, width))
        if height:
            at = np.broadcast_arrays(i[:, :, None], j[:, None, :])
            blocks = matrix[at[0].ravel(), at[1].ravel()].reshape(blocks.shape)
        sizes = np.linalg.norm(blocks, axis=2, keepdims=True)
        left, singular, right = np.linalg.svd(blocks / sizes)
        if height > width or (singular < 1e-14).any():
            raise ConvergenceError(
                "The conditions at one point repeat or contradict each other, so they cannot be "
                "eliminated. Remove one of them, or give it some slack."
            )
        inverse = (right[:, :height].mT / singular[:, None]) @ left.mT / sizes.mT
        number = free + np.arange(len(chosen) * (width - height)).reshape(len(chosen), -1)
        inverses.append((inverse, j, i))
        bases.append((right[:, height:].mT, j, number))
        free += number.size
    height, width = matrix.shape
    return _block_matrix(inverses, (width, height)), _block_matrix(bases, (width, free))


class DirectSystem:
    def __init__(self, prior: FactoredPrior, rows: Rows, monitor: Monitor) -> None:
        self._prior, self.monitor = prior, monitor
        rows, factors = prior.unit_rows(rows)
        self._factors, variances = factors[:, None], rows.noise.diagonal()
        correlated = abs(rows.noise).sum(axis=1) > variances * (1 + 1e-12)
        self._local = local = (rows.owner >= 0) & ~correlated
        noisy = np.flatnonzero(local & (variances > 0))
        entries = np.sqrt(variances[noisy]), (noisy, np.arange(len(noisy)))
        noise = sp.csr_array(entries, shape=(len(local), len(noisy)))
        jacobian = sp.hstack([prior.reordered(rows.jacobian), noise], format="csr")
        whitener = sp.block_diag([prior.whitener, sp.eye_array(len(noisy))], format="csr")

        # A value weighs far more in the norm than a derivative, and mixed unscaled would drown it.
        self._units = 1 / np.sqrt((whitener * whitener).sum(axis=0))
        jacobian = scaled_matrix(jacobian, np.ones(len(local)), self._units)
        self._whitener = scaled_matrix(whitener, np.ones(len(self._units)), self._units)
        owner = np.concatenate([unit.owner for unit in prior.unit.values()])[prior.order]
        owner = np.concatenate([owner, rows.owner[noisy]])
        self._inverse, self._basis = eliminate_by_point(jacobian[local], rows.owner[local], owner)
        self._approximate = self._factored(self._normal_matrix(len(noisy)))

        self._spread = jacobian[~local]
        self._spread_noise = rows.noise[~local][:, ~local].toarray()
        self._responses = self._minimiser((self._spread @ self._basis).T.toarray())
        self._schur = pinvh(self._spread @ self._responses + self._spread_noise, rtol=1e-15)

    def _normal_matrix(self, noisy: int) -> sp.csc_array:
        basis = scaled_matrix(self._basis, self._units, np.ones(self._basis.shape[1]))
        fields, noise = basis[: len(self._units) - noisy], basis[len(self._units) - noisy :]
        normal = fields.T.tocsr() @ (self._prior.precision @ fields) + (noise.T @ noise).tocsr()
        return sp.csc_array(normal.T)

    def _forces(self, y: np.ndarray) -> np.ndarray:
        return self._basis.T @ (self._whitener.T @ (self._whitener @ y))

    @staticmethod
    def _factored(normal: sp.csc_array) -> Linear:
        if not normal.shape[0]:
            return np.copy
        # A shift that the factorisation needs is undone by the refinement.
        for shift in (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10):
            with serial_blas():
                if (solver := sparse_cholesky()[1](normal, shift)) is not None:
                    return solver
        raise ConvergenceError(
            "The sparse factorisation failed: the step's equations are singular to rounding. Use "
            "fewer points or a smaller kernel scale, or kf.Sparse(solver='cg')."
        )

    def _minimiser(self, forces: np.ndarray) -> np.ndarray:
        """basis · (normal matrix)⁻¹ · forces, refined to undo what squaring Uᵀ has lost."""
        free = np.zeros(forces.shape)

        def multiply(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self._forces(self._basis @ x), x[:0].copy()

        with serial_blas():
            if forces.size:
                reference = dots(forces, self._approximate(forces))
                arguments = forces.copy(), free, free[:0], reference, 1e-12, 200
                conjugate_gradients(multiply, self._approximate, *arguments, self.monitor.update)
        return self._basis @ free

    def solve(self, targets: np.ndarray, tolerance: float, similar: Step | None = None) -> Step:
        with self.monitor.phase("direct solve"):
            targets = targets * self._factors
            y = self._inverse @ targets[self._local]
            # The first pass starts from a rough y, whose forces are large and so inexact.
            for _ in range(2):
                y -= self._minimiser(self._forces(y))
            multipliers = self._schur @ (targets[~self._local] - self._spread @ y)
            y += self._responses @ multipliers
            white = self._whitener @ y
            energy = white.T @ white + multipliers.T @ self._spread_noise @ multipliers
            z = self._prior.restored((y * self._units[:, None])[: len(self._prior.order)])
        return Step(z, z, energy)
