"""One block applied to one vector. Memory bandwidth bounds it."""

from __future__ import annotations

import numpy as np

from kfpde.factor.assembly import Blocks, columns_of, run_of
from kfpde.kernels.compiled import compiled_part
from kfpde.kernels.simd import LANES, filled, load, prefetch, store, total

# With Θ = C Cᵀ, PULL applies C and PUSH applies Cᵀ, in place. PRECISION adds Θ⁻¹ x to `out`.
PULL, PUSH, PRECISION = range(3)
# Memory is asked for a block ahead, or this many values if that is more.
_AHEAD = 2048


@compiled_part
def _fetch(values: np.ndarray, at: int) -> None:
    for line in range(0, 4 * LANES, 16):
        prefetch(values, at + line)


@compiled_part
def _multiply(
    values: np.ndarray, columns: int, own: int, ahead: int, wide: np.ndarray, tall: np.ndarray
) -> None:
    """tall = W wide"""
    at = 0
    for i in range(0, own, 4):
        a = b = c = d = filled(0.0)
        for j in range(0, columns + i + 4, LANES):
            _fetch(values, at + ahead)
            x = load(wide, j)
            a += load(values, at) * x
            b += load(values, at + LANES) * x
            c += load(values, at + 2 * LANES) * x
            d += load(values, at + 3 * LANES) * x
            at += 4 * LANES
        tall[i], tall[i + 1], tall[i + 2], tall[i + 3] = total(a), total(b), total(c), total(d)


@compiled_part
def _multiply_transposed(
    values: np.ndarray, columns: int, own: int, ahead: int, tall: np.ndarray, wide: np.ndarray
) -> None:
    """wide = Wᵀ tall, from the end: a backward sweep then reads memory in one direction."""
    at = len(values)
    for j in range(0, columns + own + 3, LANES):
        store(wide, j, 0.0)
    for i in range((own - 1) // 4 * 4, -1, -4):
        a, b, c, d = tall[i], tall[i + 1], tall[i + 2], tall[i + 3]
        for j in range((columns + i + 3) // LANES * LANES, -1, -LANES):
            at -= 4 * LANES
            _fetch(values, at + ahead)
            sums = load(wide, j) + load(values, at) * a + load(values, at + LANES) * b
            more = load(values, at + 2 * LANES) * c + load(values, at + 3 * LANES) * d
            store(wide, j, sums + more)


@compiled_part
def apply_single(
    blocks: Blocks, block: int, mode: int, x: np.ndarray, out: np.ndarray, buffers: np.ndarray
) -> None:
    wide, tall, columns = buffers[0], buffers[1], blocks.columns[columns_of(blocks, block)]
    start, stop = blocks.rows[block], blocks.rows[block + 1]
    own_x, own_out, own_wide = x[start:stop], out[start:stop], wide[len(columns) :]
    values = blocks.values[run_of(blocks, block)]
    ahead = max(len(values), _AHEAD) * (-1 if mode == PUSH else 1)
    if mode == PUSH:
        for i in range(len(own_x)):
            tall[i], own_out[i] = own_x[i], 0.0
    else:
        for j in range(len(columns)):
            wide[j] = x[columns[j]]
        for i in range(len(own_x)):
            own_wide[i] = own_x[i]
        _multiply(values, len(columns), len(own_x), ahead, wide, tall)
    if mode == PULL:
        for i in range(len(own_x)):
            own_out[i] = tall[i]
    else:
        _multiply_transposed(values, len(columns), len(own_x), ahead, tall, wide)
        for j in range(len(columns)):
            out[columns[j]] += wide[j]
        for i in range(len(own_x)):
            own_out[i] += own_wide[i]
