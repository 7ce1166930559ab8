"""The sweeps for many vectors at once, which read each block only once for all of them."""

from __future__ import annotations

import numpy as np

from kfpde.factor.assembly import Blocks
from kfpde.factor.elimination import less_product, store_tile
from kfpde.factor.schedule import FINISHED, TAKEN, Schedule, count_up, may_start
from kfpde.factor.sweeps import PULL, PUSH
from kfpde.kernels.compiled import compiled, compiled_part
from kfpde.kernels.simd import LANES, filled, load, store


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
def _copy(source: np.ndarray, i: int, target: np.ndarray, k: int, add: bool, count: int) -> None:
    for j in range(0, count, LANES):
        line = load(source, (i, j))
        store(target, (k, j), line + load(target, (k, j)) if add else line)


@compiled
def sweep_many(
    blocks: Blocks,
    mode: int,
    x: np.ndarray,
    out: np.ndarray,
    schedule: Schedule,
    buffers: tuple[np.ndarray, np.ndarray, np.ndarray],
    counters: np.ndarray,
    ticket: int,
) -> int:
    """As `sweep`, for the columns of x, whose number is a multiple of LANES."""
    wide, tall, negated = buffers
    count, zero = x.shape[1], (filled(0.0), filled(0.0), filled(0.0), filled(0.0))
    if ticket < 0:
        ticket = count_up(counters, TAKEN)
    while ticket < len(schedule.first):
        if not may_start(schedule, counters, ticket):
            return ticket
        for block in range(schedule.first[ticket], schedule.stop[ticket], schedule.step):
            columns = blocks.columns[blocks.column_bounds[block] : blocks.column_bounds[block + 1]]
            start, n = blocks.rows[block], len(columns)
            own = blocks.rows[block + 1] - start
            _unpack(blocks.values[blocks.value_bounds[block] :], n, own, negated)
            if mode == PUSH:
                for i in range(own):
                    _copy(x, start + i, tall, i, False, count)
            else:
                for k in range(n + own):
                    _copy(
                        x, np.int64(columns[k]) if k < n else start + k - n, wide, k, False, count
                    )
                for i in range(0, own, 4):
                    for j in range(0, count, LANES):
                        tile = less_product(zero, negated.T, i, wide, j, 0, n + min(i + 4, own))
                        store_tile(tall, i, j, tile)
            if mode == PULL:
                for i in range(own):
                    _copy(tall, i, out, start + i, False, count)
            else:
                for k in range(0, n + own, 4):
                    for j in range(0, count, LANES):
                        store_tile(wide, k, j, less_product(zero, negated, k, tall, j, 0, own))
                for k in range(n + own):
                    row = np.int64(columns[k]) if k < n else start + k - n
                    _copy(wide, k, out, row, k < n or mode != PUSH, count)
        count_up(counters, FINISHED)
        ticket = count_up(counters, TAKEN)
    return -1
