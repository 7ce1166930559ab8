"""Adapting the prior and adding points, until the estimated error meets the accuracy asked for."""

from __future__ import annotations

import functools
import logging
import math
from typing import NamedTuple

import numpy as np

from kfpde.geometry import Points
from kfpde.learning.evidence import logs_of, with_logs
from kfpde.learning.fitting import conditioned, rescaled
from kfpde.learning.rounds import KernelsAndGuess, learned_fields
from kfpde.nonlinear.backend_choice import bytes_needed, is_dense
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.default_kernels import is_matern
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.nonlinear.singularities import Survey
from kfpde.nonlinear.spots import spots_of, with_spots
from kfpde.runtime.capacity import available_bytes
from kfpde.solver.density import graded_points
from kfpde.solver.estimate import Ladder, step_ratio
from kfpde.solver.layers import hot_corners, with_layers
from kfpde.solver.slabs import SlabSolutions, solve_course

_log = logging.getLogger("kfpde")

_MOST_ADAPTATIONS = 10
# The largest scale for points that draw together at a spot, in lengths of the domain.
_GRADED_SCALE = 0.4
# The estimate can be this many times too small, so refinement goes further while it may.
_MARGIN = 2.0
# The rounds that may pass without halving the error. A sharp front gains nothing until resolved.
_PATIENCE, _PATIENCE_WHILE_UNRESOLVED, _UNRESOLVED = 2, 3, 1e-2


class Refined(NamedTuple):
    """The best solve, its estimated error, and if that is too large, why."""

    course: SlabSolutions
    error: float
    failure: str | None


def refine(
    context: SolveContext,
    request: int | Points,
    cap: int | None,
    pilot: KernelsAndGuess,
    found: Survey,
) -> Refined:
    """Start from `request`, and use at most `cap` points. Given points are kept as they are."""
    accuracy = context.settings.accuracy
    assert accuracy is not None
    # Steps far below the accuracy asked for would be wasted.
    context = context.with_settings(tolerance=_tolerance(context, accuracy))
    kernels, guess = pilot
    adaptations = _MOST_ADAPTATIONS if isinstance(request, int) else 0
    best, ladder, is_amplitude_stale = None, None, False
    idle_rounds = last_count = 0
    while True:
        points, pilot = request, KernelsAndGuess(kernels, guess)
        if isinstance(request, int):
            pilot = KernelsAndGuess(_shrunk(context, kernels, request), guess)
            points = graded_points(context, pilot.kernels, request)
        course = solve_course(context, points, pilot)
        count, whole = len(course.points()), None if course.handovers else course.stages[0]
        guess = guess if course.failure else whole or guess
        if adaptations and whole is not None and whole.history:
            with context.monitor.phase("refinement", absorb=True):
                adapted = _adapted(context, kernels, whole, found)
                is_amplitude_stale = adapted is not None or is_amplitude_stale
                if adapted is None and is_amplitude_stale:
                    adapted, is_amplitude_stale = _resized(context, kernels, whole), False
            if adapted is not None:
                _log.debug("%d points: kernels adapted to %s", count, adapted)
                kernels, ladder, adaptations = adapted, None, adaptations - 1
                continue
        with context.monitor.phase("error estimates", absorb=True):
            ladder = ladder or Ladder(context, pilot.kernels, 20_000)
            fewer = functools.partial(graded_points, context, pilot.kernels)
            points_for = fewer if isinstance(request, int) else None
            error = ladder.error(course, points, pilot, points_for).relative
        _log.info("%d points: estimated error %.1e", count, error)
        if error <= accuracy / _MARGIN:
            return Refined(course, error, None)
        idle_rounds = 0 if best is None or error < best.error / 2 else idle_rounds + 1
        if best is None or error <= best.error or (best.error > _UNRESOLVED and error < math.inf):
            best = Refined(course, error, None)
        factor = (2 * _MARGIN * error / accuracy) ** (len(context.extents) / 3)
        wanted = count * float(np.clip(factor, 2, step_ratio(context)))
        is_unresolved = _UNRESOLVED < best.error < math.inf and not context.formulation.has_data
        patience = _PATIENCE_WHILE_UNRESOLVED if is_unresolved else _PATIENCE
        is_idle = idle_rounds >= patience or count < 1.1 * last_count
        if obstacle := _obstacle(context, kernels, count, wanted, cap, is_idle):
            if best.error <= accuracy:
                return best
            reached = (
                f"The accuracy of {accuracy:g} was not reached: the estimated error is "
                f"{best.error:.1e}, on {len(best.course.points()):,} points. {obstacle}"
            )
            return best._replace(failure=best.course.failure or reached)
        # A last step that is short would show too little of the error, so this one goes to the cap.
        request = cap if cap is not None and 1.5 * wanted > cap else int(wanted)
        last_count = count


def _tolerance(context: SolveContext, accuracy: float) -> float | None:
    if context.settings.tolerance or context.formulation.has_data or context.formulation.parameters:
        return context.settings.tolerance
    return min(1e-3 * accuracy, 1e-6)


def _shrunk(context: SolveContext, kernels: Kernels, count: int) -> Kernels:
    """The learned kernels, at scales that suit this count and leave a spot room above the floor."""
    names = learned_fields(context, kernels)
    shrunk = conditioned(context, kernels, names, count)
    factor = _GRADED_SCALE / (context.scales(shrunk) / context.extents).min()
    if factor < 1 and spots_of(kernels) and not context.domain.time_axis:
        shrunk |= {
            name: rescaled(shrunk[name], factor) for name in names if is_matern(shrunk[name])
        }
    return shrunk


def _resized(context: SolveContext, kernels: Kernels, stage: DiscreteSolution) -> Kernels | None:
    """The kernels at their most likely amplitude, which `.std` needs, if they are far from it."""
    if (
        stage.failure
        or stage.fit.rows.noise.nnz
        or learned_fields(context, kernels) != list(kernels)
    ):
        return None
    change = np.log(max(stage.history[-1].objective / len(stage.targets), 1e-300)) / 2
    if not 0.5 < abs(change) < 30:
        return None
    shift = np.append(np.zeros(len(context.extents)), change)
    return {name: with_logs(kernel, logs_of(kernel) + shift) for name, kernel in kernels.items()}


def _adapted(
    context: SolveContext, kernels: Kernels, stage: DiscreteSolution, found: Survey
) -> Kernels | None:
    """Kernels that allow for the sharp features of this solution, if these do not."""
    if not any(kernel.warps for kernel in kernels.values()):
        mild = [corner for corner in found.corners if not corner.is_singular]
        adapted = with_spots(context, kernels, found.singular + hot_corners(context, stage, mild))
        if len(spots_of(adapted)) > len(spots_of(kernels)):
            return adapted
    return None if spots_of(kernels) else with_layers(context, kernels, stage)


def _obstacle(
    context: SolveContext,
    kernels: Kernels,
    count: int,
    wanted: float,
    cap: int | None,
    is_idle: bool,
) -> str | None:
    if count > 0.75 * min(cap or math.inf, context.domain.size or math.inf):
        return "That is the cap on points. Raise `points`, or ask for less."
    if bytes_needed(context, kernels, min(wanted, cap or wanted)) > 0.8 * available_bytes():
        dense = ', or use backend="sparse"' if is_dense(context, kernels, wanted) else ""
        return f"More points would not fit in memory. Ask for less{dense}."
    if is_idle:
        noise = "the noise of the data, " if context.formulation.has_data else ""
        return (
            f"More points do not help: {noise}the rounding floor or a singularity limits it. "
            "Ask for less."
        )
    return None
