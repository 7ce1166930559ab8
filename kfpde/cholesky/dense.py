"""The same factorisation for a full matrix, by one call of LAPACK."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve, lapack

from kfpde.cholesky.analysis import Analysis, Factor


class DenseAnalysis(Analysis):
    def __init__(self, A: sp.csr_array, owner: np.ndarray, coordinates: np.ndarray) -> None:
        count = len(owner)
        self._owner, self.flops, self.bytes = owner, 1.5 * count**3, 24 * count**2

    def _factor(self, A: sp.csr_array, border: sp.csr_array, shift: float) -> Factor | None:
        full = A.toarray()
        normal = full.T @ full
        normal[np.diag_indices_from(normal)] *= 1 + shift
        lower, failed = lapack.dpotrf(normal.T, lower=True, overwrite_a=True)
        return None if failed else _DenseFactor(lower, border)


class _DenseFactor:
    name = "LAPACK"

    def __init__(self, lower: np.ndarray, border: sp.csr_array) -> None:
        self._lower = lower
        self.schur = border @ self.solve(border.T.toarray())

    def solve(self, B: np.ndarray) -> np.ndarray:
        return cho_solve((self._lower, True), B, check_finite=False) if B.size else B
