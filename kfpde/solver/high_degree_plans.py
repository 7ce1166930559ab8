"""Levels of a high degree, for many digits of a solution that is smooth all over.

They have no balance rows, whose quadrature would cap the accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kfpde.adapt.balanced_level import LEAKING, NEGLIGIBLE, solve_balanced
from kfpde.adapt.estimate import high_degree_error
from kfpde.adapt.goal import Goal
from kfpde.adapt.levels import Level, Plan, Structure
from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.kernels.covariance import with_degrees
from kfpde.nonlinear.context import SolveContext
from kfpde.runtime.capacity import available_bytes
from kfpde.solver.planner import Planner

# By dimension. In three, more would need too many neighbours.
EXTRA_DEGREES = {2: 7, 3: 3}
# For a given count. More would be more accurate than the Matérn kernels that larger counts get.
_FOR_A_COUNT = 2
# The degree is raised only while the finest details are this many times the accuracy.
_FAR = 10.0
# A level that only lacks points is off by at most so many times its finest details. A wider gap is
# a leak, unless it is mild enough to come from the quadrature of the balances.
_ERROR_PER_USUAL_DETAIL, _MILD_GAP = 15.0, 1e-2
# Levels aim this far below the accuracy, so that no finer solve is needed to confirm them.
_BEYOND = 12.0
# The order of the usual degree, and the least that is worth the neighbours of a high one.
_USUAL_ORDER, _LEAST_ORDER = 5.0, 4.0
# A level that grows by less shows too little of the error.
_LEAST_GROWTH, _TRIAL_GROWTH, _MOST_GROWTH = 1.6, 2.5, 5.0
# A level's memory over that of the usual degree, and the share of what is free that it may take.
_HEAVIER, _MEMORY_SHARE = 2.0, 0.25


def raised_degree(context: SolveContext, goal: Goal, usual: Planner, last: Level) -> Planner | None:
    """Try one level of a high degree. Unless it pays, it is dropped and leaves no trace."""
    found, dimension = last.structure, len(context.extents)
    if found is None or not last.is_even or dimension not in EXTRA_DEGREES or context.domain.size:
        return None
    assert goal.accuracy is not None
    roughly = _ERROR_PER_USUAL_DETAIL * last.detail
    if last.detail < _FAR * goal.accuracy or found.gap > max(roughly, _MILD_GAP):
        return None
    # The error shows only in a second level, which must fit too.
    growth = min(_TRIAL_GROWTH, goal.cap / _LEAST_GROWTH / last.size)
    if growth < 1.2 or not fits(_HEAVIER * found.bytes, _LEAST_GROWTH * growth):
        return None
    plan = _raised(last, context, EXTRA_DEGREES[dimension], int(growth * last.size))
    if (trial := _tried(plan, last)) is None:
        return None
    pays = trial.detail * growth ** (_USUAL_ORDER / dimension) < last.detail
    return HighDegreePlanner(goal, usual, trial) if pays else None


def sharpened(level: Level) -> Level:
    """One smooth field in a plane, on the same points under a somewhat higher degree.

    There, and only there, the usual degree is several times less accurate than a Matérn kernel.
    """
    found, context = level.structure, level.plan.context
    if found is None or is_leaking(found) or not context.is_forward:
        return level
    if context.formulation.width > 1 or len(context.extents) != 2:
        return level
    trial = _tried(_raised(level, context, _FOR_A_COUNT, level.plan.points), level)
    if trial is None or trial.structure is None or trial.structure.change > LEAKING:
        return level
    # Where the balances helped a little, it must do clearly better without them.
    most = found.innovation * (0.5 if found.needs_balances else 2.0)
    return trial if trial.structure.innovation < most else level


def is_leaking(found: Structure) -> bool:
    return found.needs_balances and found.gap > NEGLIGIBLE


def _tried(plan: Plan, usual: Level) -> Level | None:
    """None if it fails, or lies further from the usual level than that one's error explains."""
    assert usual.structure is not None
    try:
        trial = solve_balanced(plan, [], usual)
    except ProblemError:  # The equations cannot hold on the boundary beside its conditions.
        return None
    most = max(3 * usual.structure.gap, _ERROR_PER_USUAL_DETAIL * usual.detail)
    return trial if trial.structure is not None and trial.structure.change <= most else None


class HighDegreePlanner(Planner):
    """It begins with the `trial`, and gives way to the `usual` planner once the order drops."""

    def __init__(self, goal: Goal, usual: Planner, trial: Level) -> None:
        self._goal, self._usual, self._trial = goal, usual, trial
        self._dimension = len(trial.plan.context.extents)

    def first(self) -> Plan:
        return self._trial.plan

    def solve(self, plan: Plan, levels: Sequence[Level]) -> Level:
        return self._trial if plan is self._trial.plan else solve_balanced(plan, [], levels[-1])

    def finer(self, levels: Sequence[Level], count: int) -> Plan | str:
        if not levels[-1].plan.extra_degrees:
            return self.first()
        count = int(levels[-1].size * self._next_growth(levels))
        count = int(self._goal.cap) if 1.3 * count > self._goal.cap else count
        return self.first()._replace(points=count, guess=levels[-1].guess)

    def successor(self, levels: Sequence[Level], count: int) -> Planner:
        if (found := levels[-1].structure) and fits(found.bytes, self._next_growth(levels)):
            order, excess = self._outlook(levels)
            if order > _LEAST_ORDER or excess < _MOST_GROWTH ** (order / self._dimension):
                return self
        return self._usual.successor(levels, count)

    def _outlook(self, levels: Sequence[Level]) -> tuple[float, float]:
        """The order of convergence, and the last level's error over what is aimed at."""
        last, goal = levels[-1], self._goal
        assert last.structure is not None and goal.accuracy is not None
        before, error = levels[-2], last.structure.innovation
        # Until it is seen, the order is that of a smooth solution's innovations.
        order = 2.0 + last.plan.degree
        if last is not self._trial and before.structure is not None:
            step = math.log(last.size / before.size) / self._dimension
            order = min(max(math.log(before.structure.innovation / error) / step, 1), order)
            error = float(high_degree_error(before, last, last.structure.change))
        return order, _BEYOND * error / goal.accuracy

    def _next_growth(self, levels: Sequence[Level]) -> float:
        order, excess = self._outlook(levels)
        return float(np.clip(excess ** (self._dimension / order), _LEAST_GROWTH, _MOST_GROWTH))


def _raised(last: Level, context: SolveContext, extra_degrees: int, points: int | Points) -> Plan:
    assert last.structure is not None
    kernels = with_degrees(last.plan.kernels, extra_degrees)
    return Plan(context, points, kernels, last.plan.probes, last.guess, last.structure.roughness)


def fits(memory: float, growth: float) -> bool:
    return memory * growth**1.3 < _MEMORY_SHARE * available_bytes()
