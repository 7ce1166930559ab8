"""The one loop over levels: plan, Gauss–Newton, judge, adapt."""

from __future__ import annotations

import functools
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

from kfpde.adapt.balanced_level import with_errors
from kfpde.adapt.estimate import Estimate
from kfpde.adapt.goal import AT_CAP, Goal, best_of, is_idle, wanted_count
from kfpde.adapt.levels import Level, Plan
from kfpde.adapt.parameter_errors import with_drift, with_noise
from kfpde.errors import Error
from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.default_kernels import default_kernels, starting_kernels
from kfpde.runtime.progress import Progress
from kfpde.solver.level_error import LevelError
from kfpde.solver.matern_plans import MaternPlanner
from kfpde.solver.planner import Planner
from kfpde.solver.scale_free_plans import ScaleFreePlanner, suits_scale_free
from kfpde.solver.witness import Summons, Witness

_log = logging.getLogger("kfpde")

# If a solve on this many points for each field fails, more would only fail more slowly.
_CONCLUSIVE = 800
# Levels that stall below this error have met rounding, and need no more patience.
_ROUNDING = 1e-7
# The RMS of .std over that of the error, which does not lie just where the posterior expects it.
_BAND = 2.0
_WITNESS = Goal(5000, 5e-3, is_default=True)


class Result(NamedTuple):
    """The `best` of the levels, and the `obstacle` that kept it from the accuracy, if any.

    `estimate` may have other levels still to solve, so it is called only when needed. `forecast`
    is extrapolated from coarser levels alone, and tells whether it is.
    """

    levels: list[Level]
    best: Level
    estimate: Callable[[], Estimate]
    forecast: Callable[[], Estimate]
    is_estimated: Callable[[], bool]
    planner: Planner
    obstacle: str | None = None


def solve_levels(context: SolveContext, goal: Goal) -> Result:
    with context.monitor.phase("equations"):
        given = starting_kernels(context)
    kind = ScaleFreePlanner if suits_scale_free(context, goal, given) else MaternPlanner
    return _levels_of(kind(context, goal, given), goal, Summons(lambda: _witness(context)))


def _levels_of(planner: Planner, goal: Goal, ask: Summons) -> Result:
    levels: list[Level] = []
    estimates: list[LevelError] = []
    plan: Plan | str | None = planner.first()
    while isinstance(plan, Plan):
        level = planner.solve(plan, levels)
        if (plan := planner.revised(level)) is not None:
            continue
        levels.append(level)
        estimates.append(LevelError(planner, levels.copy(), estimates.copy(), ask))
        if isinstance(judgement := _judged(goal, planner, levels, estimates), int):
            planner = planner.successor(levels, judgement)
            plan = planner.finer(levels, judgement)
        else:
            plan = judgement
    best = best_of([each.so_far.relative for each in estimates]) if goal.chooses_points else -1
    level, own = levels[best], estimates[best]
    if goal.accuracy is not None and plan is not None and _meets(goal, own):
        plan = None
    estimate, forecast = own.estimate, own.forecast
    if level.structure is not None:
        estimate = functools.cache(lambda: with_noise(levels[best], own.estimate()))
        forecast = estimate if level.plan.context.formulation.has_data else forecast
        level = with_errors(level, lambda: _widened(own.estimate()))
        level = with_drift(level, levels[:best][-1]) if levels[:best] else level
    return Result(levels, level, estimate, forecast, own.is_known, planner, plan)


def _widened(estimate: Estimate) -> dict[str, float]:
    return {name: _BAND * error for name, error in estimate.absolute.items()}


def _meets(goal: Goal, error: LevelError) -> bool:
    assert goal.accuracy is not None
    known = error.estimate() if error.is_in_doubt(goal) else error.forecast()
    return known.relative <= goal.accuracy


def _witness(context: SolveContext) -> Witness | None:
    """A modest default solve of the same problem."""
    settings = {"backend": None, "learn": None, "accuracy": _WITNESS.accuracy, "tolerance": None}
    context = context.aside(**settings).but(monitor=Progress(False), store=None)
    try:
        planner = ScaleFreePlanner(context, _WITNESS, default_kernels(context))
        result = _levels_of(planner, _WITNESS, Summons(lambda: None))
    except Error:
        return None
    error = result.forecast().relative
    return (result.best, error) if error < math.inf else None


def _judged(
    goal: Goal, planner: Planner, levels: list[Level], estimates: list[LevelError]
) -> int | str | None:
    """The count of points to go on to, or the obstacle to going on, or None at the goal."""
    level, context = levels[-1], levels[-1].plan.context
    if not goal.chooses_points:
        is_last = goal.points is None or level.plan.points is goal.points
        is_last |= isinstance(planner, MaternPlanner)
        is_hopeless = level.course.failure and level.size > _CONCLUSIVE * context.formulation.width
        return (AT_CAP if goal.accuracy else None) if is_last or is_hopeless else int(goal.cap)
    assert goal.accuracy is not None
    aim = goal.accuracy / goal.margin / planner.caution(levels)
    with context.monitor.phase("error estimates", absorb=True):
        forecast = estimates[-1].forecast()
        is_near = forecast.relative <= (goal.accuracy if forecast.is_measured else aim)
        is_met = is_near and _meets(goal, estimates[-1])
        errors = [each.so_far.relative for each in estimates]
    _log.info("%d points: estimated error %.1e", level.size, errors[-1])
    if is_met:
        return None
    if level.size > 0.75 * min(goal.cap, context.domain.size or math.inf):
        return AT_CAP
    is_stuck = len(levels) > 1 and level.size < 1.1 * levels[-2].size
    patience = planner.extra_patience * (level.course.failure is None and min(errors) > _ROUNDING)
    if is_stuck or is_idle(context, errors, patience):
        noise = "the noise of the data, " if context.formulation.has_data else ""
        return (
            f"More points do not help: {noise}the rounding floor or a singularity limits it. "
            "Ask for less."
        )
    return wanted_count(context, goal, level.size, errors[-1])
