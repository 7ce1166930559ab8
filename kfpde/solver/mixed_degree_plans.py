"""Levels of a mixed degree, for many digits of a solution that has singularities or fronts.

Like those of a high degree, they have no balance rows.
"""

from __future__ import annotations

from collections.abc import Sequence

from kfpde.adapt.goal import AT_CAP, Goal
from kfpde.adapt.levels import Level, Plan
from kfpde.adapt.mixed_level import solve_mixed
from kfpde.adapt.refinement import refined_for_mixed_degree
from kfpde.geometry import Points
from kfpde.solver.high_degree_plans import EXTRA_DEGREES, fits
from kfpde.solver.planner import Planner

# The degree is mixed once the levels agree this well, but are still so many times the accuracy.
_RESOLVED, _FAR = 1e-2, 300.0
# Most of a level's gain is the depth at its singularities, which takes few points.
_GROWTH, _LEAST_GROWTH = 1.6, 1.2
# A level's memory over that of the usual degree.
_HEAVIER = 3.0
# The power of the count that the usual degree's error falls with.
_USUAL_RATE = 2.0


def suits_mixed_degree(goal: Goal, last: Level) -> bool:
    found, context = last.structure, last.plan.context
    assert found is not None and goal.accuracy is not None
    formulation = context.formulation
    if len(context.extents) != 2 or context.domain.size:
        return False
    if formulation.has_data or formulation.parameters:
        return False
    # The error shows only in a second level, which must fit too.
    if goal.cap < _GROWTH**2 * last.size or not fits(_HEAVIER * found.bytes, _GROWTH**2):
        return False
    is_far = bool(last.plan.extra_degrees) or found.change > _FAR * goal.accuracy
    return is_far and found.change < _RESOLVED


def mixed_degree(goal: Goal, usual: Planner, again: Plan, last: Level) -> Planner | None:
    """Try it on the last level's points `again`. None if that moves more than that level did."""
    pilot = solve_mixed(again._replace(is_graded=True), last, EXTRA_DEGREES[2])
    if pilot is None or _change(pilot) > 3 * _change(last):
        return None
    return MixedDegreePlanner(goal, usual, last, pilot)


class MixedDegreePlanner(Planner):
    """It gives way to the `usual` planner once it lags behind where that would be from `start`."""

    extra_patience = 2

    def __init__(self, goal: Goal, usual: Planner, start: Level, pilot: Level) -> None:
        self._goal, self._usual, self._start, self._pilot = goal, usual, start, pilot

    def first(self) -> Plan:
        return self._pilot.plan

    def solve(self, plan: Plan, levels: Sequence[Level]) -> Level:
        level = solve_mixed(plan, self._last(levels), EXTRA_DEGREES[2])
        return level or self._usual.solve(plan, levels)

    def finer(self, levels: Sequence[Level], count: int) -> Plan | str:
        last = self._last(levels)
        wanted = _GROWTH * last.size
        plan = self._plan(last, self._goal.cap if 1.2 * wanted > self._goal.cap else wanted)
        return plan or AT_CAP

    def beyond(self, levels: Sequence[Level], count: int) -> Plan:
        return self._plan(levels[-1], count) or self._usual.beyond(levels, count)

    def _last(self, levels: Sequence[Level]) -> Level:
        return self._pilot if levels[-1] is self._start else levels[-1]

    def _plan(self, last: Level, count: float) -> Plan | None:
        found, context = last.structure, last.plan.context
        if found is None or found.mixture is None:
            return None
        with context.monitor.phase("refinement"):
            X, scales = last.course.points().coordinates, context.scales(last.plan.kernels)
            where = context.domain, X, scales, found.spacing, *found.mixture[:2]
            points: Points | None = refined_for_mixed_degree(*where, count, context.settings.seed)
        if points is None:
            return None
        return last.plan._replace(points=points, guess=last.guess, roughness=found.roughness)

    def successor(self, levels: Sequence[Level], count: int) -> Planner:
        found = levels[-1].structure
        if found is not None and found.mixture and fits(found.bytes, _GROWTH):
            if not all(map(self._lags, levels[-2:])):
                return self
        return self._usual.successor(levels, count)

    def _lags(self, level: Level) -> bool:
        expected = _change(self._start) * (self._start.size / level.size) ** _USUAL_RATE
        return level.is_mixed and _change(level) > expected


def _change(level: Level) -> float:
    assert level.structure is not None
    return level.structure.change
