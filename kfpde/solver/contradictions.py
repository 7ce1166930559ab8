"""A second solve with more noise, where observations have bent the first one or broken it."""

from __future__ import annotations

from kfpde.adapt.goal import Goal
from kfpde.learning.noise import with_likely_noise
from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.default_kernels import starting_kernels
from kfpde.nonlinear.residual_indicator import SUSPECT, residuals_at
from kfpde.solver.loop import Result, solve_levels

# The data are to blame if more noise lowers the residual between the points by this factor.
_RELIEF = 5.0


def reconciled(context: SolveContext, goal: Goal, result: Result) -> Result:
    """The result, or one with more noise if only that lets the equations hold.

    Values that are stated to be precise get fitted, right or wrong: the solution then meets the
    equations at the points, and breaks them in between.
    """
    formulation = context.formulation
    if not formulation.has_data or not any(rule.is_interior for rule in formulation.rules):
        return result
    if not result.best.course.stages[-1].fit.backend.heeds_data:
        return result
    if (before := _residual(result)) < SUSPECT:
        return result
    with context.monitor.phase("checks", absorb=True):
        relaxed = with_likely_noise(context, starting_kernels(context))
    if relaxed is None:
        return result
    again = solve_levels(relaxed.but(store=None), goal)
    is_missed = again.best.course.stages[-1].contradictions
    return again if is_missed and _RELIEF * _residual(again) < before else result


def _residual(result: Result) -> float:
    """Between the points, relative to the equations' terms."""
    context, course = result.best.plan.context, result.best.course
    if course.failure:
        return float("inf")
    stage = course.stages[-1]
    with context.monitor.phase("checks", absorb=True):
        return residuals_at(context, stage, stage.probes(context, 400), offsets=False).relative
