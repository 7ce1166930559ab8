"""One matrix applied many times over: to many vectors, or as many congruent blocks to one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.factor.assembly import Blocks, columns_of, run_of
from kfpde.factor.elimination import less_product, store_tile
from kfpde.factor.single import PRECISION, PULL, PUSH
from kfpde.kernels.compiled import compiled, compiled_part
from kfpde.kernels.simd import LANES, filled, load, store


class Batch(NamedTuple):
    """One thread's −W, what it multiplies, and the product. Each use of W is a column of those."""

    negated: np.ndarray
    wide: np.ndarray
    tall: np.ndarray


@compiled_part
def _unpack(values: np.ndarray, columns: int, own: int, negated: np.ndarray) -> None:
    """Write −W as a dense matrix, since the product on offer subtracts."""
    at = 0
    for i in range(0, own, 4):
        for j in range(0, columns + own + 3, LANES):
            stored = j < columns + i + 4
            for k in range(4):
                line = 0.0 - load(values, at + k * LANES) if stored else filled(0.0)
                store(negated, (i + k, j), line)
            at += 4 * LANES * stored


@compiled_part
def _multiply(columns: int, own: int, uses: int, batch: Batch) -> None:
    """tall = W wide"""
    (negated, wide, tall), zero = batch, (filled(0.0), filled(0.0), filled(0.0), filled(0.0))
    for j in range(0, uses, LANES):
        for i in range(0, own, 4):
            length = columns + min(i + 4, own)
            store_tile(tall, i, j, less_product(zero, negated.T, i, wide, j, 0, length))


@compiled_part
def _multiply_transposed(columns: int, own: int, uses: int, batch: Batch) -> None:
    """wide = Wᵀ tall"""
    (negated, wide, tall), zero = batch, (filled(0.0), filled(0.0), filled(0.0), filled(0.0))
    for k in range(0, columns + own, 4):
        for j in range(0, uses, LANES):
            tile = less_product(zero, negated, k, tall, j, max(k - columns, 0), own)
            store_tile(wide, k, j, tile)


@compiled_part
def _copy(source: np.ndarray, i: int, target: np.ndarray, k: int, add: bool, count: int) -> None:
    for j in range(0, count, LANES):
        line = load(source, (i, j))
        store(target, (k, j), line + load(target, (k, j)) if add else line)


@compiled
def apply_to_many(
    blocks: Blocks, block: int, mode: int, x: np.ndarray, out: np.ndarray, batch: Batch
) -> None:
    """The block, for the columns of x, whose number is a multiple of LANES."""
    columns = blocks.columns[columns_of(blocks, block)]
    start, count = blocks.rows[block], x.shape[1]
    n, own = len(columns), blocks.rows[block + 1] - start
    _unpack(blocks.values[run_of(blocks, block)], n, own, batch.negated)
    if mode == PUSH:
        for i in range(own):
            _copy(x, start + i, batch.tall, i, False, count)
    else:
        for k in range(n + own):
            _copy(x, np.int64(columns[k]) if k < n else start + k - n, batch.wide, k, False, count)
        _multiply(n, own, count, batch)
    if mode == PULL:
        for i in range(own):
            _copy(batch.tall, i, out, start + i, False, count)
    else:
        _multiply_transposed(n, own, count, batch)
        for k in range(n + own):
            row = np.int64(columns[k]) if k < n else start + k - n
            _copy(batch.wide, k, out, row, k < n or mode != PUSH, count)


@compiled
def apply_congruent(
    blocks: Blocks,
    firsts: np.ndarray,
    shift: int,
    mode: int,
    x: np.ndarray,
    out: np.ndarray,
    batch: Batch,
) -> None:
    """The blocks firsts + shift, which share their W and no point, for one vector."""
    (negated, wide, tall), model = batch, firsts[0] + shift
    n = blocks.column_bounds[model + 1] - blocks.column_bounds[model]
    own = blocks.rows[model + 1] - blocks.rows[model]
    inherited, appended = wide[:n], wide[n:]
    _unpack(blocks.values[run_of(blocks, model)], n, own, negated)
    # Spare lanes repeat the last block, since stale values could decay to slow denormals.
    for lane in range(-(-len(firsts) // LANES) * LANES):
        block = firsts[min(lane, len(firsts) - 1)] + shift
        columns, own_x = blocks.columns[columns_of(blocks, block)], x[blocks.rows[block] :]
        target = tall if mode == PUSH else appended
        for k in range(0 if mode == PUSH else n):
            inherited[k, lane] = x[columns[k]]
        for i in range(own):
            target[i, lane] = own_x[i]
    if mode != PUSH:
        _multiply(n, own, len(firsts), batch)
    if mode != PULL:
        _multiply_transposed(n, own, len(firsts), batch)
    for lane in range(len(firsts)):
        block = firsts[lane] + shift
        columns, own_out = blocks.columns[columns_of(blocks, block)], out[blocks.rows[block] :]
        source = tall if mode == PULL else appended
        for i in range(own):
            own_out[i] = source[i, lane] + (own_out[i] if mode == PRECISION else 0.0)
        for k in range(0 if mode == PULL else n):
            out[columns[k]] += inherited[k, lane]
