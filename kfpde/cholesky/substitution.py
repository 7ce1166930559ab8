"""Solving with the factor: forward up the tree, and backward down it."""

from __future__ import annotations

import numpy as np

from kfpde.cholesky.blas import (
    GEMM,
    GEMV,
    LOWER,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    TRSM,
    TRSV,
    call,
    routines,
)
from kfpde.cholesky.fronts import Fronts
from kfpde.kernels.compiled import compiled, serial_blas

_index = np.uint64


class MultifrontalFactor:
    """N = L Lᵀ, and `schur` = C N⁻¹ Cᵀ for the border C."""

    name = "multifrontal Cholesky"

    def __init__(
        self, fronts: Fronts, panels: np.ndarray, position: np.ndarray, schur: np.ndarray
    ) -> None:
        self._fronts, self._panels, self._position, self.schur = fronts, panels, position, schur

    def solve(self, B: np.ndarray) -> np.ndarray:
        """N⁻¹ B, for a vector or for columns."""
        fronts, x = self._fronts, np.empty(B.shape)
        x[self._position] = B
        if not x.size:
            return x
        m = x.size // len(x)
        factor = routines(), fronts.first, *fronts.below, fronts.inner, fronts.panels, self._panels
        scratch = np.empty(m * fronts.inner.max())
        with serial_blas():
            _forward(*factor, x.ravel(), m, scratch, 0, len(fronts.parent) - 1)
            _backward(*factor, x.ravel(), m, scratch, 0, len(fronts.parent) - 1)
        return x[self._position]


@compiled
def _forward(blas, first, starts, below, inner, origins, panels, x, m, scratch, start, stop):
    for front in range(start, stop):
        k, u = first[front + 1] - first[front], inner[front]
        h = k + starts[front + 1] - starts[front]
        top, rest, own = (
            panels[origins[front] :],
            panels[origins[front] + k :],
            x[first[front] * m :],
        )
        if m == 1:
            call(blas[TRSV], (LOWER, PLAIN, PLAIN, k, top, h, own, 1))
            call(blas[GEMV], (PLAIN, u, k, 1.0, rest, h, own, 1, 0.0, scratch, 1))
        else:
            call(blas[TRSM], (RIGHT, LOWER, TRANSPOSED, PLAIN, m, k, 1.0, top, h, own, m))
            call(blas[GEMM], (PLAIN, TRANSPOSED, m, u, k, 1.0, own, m, rest, h, 0.0, scratch, m))
        for i in range(u):
            row = below[starts[front] + i] * m
            for j in range(m):
                x[_index(row + j)] -= scratch[_index(i * m + j)]


@compiled
def _backward(blas, first, starts, below, inner, origins, panels, x, m, scratch, start, stop):
    for front in range(stop - 1, start - 1, -1):
        k, u = first[front + 1] - first[front], inner[front]
        h = k + starts[front + 1] - starts[front]
        top, rest, own = (
            panels[origins[front] :],
            panels[origins[front] + k :],
            x[first[front] * m :],
        )
        for i in range(u):
            row = below[starts[front] + i] * m
            for j in range(m):
                scratch[_index(i * m + j)] = x[_index(row + j)]
        if m == 1:
            call(blas[GEMV], (TRANSPOSED, u, k, -1.0, rest, h, scratch, 1, 1.0, own, 1))
            call(blas[TRSV], (LOWER, TRANSPOSED, PLAIN, k, top, h, own, 1))
        else:
            call(blas[GEMM], (PLAIN, PLAIN, m, k, u, -1.0, scratch, m, rest, h, 1.0, own, m))
            call(blas[TRSM], (RIGHT, LOWER, PLAIN, PLAIN, m, k, 1.0, top, h, own, m))
