"""Point sources under time steps: how narrow their bumps are, and the points that those need."""

from __future__ import annotations

import numpy as np

from kfpde.problem import Formulation, formulate
from kfpde.problem.sources import Bump
from kfpde.stepping.evolution import Evolution
from kfpde.stepping.first_state import typical_reads

# A source's effect spans about so many lengths of diffusion.
_LENGTHS = 2.0
# In a bump's deviations: the spacing within it, and how far out that holds.
_SPACING, _CORE = 0.8, 5.0
# By dimension, how it grows beyond. Wider points would lose some of the flux on its way out.
_GRADING = {1: 0.12, 2: 0.18, 3: 0.3}


def with_narrow_sources(formulation: Formulation) -> Formulation:
    """The same problem, with bumps that are small beside how far anything spreads in its time."""
    if not formulation.bumps or formulation.problem is None:
        return formulation
    evolution = Evolution(formulation)
    reach = _LENGTHS * min(_reach(evolution, bump) for bump in formulation.bumps)
    return formulate(formulation.problem, reach) if reach < evolution.extents.min() else formulation


@np.errstate(all="ignore")
def _reach(evolution: Evolution, bump: Bump) -> float:
    """The least length over which an equation's highest derivatives act, within the whole time."""
    lengths, typical = [np.inf], typical_reads(evolution)
    places = evolution.places(bump.center[None], np.array([evolution.span / 2]))
    for rule in evolution.equations:
        if not evolution.space_of(rule.region).contains(bump.center[None])[0] and rule.region:
            continue
        reads = {read: np.full(1, typical[read]) for read in rule.reads}
        known = rule.residual.known(places, places[:, :0])
        slopes = rule.residual.evaluate(dict(reads.items()), known)[1]
        for own, slope in zip(rule.residual.reads, slopes, strict=True):
            rate = max(own, key=lambda read: evolution.split(read)[1])
            in_time, top = evolution.split(rate)[1], max(map(evolution.space_order, own))
            if in_time and top:
                leading = max(abs(slope[r][0]) for r in own if evolution.space_order(r) == top)
                spread = leading / abs(slope[rate][0]) * evolution.span**in_time
                # A diffusivity that vanishes with the field says nothing before the source acts.
                is_steady = np.isfinite(spread) and spread > (1e-4 * evolution.extents.min()) ** top
                lengths.append(spread ** (1 / top) if is_steady else np.inf)
    return float(min(lengths))


def lasting_bumps(evolution: Evolution) -> list[Bump]:
    """Those that act after the first instant too."""
    rules = *evolution.equations, *evolution.sides
    return [bump for rule in rules for bump in rule.residual.sources.values()]


def spacing_for(bumps: list[Bump], X: np.ndarray) -> np.ndarray:
    """The spacing at these places, for the coarsest march."""
    spacing = np.full(len(X), np.inf)
    for bump in bumps:
        beyond = np.maximum(bump.distances(X) - _CORE * bump.deviation, 0)
        spacing = np.minimum(spacing, _SPACING * bump.deviation + _GRADING[X.shape[1]] * beyond)
    return spacing
