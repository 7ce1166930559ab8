"""Adding points where the error is, until its estimate meets the accuracy asked for."""

from __future__ import annotations

import dataclasses
import logging
import math
from typing import NamedTuple

import numpy as np

from kfpde.backends.factored import radial
from kfpde.geometry import Points
from kfpde.solver.anisotropy import graded_scales
from kfpde.solver.capacity import available_bytes
from kfpde.solver.choices import bytes_needed, is_dense
from kfpde.solver.density import Spacing
from kfpde.solver.estimate import estimate_error
from kfpde.solver.floor import least_spacing
from kfpde.solver.indicator import local_errors, refined_spacing
from kfpde.solver.learning import Pilot, learned_fields
from kfpde.solver.run import Kernels, Run
from kfpde.solver.slabs import Course, solve_course

_log = logging.getLogger("kfpde")

# The factors by which one round may multiply the points.
_LEAST_GROWTH, _MOST_GROWTH = 1.4, 2.5
# The rounds that may pass without halving the error. A sharp front gains nothing until resolved.
_PATIENCE, _PATIENCE_WHILE_UNRESOLVED, _UNRESOLVED = 3, 5, 1e-2


class Refined(NamedTuple):
    """The best solve, its estimated error, and if that is too large, why."""

    course: Course
    error: float
    failure: str | None


def refine(run: Run, request: int | Points, cap: int | None, pilot: Pilot) -> Refined:
    """Start from `request`, and use at most `cap` points."""
    accuracy = run.settings.accuracy
    assert accuracy is not None
    best, idle, before = None, 0, 0
    while True:
        course = solve_course(run, request, pilot)
        count = len(course.points())
        with run.monitor.phase("error estimates", absorb=True):
            error = estimate_error(run, course, request, pilot)
        _log.info("%d points: estimated error %.1e", count, error)
        if error <= accuracy:
            return Refined(course, error, None)
        idle = 0 if best is None or error < best.error / 2 else idle + 1
        if best is None or error <= best.error or best.error > _UNRESOLVED:
            best = Refined(course, error, None)

        growth = (2 * error / accuracy) ** (len(run.extents) / 4)
        wanted = count * float(np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH))
        patience = _PATIENCE_WHILE_UNRESOLVED if _UNRESOLVED < best.error < math.inf else _PATIENCE
        obstacle = _obstacle(run, pilot.kernels, count, before, wanted, cap, idle >= patience)
        if obstacle is not None:
            reached = (
                f"The accuracy of {accuracy:g} was not reached: the estimated error is "
                f"{best.error:.1e}, on {len(best.course.points()):,} points. {obstacle}"
            )
            return best._replace(failure=best.course.failure or reached)
        with run.monitor.phase("refinement", absorb=True):
            request, pilot = _next(run, course, pilot, int(min(wanted, cap or wanted)))
        before = count


def _obstacle(
    run: Run, kernels: Kernels, count: int, before: int, wanted: float, cap: int | None, idle: bool
) -> str | None:
    if count > 0.9 * min(cap or math.inf, run.domain.size or math.inf):
        return "That is the cap on points. Raise `points`, or ask for less."
    if bytes_needed(run, kernels, min(wanted, cap or wanted)) > 0.8 * available_bytes():
        dense = ', or use backend="sparse"' * is_dense(run, kernels, wanted)
        return f"More points would not fit in memory. Ask for less{dense}."
    if idle or count < 1.1 * before:
        noise = "the noise of the data or " * run.formulation.has_data
        return f"More points do not help: {noise}the rounding floor limits it. Ask for less."
    return None


def _next(run: Run, course: Course, pilot: Pilot, count: int) -> tuple[int | Points, Pilot]:
    """At most `count` points for the next round, with its kernels and its first guess."""
    stage, seed = course.stages[0], run.settings.seed
    if course.handovers or not stage.history:
        return count, pilot
    spacing = Spacing(stage.points.coordinates, run.scales(pilot.kernels))
    errors, kernels = local_errors(run, stage, spacing), dict(pilot.kernels)
    if not course.failure:
        volumes = spacing.lengths ** len(run.extents)
        for name in learned_fields(run, kernels):
            scales = graded_scales(run, stage, name, volumes)
            kernels[name] = dataclasses.replace(radial(kernels[name]), scales=tuple(scales))
    scales, least = run.scales(kernels), max(map(least_spacing, kernels.values()))
    # The new kernels' metric changes the cells' shape, and this keeps their volume.
    stretch = float(np.prod(spacing.scales / scales)) ** (1 / len(scales))
    aim = 0.97 * count
    for _ in range(6):
        lengths = refined_spacing(spacing, errors, aim / len(stage.points), least / stretch)
        points = run.domain.sample_graded(
            Spacing(spacing.X, scales, stretch * lengths), scales, seed
        )
        if 0.9 * count < len(points) <= count:
            break
        aim *= 0.96 * count / len(points)
    return points if len(points) <= count else count, Pilot(kernels, stage)
