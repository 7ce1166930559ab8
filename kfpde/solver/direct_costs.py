"""What a direct solve on more points would cost, from what the last one did."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from kfpde.adapt.levels import Level
from kfpde.backends.options import Dense
from kfpde.nonlinear.backend_choice import is_direct
from kfpde.runtime.capacity import available_bytes, check_fits

# The operations and bytes of the largest factorisation that the solver makes unasked.
_MOST_FLOPS, _MOST_BYTES = 1e12, 6.5e9
# A level's peak memory over its factorisation's: the balance rows border it, and it is rebuilt.
_OVERHEAD = 1.6
_MEMORY_SHARE = 0.4
# By dimension: the powers of the count that operations and bytes grow with, in nested dissection.
_POWERS = {1: (1.0, 1.0), 2: (1.5, 1.15), 3: (1.8, 1.2)}


class Cost(NamedTuple):
    """Of one factorisation."""

    flops: float
    bytes: float

    @property
    def is_high(self) -> bool:
        return self.flops > _MOST_FLOPS or self.bytes > _MOST_BYTES

    @property
    def fits(self) -> bool:
        return self.bytes < _MEMORY_SHARE * available_bytes()


def cost_of(levels: Sequence[Level], count: int) -> Cost:
    last = next((each for each in reversed(levels) if each.structure is not None), None)
    if last is None or last.structure is None:
        return Cost(0.0, 0.0)
    context, gain, found = last.plan.context, count / last.size, last.structure
    is_dense = isinstance(context.settings.backend, Dense)
    powers = (3.0, 2.0) if is_dense else _POWERS[len(context.extents)]
    return Cost(found.flops * gain ** powers[0], _OVERHEAD * found.bytes * gain ** powers[1])


def check_asked_solver(levels: Sequence[Level], count: int) -> None:
    """Whether a solver that the user chose will fit, before any time goes into the way there."""
    context, needed = levels[-1].plan.context, cost_of(levels, count).bytes
    if isinstance(context.settings.backend, Dense):
        remedy = 'Use fewer points, or backend="sparse".'
        check_fits(needed, f"A dense solve on {count:,} points", remedy)
    elif is_direct(context):
        remedy = "Use fewer points, or solver='auto'."
        check_fits(needed, f"A direct solve on {count:,} points", remedy)
