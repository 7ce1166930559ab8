"""The same factorisation by CHOLMOD, through scikit-sparse 0.4 or 0.5, in our order of points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from kfpde.cholesky.analysis import Analysis, Factor
from kfpde.cholesky.elimination import LEAST_PIVOT
from kfpde.errors import import_optional
from kfpde.kernels.compiled import serial_blas

Solver = Callable[[np.ndarray], np.ndarray]


@dataclass
class CholmodFactor:
    """The factor of N[order][:, order]."""

    solver: Solver
    order: np.ndarray
    schur: np.ndarray
    name: str = "CHOLMOD"

    def solve(self, B: np.ndarray) -> np.ndarray:
        x = np.empty(B.shape)
        if x.size:
            with serial_blas():
                x[self.order] = self.solver(np.asarray(B, float)[self.order]).reshape(B.shape)
        return x


class CholmodAnalysis(Analysis):
    def __init__(self, A: sp.csr_array, owner: np.ndarray, coordinates: np.ndarray) -> None:
        self._cholmod = import_optional("sksparse.cholmod", "CHOLMOD", "scikit-sparse")
        super().__init__(A, owner, coordinates)

    def _factor(self, A: sp.csr_array, border: sp.csr_array, shift: float) -> Factor | None:
        ordered = A[:, self._unknowns]
        normal = sp.csc_matrix(ordered.T @ ordered)
        diagonal = normal.diagonal()
        if not (np.isfinite(diagonal) & (diagonal > 0)).all():
            return None
        normal.setdiag(diagonal * (1 + shift))
        try:
            with serial_blas():
                solver, pivots = self._cholesky(normal) if len(diagonal) else (np.copy, diagonal)
        except self._cholmod.CholmodNotPositiveDefiniteError:
            return None
        if not (pivots > LEAST_PIVOT * diagonal).all():
            return None
        factor = CholmodFactor(solver, self._unknowns, np.empty((0, 0)))
        factor.schur = border @ factor.solve(border.T.toarray())
        return factor

    def _cholesky(self, normal: sp.csc_matrix) -> tuple[Solver, np.ndarray]:
        """The solver, and the squares of the factor's diagonal."""
        if hasattr(self._cholmod, "cho_factor"):
            factor = self._cholmod.cho_factor(
                sp.csc_array(normal), order="natural", supernodal_mode="supernodal"
            )
            return factor.solve, factor.L.diagonal() ** 2
        factor = self._cholmod.cholesky(normal, mode="supernodal", ordering_method="natural")
        return factor, factor.D()
