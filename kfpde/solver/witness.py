"""A second opinion on a solve without balance rows, whose levels may all leak alike."""

from __future__ import annotations

import functools
from collections.abc import Callable

from kfpde.adapt.estimate import Estimate, measured
from kfpde.adapt.goal import UNRESOLVED
from kfpde.adapt.imbalance import SUSPECT_IMBALANCE
from kfpde.adapt.levels import Level

# The witness counts where it differs by this many times its own estimated error.
_BEYOND_DOUBT = 2.0
# On more points than this, a level costs about as much as the witness.
_MANY = 4000

# A balanced level under the scale-free prior, and its relative error.
Witness = tuple[Level, float]


class Summons:
    """Calls for the witness once. Having been solved, it `is_heard` on every later level."""

    def __init__(self, solve: Callable[[], Witness | None]) -> None:
        self._solve, self.is_heard = functools.cache(solve), False

    def __call__(self) -> Witness | None:
        self.is_heard = True
        return self._solve()


def corroborated(estimate: Estimate, level: Level, known: Witness | None, ask: Summons) -> Estimate:
    """A witness that is not `known` is first asked for if a level is out of balance, or lost."""
    if level.keeps_balances or level.course.failure:
        return estimate
    imbalance = level.imbalance
    is_suspect = imbalance > max(SUSPECT_IMBALANCE, estimate.relative)
    # Levels that stay far off on many points are no measure of each other.
    is_lost = level.size > _MANY and estimate.from_points > UNRESOLVED and bool(level.balances)
    is_lost &= not level.plan.context.formulation.has_data
    if known is None and not (is_suspect or is_lost or ask.is_heard):
        return estimate
    cause = f"Its equations are out of balance by {imbalance:.0e} of what passes."
    if (witness := known or ask()) is None:
        return estimate.at_least(imbalance, cause) if is_suspect else estimate
    apart = measured(level, witness[0].plan.probes, witness[0].values)
    doubt, found = _BEYOND_DOUBT * witness[1], witness[0].structure
    # A coarse witness may be as far off as it has moved, and only an imbalance overrules that.
    if found is not None and imbalance <= SUSPECT_IMBALANCE:
        doubt = max(doubt, found.change)
    if apart.relative <= max(doubt, estimate.relative):
        return estimate
    cause = "It is that far from a solve that keeps the balances."
    if known is None:
        cause += " Leave the kernels, `learn` and `cache` to the solver, which then keeps them."
    return apart._replace(cause=estimate.cause or cause)
