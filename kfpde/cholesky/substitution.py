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
from kfpde.errors import ProblemError
from kfpde.kernels.compiled import compiled, serial_blas

_index = np.uint64


def right_side_shape(B: np.ndarray, count: int) -> tuple[int, ...]:
    if B.shape[:1] != (count,):
        raise ProblemError(f"The right side has the shape {B.shape}. Give it {count} rows.")
    return B.shape


class MultifrontalFactor:
    """N = L Lᵀ, and `schur` = C N⁻¹ Cᵀ for the border C."""

    name = "multifrontal Cholesky"

    def __init__(
        self, fronts: Fronts, panels: np.ndarray, position: np.ndarray, schur: np.ndarray
    ) -> None:
        self._fronts, self._panels, self._position, self.schur = fronts, panels, position, schur

    def solve(self, B: np.ndarray) -> np.ndarray:
        """N⁻¹ B, for a vector or for columns."""
        fronts, x = self._fronts, np.empty(right_side_shape(B, len(self._position)))
        x[self._position] = B
        if not x.size:
            return x
        m = x.size // len(x)
        factor = routines(), fronts.first, *fronts.below, fronts.inner, fronts.panels, self._panels
        scratch = np.empty(m * fronts.inner.max())
        with serial_blas():
            _forward(*factor, x.ravel(), m, scratch)
            _backward(*factor, x.ravel(), m, scratch)
        return x[self._position]


@compiled
def _forward(
    blas: np.ndarray,
    first: np.ndarray,
    starts: np.ndarray,
    below: np.ndarray,
    inner: np.ndarray,
    origins: np.ndarray,
    panels: np.ndarray,
    x: np.ndarray,
    m: int,
    scratch: np.ndarray,
) -> None:
    """x = L⁻¹ x, for m columns stored row by row. The last front has no pivots."""
    for front in range(len(inner) - 1):
        k, u = first[front + 1] - first[front], inner[front]
        h = k + starts[front + 1] - starts[front]
        top, own = panels[origins[front] :], x[first[front] * m :]
        rest = top[k:]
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
def _backward(
    blas: np.ndarray,
    first: np.ndarray,
    starts: np.ndarray,
    below: np.ndarray,
    inner: np.ndarray,
    origins: np.ndarray,
    panels: np.ndarray,
    x: np.ndarray,
    m: int,
    scratch: np.ndarray,
) -> None:
    """x = L⁻ᵀ x."""
    for front in range(len(inner) - 2, -1, -1):
        k, u = first[front + 1] - first[front], inner[front]
        h = k + starts[front + 1] - starts[front]
        top, own = panels[origins[front] :], x[first[front] * m :]
        rest = top[k:]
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
