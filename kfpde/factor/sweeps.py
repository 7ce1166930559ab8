"""A sweep over all blocks, with the threads taking its tickets in turn."""

from __future__ import annotations

import numpy as np

from kfpde.factor.assembly import Blocks
from kfpde.factor.batched import Batch, apply_congruent, apply_to_many
from kfpde.factor.schedule import FINISHED, TAKEN, Schedule, count_up, may_start
from kfpde.factor.single import apply_single
from kfpde.kernels.compiled import compiled


@compiled
def sweep(
    blocks: Blocks,
    mode: int,
    x: np.ndarray,
    out: np.ndarray,
    schedule: Schedule,
    buffers: tuple[np.ndarray, Batch],
    counters: np.ndarray,
    ticket: int,
) -> int:
    """Serve tickets until none is left (returns −1) or one has to wait (returns it).

    x has one column, or a multiple of LANES.
    """
    (vectors, batch), flat_x, flat_out = buffers, x.reshape(-1), out.reshape(-1)
    if ticket < 0:
        ticket = count_up(counters, TAKEN)
    while ticket < len(schedule.after):
        if not may_start(schedule, counters, ticket):
            return ticket
        firsts = schedule.firsts[schedule.bounds[ticket] : schedule.bounds[ticket + 1]]
        for shift in range(0, schedule.step * schedule.lengths[ticket], schedule.step):
            if x.shape[1] > 1:
                for first in firsts:
                    apply_to_many(blocks, first + shift, mode, x, out, batch)
            elif len(firsts) > 1:
                apply_congruent(blocks, firsts, shift, mode, flat_x, flat_out, batch)
            else:
                apply_single(blocks, firsts[0] + shift, mode, flat_x, flat_out, vectors)
        count_up(counters, FINISHED)
        ticket = count_up(counters, TAKEN)
    return -1
