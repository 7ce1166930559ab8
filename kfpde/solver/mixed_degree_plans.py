"""Levels of a mixed degree, for many digits of a solution that has singularities or fronts.

Like those of a high degree, they have no balance rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kfpde.adapt.balanced_level import distance
from kfpde.adapt.goal import AT_CAP, Goal
from kfpde.adapt.levels import Level, Plan
from kfpde.adapt.mixed_level import solve_mixed
from kfpde.adapt.refinement import refined_for_mixed_degree
from kfpde.solver.high_degree_plans import EXTRA_DEGREES, fits
from kfpde.solver.planner import Planner

# The degree is mixed once the levels agree this well, if the usual one would need so many times the
# points. Its error is taken to fall with a power of the count between the last two numbers.
_RESOLVED, _FAR, _RATES = 5e-3, 12.0, (1.8, 3.5)
# Of how far the last usual level moved: a mixed one that lies further from it has a leak. The pilot
# has no points to spare for the singularities. One that no value holds nearly always leaks.
_APART, _APART_AT_FIRST, _APART_IF_FREE = 1.5, 3.0, 0.4
# On fewer points the cones would starve the rest.
_FEWEST = 2000
# Much of a level's gain is the depth at its singularities, which takes few points.
_GROWTH = 1.6
# A level's memory over that of the usual degree.
_HEAVIER = 3.0


def suits_mixed_degree(goal: Goal, levels: Sequence[Level]) -> bool:
    last, context = levels[-1], levels[-1].plan.context
    found, formulation = last.structure, context.formulation
    assert found is not None and goal.accuracy is not None
    if len(context.extents) != 2 or context.domain.size or len(levels) < 2:
        return False
    if formulation.has_data or formulation.parameters or found.change > _RESOLVED:
        return False
    # The error shows only in a second level, which must fit too.
    if goal.cap < _GROWTH**2 * last.size or not fits(_HEAVIER * found.bytes, _GROWTH**2):
        return False
    if last.plan.extra_degrees:  # The usual degree would lose the digits that this one has gained.
        return True
    # In a solid or a flow, balances gain as much at a tenth of the cost.
    if formulation.width > 1 or last.size < _FEWEST or levels[-2].structure is None:
        return False
    gain = _change(levels[-2]) / (found.change + 1e-300)
    rate = np.clip(math.log(gain + 1e-300) / math.log(last.size / levels[-2].size), *_RATES)
    return bool(found.change > goal.accuracy * _FAR**rate)


def mixed_degree(goal: Goal, usual: Planner, again: Plan, last: Level) -> Planner | None:
    """Try it on the last level's points `again`. Unless that agrees, it leaves no trace."""
    pilot = solve_mixed(again._replace(is_graded=True), last, EXTRA_DEGREES[2])
    if pilot is None or not _agrees(pilot, last, _APART_AT_FIRST):
        return None
    return MixedDegreePlanner(goal, usual, last, pilot)


def _agrees(mixed: Level, usual: Level, share: float) -> bool:
    assert mixed.mixture is not None
    apart = distance(mixed.values, usual.values, usual.plan.probes.variations(usual.values))
    return apart <= (share if mixed.mixture.is_held else _APART_IF_FREE) * _change(usual)


class MixedDegreePlanner(Planner):
    """It goes on from the `pilot`, which has the points of the `start`.

    It gives way to the `usual` planner once it strays from that level, or stops gaining.
    """

    extra_patience = 2

    def __init__(self, goal: Goal, usual: Planner, start: Level, pilot: Level) -> None:
        self._goal, self._usual, self._start, self._pilot = goal, usual, start, pilot

    def first(self) -> Plan:
        return self._pilot.plan

    def solve(self, plan: Plan, levels: Sequence[Level]) -> Level:
        level = solve_mixed(plan, self._mixed(levels)[-1], EXTRA_DEGREES[2])
        if level and _agrees(level, self._start, _APART):
            return level
        assert self._start.structure is not None
        return self._usual.solve(plan._replace(roughness=self._start.structure.roughness), levels)

    def finer(self, levels: Sequence[Level], count: int) -> Plan | str:
        last, cap = self._mixed(levels)[-1], self._goal.cap
        wanted = _GROWTH * last.size
        plan = _refined(last, cap if 1.2 * wanted > cap else wanted)
        # The cones may take more points than that by themselves.
        return plan or _refined(last, min(_GROWTH * wanted, cap)) or AT_CAP

    def beyond(self, levels: Sequence[Level], count: int) -> Plan:
        return _refined(levels[-1], count) or self._usual.beyond(levels, count)

    def successor(self, levels: Sequence[Level], count: int) -> Planner:
        found = levels[-1].structure
        mixtures = [each.mixture for each in self._mixed(levels) if each.mixture]
        is_idle = len(mixtures) > 4 and mixtures[-1].doubt > mixtures[-4].doubt / 2
        if found and found.mixture and not is_idle and fits(found.bytes, _GROWTH):
            return self
        return self._usual.successor(levels, count)

    def _mixed(self, levels: Sequence[Level]) -> list[Level]:
        later = (each for each in levels if each.mixture and each.size > self._pilot.size)
        return [self._pilot, *later]


def _refined(last: Level, count: float) -> Plan | None:
    found, context = last.structure, last.plan.context
    if found is None or found.mixture is None:
        return None
    with context.monitor.phase("refinement"):
        X, scales = last.course.points().coordinates, context.scales(last.plan.kernels)
        where = context.domain, X, scales, found.spacing, found.indicator, found.mixture.is_singular
        points = refined_for_mixed_degree(*where, count, context.settings.seed)
    if points is None:
        return None
    return last.plan._replace(points=points, guess=last.guess, roughness=found.roughness)


def _change(level: Level) -> float:
    assert level.structure is not None
    return level.structure.change
