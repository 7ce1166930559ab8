"""The same factorisation by CHOLMOD, through scikit-sparse 0.4 or 0.5, in our order of points."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from kfpde.cholesky.analysis import Analysis, Factor
from kfpde.cholesky.elimination import LEAST_PIVOT
from kfpde.cholesky.substitution import right_side_shape
from kfpde.errors import import_optional
from kfpde.kernels.threads import limited_openmp, serial_blas

# The rows of a border that are made dense together.
_ROWS_AT_ONCE = 128


@dataclass
class CholmodFactor:
    """The factor of N[order][:, order], scaled by `units` to a unit diagonal."""

    solver: Callable[[np.ndarray], np.ndarray]
    order: np.ndarray
    units: np.ndarray
    schur: np.ndarray
    name: str = "CHOLMOD"

    def solve(self, B: np.ndarray) -> np.ndarray:
        x = np.empty(right_side_shape(B, len(self.order)))
        if x.size:
            scaled = self.units * B[self.order].reshape(len(x), -1)
            with serial_blas(), warnings.catch_warnings():
                # scikit-sparse 0.5 warns of small pivots, which have been judged already.
                warnings.filterwarnings("ignore", "Matrix is nearly singular")
                solved = self.solver(scaled).reshape(scaled.shape)
            x[self.order] = (self.units * solved).reshape(x.shape)
        return x


class CholmodAnalysis(Analysis):
    """`flops` and `bytes` are the native factorisation's, whose fill is the same."""

    def __init__(self, A: sp.csr_array, owner: np.ndarray, coordinates: np.ndarray) -> None:
        self._cholmod = import_optional("sksparse.cholmod", "CHOLMOD", "scikit-sparse")
        super().__init__(A, owner, coordinates)

    def _factor(self, A: sp.csr_array, border: sp.csr_array, shift: float) -> Factor | None:
        ordered = A[:, self._unknowns].astype(float, copy=False)
        diagonal = (ordered * ordered).sum(axis=0)
        if not (np.isfinite(diagonal) & (diagonal > 0)).all():
            return None
        units = 1 / np.sqrt(diagonal)
        ordered.data *= units[ordered.indices]
        try:
            with serial_blas(), limited_openmp():
                solver, least_pivot = self._cholesky(sp.csc_array(ordered.T @ ordered), shift)
        except self._cholmod.CholmodNotPositiveDefiniteError:
            return None
        if not least_pivot > LEAST_PIVOT:
            return None
        count = border.shape[0]
        factor = CholmodFactor(solver, self._unknowns, units[:, None], np.empty((count, count)))
        for start in range(0, count, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            factor.schur[:, rows] = border @ factor.solve(border[rows].T.toarray())
        return factor

    def _cholesky(self, N: sp.csc_array, shift: float) -> tuple[Callable, float]:
        """The solver, and the least square on the factor's diagonal."""
        if not N.shape[0]:
            return np.copy, 1.0
        if hasattr(self._cholmod, "cho_factor"):
            factor = self._cholmod.cho_factor(N, shift, order=None, supernodal_mode="supernodal")
            # This is the least pivot over the greatest, which is the first.
            return factor.solve, factor.rcond * (1 + shift)
        factor = self._cholmod.cholesky(
            sp.csc_matrix(N), shift, mode="supernodal", ordering_method="natural"
        )
        return factor, factor.D().min()
