"""Which tiles may be swept at the same time, and how threads share them out.

Tiles of one wave touch no common point, and waves keep the order of all tiles that do. So any
number of threads does the same arithmetic in the same order as one.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from kfpde.factor.pattern import Pattern
from kfpde.kernels.compiled import compiled, compiled_part, intrinsic
from kfpde.kernels.functionals import ranges

# The two counters lie on different cache lines.
TAKEN, FINISHED = 0, 16
_SPINS = 20_000
# Congruent tiles of one wave are swept in step, by products of matrices, if there are enough.
_FEWEST_IN_STEP, MOST_IN_STEP = 4, 16


class Schedule(NamedTuple):
    """Ticket k is congruent tiles of lengths[k] blocks. It waits for after[k] tickets.

    The tiles begin at the blocks firsts[bounds[k]:bounds[k + 1]], and go on by `step`.
    """

    firsts: np.ndarray
    bounds: np.ndarray
    lengths: np.ndarray
    after: np.ndarray
    step: int

    def part(self, start: int, stop: int) -> Schedule:
        """These tickets by themselves. They must be whole waves."""
        tickets = slice(start, stop)
        bounds, after = self.bounds[start : stop + 1], self.after[tickets] - start
        return Schedule(self.firsts, bounds, self.lengths[tickets], after, self.step)


@compiled
def _number_waves(pattern: Pattern, last_touched: np.ndarray, waves: np.ndarray) -> None:
    for tile in range(len(waves)):
        start, stop = pattern.tiles[tile], pattern.tiles[tile + 1]
        parents = pattern.parents[pattern.parent_bounds[start] : pattern.parent_bounds[stop]]
        for point in parents:
            waves[tile] = max(waves[tile], last_touched[point] + 1)
        for point in parents:
            last_touched[point] = waves[tile]
        for point in range(pattern.bounds[start], pattern.bounds[stop]):
            last_touched[point] = waves[tile]


def schedules(
    pattern: Pattern, matrix: np.ndarray, phases: np.ndarray | None = None
) -> tuple[Schedule, Schedule]:
    """The schedule from coarse to fine, and its reverse. `matrix` numbers each block's W.

    If the tiles have `phases`, those follow each other, and each has its own waves.
    """
    waves: np.ndarray = np.zeros(len(pattern.tiles) - 1, np.int32)
    _number_waves(pattern, np.zeros(len(pattern.order), np.int32), waves)
    if phases is not None:
        waves = np.unique(phases * (waves.max() + 1) + waves, return_inverse=True)[1]
    keys = waves * np.int64(len(waves)) + _congruent_tiles(pattern.tiles, matrix)
    _, kind, totals = np.unique(keys, return_inverse=True, return_counts=True)
    tiles, rank = np.argsort(kind, kind="stable"), ranges(np.zeros_like(totals), totals)
    from_here = np.repeat(totals, totals) - rank // MOST_IN_STEP * MOST_IN_STEP
    starts = np.flatnonzero((rank % MOST_IN_STEP == 0) | (from_here < _FEWEST_IN_STEP))
    bounds, waves = np.append(starts, len(tiles)), waves[tiles[starts]]
    lengths = np.diff(pattern.tiles)[tiles[starts]]
    forward = Schedule(pattern.tiles[tiles], bounds, lengths, np.searchsorted(waves, waves), 1)
    lasts, after = pattern.tiles[tiles[::-1] + 1] - 1, np.searchsorted(-waves[::-1], -waves[::-1])
    return forward, Schedule(lasts, len(tiles) - bounds[::-1], lengths[::-1].copy(), after, -1)


def _congruent_tiles(tiles: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """For each tile, the first that has the same sequence of matrices."""
    lengths = np.diff(tiles)
    place = ranges(np.zeros_like(lengths), lengths)
    weights = np.random.default_rng(0).integers(2**62, size=lengths.max())
    prints = np.add.reduceat((matrix + 1) * weights[place], tiles[:-1])
    _, first, kind = np.unique(prints, return_index=True, return_inverse=True)
    found = np.where(lengths[first[kind]] == lengths, first[kind], np.arange(len(lengths)))
    agrees = matrix == matrix[np.repeat(tiles[found], lengths) + place]
    return np.where(np.logical_and.reduceat(agrees, tiles[:-1]), found, np.arange(len(lengths)))


def _counter(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@intrinsic
def count_up(typing: Any, counters: Any, which: Any) -> Any:
    """Add one to a counter atomically, and return what it held."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = context.get_constant(types.int64, 1)
        address = _counter(context, builder, signature, arguments)
        return builder.atomic_rmw("add", address, one, "acq_rel")

    return types.int64(counters, types.int64), generate


@intrinsic
def _read(typing: Any, counters: Any, which: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, signature, arguments), "acquire", 8)

    return types.int64(counters, types.int64), generate


@compiled_part
def may_start(schedule: Schedule, counters: np.ndarray, ticket: int) -> bool:
    """Wait a moment for the ticket's wave. If that is in vain, another thread needs the core."""
    spins = 0
    while spins < _SPINS and _read(counters, FINISHED) < schedule.after[ticket]:
        spins += 1
    return spins < _SPINS


def run(work: Callable[[int, np.ndarray, int], int], threads: int) -> None:
    """Call work(thread, counters, ticket) in each thread, until it has no ticket to wait for."""
    counters = np.zeros(2 * FINISHED, np.int64)
    if threads == 1:  # No ticket has to wait.
        work(0, counters, -1)
        return
    abandoned = threading.Event()

    def serve(thread: int) -> None:
        ticket = -1
        while (ticket := work(thread, counters, ticket)) >= 0 and not abandoned.is_set():
            time.sleep(0)

    others = [threading.Thread(target=serve, args=(k,), daemon=True) for k in range(1, threads)]
    try:
        for other in others:
            other.start()
        serve(0)
        for other in others:
            other.join()
    finally:
        abandoned.set()
