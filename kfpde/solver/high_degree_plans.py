"""Levels of a high degree, for many digits of a solution that is smooth all over."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from kfpde.adapt.balanced_level import solve_balanced
from kfpde.adapt.estimate import high_degree_error
from kfpde.adapt.goal import Goal
from kfpde.adapt.levels import Level, Plan
from kfpde.errors import ProblemError
from kfpde.kernels.compiled import serial_blas
from kfpde.kernels.covariance import ScaleFreeCovariance
from kfpde.nonlinear.context import SolveContext
from kfpde.runtime.capacity import available_bytes
from kfpde.solver.planner import Planner

# By dimension. In three, more would need too many neighbours.
EXTRA_DEGREES = {2: 7, 3: 3}
# The degree is raised only while the finest details are this many times the accuracy.
_FAR = 100.0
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
    plan = _raised(last, context, EXTRA_DEGREES[dimension])
    # The error shows only in a second level, which must fit too.
    growth = min(_TRIAL_GROWTH, goal.cap / _LEAST_GROWTH / last.size)
    if growth < 1.2 or not _fits(_HEAVIER * found.bytes, _LEAST_GROWTH * growth):
        return None
    try:
        trial = _solved(plan._replace(points=int(growth * last.size)), last)
    except ProblemError:  # The equations cannot hold on the boundary beside its conditions.
        return None
    if trial.structure is None or trial.structure.change > max(3 * found.gap, roughly):
        return None
    pays = trial.detail * growth ** (_USUAL_ORDER / dimension) < last.detail
    return HighDegreePlanner(goal, usual, trial) if pays else None


class HighDegreePlanner(Planner):
    """It begins with the `trial`, and gives way to the `usual` planner once the order drops."""

    def __init__(self, goal: Goal, usual: Planner, trial: Level) -> None:
        self._goal, self._usual, self._trial = goal, usual, trial
        self._dimension = len(trial.plan.context.extents)

    def first(self) -> Plan:
        return self._trial.plan

    def solve(self, plan: Plan, levels: Sequence[Level]) -> Level:
        return self._trial if plan is self._trial.plan else _solved(plan, levels[-1])

    def finer(self, levels: Sequence[Level], count: int) -> Plan | str:
        if not levels[-1].plan.extra_degrees:
            return self.first()
        count = int(levels[-1].size * self._next_growth(levels))
        count = int(self._goal.cap) if 1.3 * count > self._goal.cap else count
        return self.first()._replace(points=count, guess=levels[-1].guess)

    def successor(self, levels: Sequence[Level], count: int) -> Planner:
        if (found := levels[-1].structure) and _fits(found.bytes, self._next_growth(levels)):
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


def _raised(last: Level, context: SolveContext, extra_degrees: int) -> Plan:
    kernels = {}
    for name, kernel in last.plan.kernels.items():
        assert isinstance(kernel, ScaleFreeCovariance)
        kernels[name] = dataclasses.replace(kernel, extra_degrees=extra_degrees)
    assert last.structure is not None
    return Plan(context, 0, kernels, last.plan.probes, last.guess, last.structure.roughness)


def _solved(plan: Plan, coarser: Level) -> Level:
    # The quadrature of the balances would cap the accuracy.
    with serial_blas():
        return solve_balanced(plan, [], coarser)


def _fits(memory: float, growth: float) -> bool:
    return memory * growth**1.3 < _MEMORY_SHARE * available_bytes()
