"""The dense steps in a front: Cholesky of the pivots, the rows below them, and the update."""

from __future__ import annotations

import numpy as np

from kfpde.cholesky.blas import GEMM, LOWER, PLAIN, POTRF, RIGHT, SYRK, TRANSPOSED, TRSM, call
from kfpde.kernels.compiled import compiled

# A pivot below this share of its diagonal entry is only rounding.
LEAST_PIVOT = float(np.finfo(float).eps)


@compiled
def factor_pivots(
    blas: np.ndarray,
    panel: np.ndarray,
    u: int,
    diagonal: np.ndarray,
    shift: float,
    info: np.ndarray,
) -> bool:
    """False if a pivot is lost in the rounding of its entry in the matrix's `diagonal`."""
    k = len(diagonal)
    for j in range(k):
        panel[j * (k + u + 1)] += shift * diagonal[j]
    call(blas[POTRF], (LOWER, k, panel, k + u, info))
    sound = info[0] == 0
    for j in range(k):
        sound &= panel[j * (k + u + 1)] ** 2 > LEAST_PIVOT * diagonal[j]
    return sound


@compiled
def divide_rows(blas: np.ndarray, panel: np.ndarray, k: int, u: int, start: int, stop: int) -> None:
    """L₂₁ = F₂₁ L₁₁⁻ᵀ, in rows start to stop."""
    rows, m = panel[k + start :], stop - start
    call(blas[TRSM], (RIGHT, LOWER, TRANSPOSED, PLAIN, m, k, 1.0, panel, k + u, rows, k + u))


@compiled
def update_columns(
    blas: np.ndarray, panel: np.ndarray, update: np.ndarray, k: int, u: int, start: int, stop: int
) -> None:
    """F₂₂ -= L₂₁ L₂₁ᵀ, in columns start to stop."""
    own, lower, n, h = panel[k + start :], panel[k + stop :], stop - start, k + u
    call(blas[SYRK], (LOWER, PLAIN, n, k, -1.0, own, h, 1.0, update[start * u + start :], u))
    if stop < u:
        out = update[start * u + stop :]
        call(blas[GEMM], (PLAIN, TRANSPOSED, u - stop, n, k, -1.0, lower, h, own, h, 1.0, out, u))
