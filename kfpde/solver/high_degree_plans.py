"""Levels of a high degree, for many digits of a solution that is smooth all over."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from kfpde.adapt.balanced_level import solve_balanced
from kfpde.adapt.estimate import estimate_error
from kfpde.adapt.goal import Goal, step_ratio
from kfpde.adapt.levels import Level, Plan
from kfpde.kernels.compiled import serial_blas
from kfpde.kernels.covariance import ScaleFreeCovariance
from kfpde.nonlinear.context import SolveContext
from kfpde.runtime.capacity import available_bytes
from kfpde.solver.planner import Planner

# By dimension. In three, more would need too many neighbours.
EXTRA_DEGREES = {2: 5, 3: 3}
# Below this error a level resolves the solution well enough for a high degree to gain.
_RESOLVED = 3e-3
# A level that moves by this many times the estimated error of the one before has gone astray.
_ASTRAY = 20.0
# The least order that is worth the neighbours, and the least growth that shows it.
_LEAST_ORDER, _LEAST_GROWTH = 4.0, 1.6
_MEMORY_SHARE = 0.25


def suits_high_degree(context: SolveContext, goal: Goal, levels: Sequence[Level]) -> bool:
    """For even levels that need no balances, and are more than a step from the goal."""
    if (
        len(levels) < 2
        or not goal.is_promise
        or len(context.extents) not in EXTRA_DEGREES
        or context.domain.size
    ):
        return False
    assert goal.accuracy is not None
    return 3 * goal.accuracy < estimate_error(levels).relative < _RESOLVED


class HighDegreePlanner(Planner):
    """It gives way to the `usual` planner as soon as the degree does not pay."""

    def __init__(self, context: SolveContext, goal: Goal, usual: Planner, last: Level) -> None:
        self._context, self._goal, self._usual = context, goal, usual
        self._extra, kernels = EXTRA_DEGREES[len(context.extents)], {}
        for name, kernel in last.plan.kernels.items():
            assert isinstance(kernel, ScaleFreeCovariance)
            kernels[name] = dataclasses.replace(kernel, extra_degrees=self._extra)
        assert last.structure is not None
        roughness = last.structure.roughness
        self._plan = last.plan._replace(context=context, kernels=kernels, roughness=roughness)

    def first(self) -> Plan:
        return self._plan

    def solve(self, plan: Plan, levels: Sequence[Level]) -> Level:
        # The quadrature of the balances would cap the accuracy.
        with serial_blas():
            return solve_balanced(plan, [], levels[-1])

    def finer(self, levels: Sequence[Level], count: int) -> Plan | str:
        return self._plan._replace(points=self._next_count(levels), guess=levels[-1].guess)

    def _next_count(self, levels: Sequence[Level]) -> int:
        """As many as reach the goal at the order of the degree, within one step."""
        last, goal, factor = levels[-1], self._goal, _LEAST_GROWTH
        # Only the second level of this degree shows its error.
        if levels[-2].plan.extra_degrees:
            assert goal.accuracy is not None
            excess = 1.5 * goal.margin * estimate_error(levels).relative / goal.accuracy
            factor = excess ** (len(self._context.extents) / (5 + self._extra))
        count = last.size * float(np.clip(factor, _LEAST_GROWTH, step_ratio(self._context)))
        return int(goal.cap if 1.3 * count > goal.cap else count)

    def successor(self, levels: Sequence[Level], count: int) -> Planner:
        if self._pays(levels):
            return self
        return self._usual.successor(levels, count)

    def _pays(self, levels: Sequence[Level]) -> bool:
        last, found, before = levels[-1], levels[-1].structure, levels[-2].structure
        if found is None or before is None:
            return False
        growth = self._next_count(levels) / last.size
        if found.bytes * growth**1.3 > _MEMORY_SHARE * available_bytes():
            return False
        if not levels[-2].plan.extra_degrees:
            return found.change < _ASTRAY * estimate_error(levels[:-1]).relative
        gain = (levels[-2].size / levels[-3].size) ** (_LEAST_ORDER / len(self._context.extents))
        return found.change * gain < before.change
