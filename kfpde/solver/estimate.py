"""How far a solution is from the truth: by coarser solves, and by residuals between the points."""

from __future__ import annotations

import math

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.solution.fields import Fields
from kfpde.solver.between import SUSPECT, residuals_at
from kfpde.solver.density import fewer_points
from kfpde.solver.gauss_newton import rms
from kfpde.solver.learning import Pilot
from kfpde.solver.progress import Progress
from kfpde.solver.run import Run
from kfpde.solver.slabs import Course, solve_course

# The most that the error is trusted to fall from one resolution to the next.
_LARGEST_GAIN = 30.0


def is_suspect(run: Run, course: Course) -> bool:
    """Whether the residual between the points is large, in the first slab or in the last."""
    for stage in course.stages[:: max(1, len(course.stages) - 1)]:
        X, times = run.domain.sample_inside(400), stage.points.coordinates[:, -1]
        if course.handovers:
            X[:, -1] = np.interp(X[:, -1], run.domain.bounds[:, -1], [times.min(), times.max()])
        if residuals_at(run, stage, X).relative > SUSPECT / len(course.stages):
            return True
    return False


def estimate_error(run: Run, course: Course, request: int | Points, pilot: Pilot) -> float:
    """Extrapolate from two coarser solves. With data, add what their noise leaves unknown."""
    if course.failure:
        return math.inf
    fields, points = course.fields(run), course.points()
    run = run.aside(tolerance=None).but(monitor=Progress(False), cache=None)
    X = run.domain.sample_inside(int(np.clip(len(points), 2000, 20_000)), run.settings.seed + 1)
    guess = course.stages[0] if len(course.stages) == 1 else None
    values = [_values(fields, X)]
    ratio = min(len(run.domain.axes), 3) + 1
    for level in (1, 2):
        fewer: int | Points = max(len(points) // ratio**level, 1)
        if isinstance(request, Points):
            fewer = fewer_points(run, points, pilot.kernels, ratio**level)
        try:
            coarse = solve_course(run, fewer, pilot._replace(guess=guess))
        except ProblemError:  # So few points miss a condition.
            break
        if len(coarse.stages) <= len(coarse.handovers) or (coarse.failure and level == 2):
            break
        if len(coarse.points()) > 0.8 * len(points):  # The shape allows no fewer.
            break
        values.append(_values(coarse.fields(run), X))
    if len(values) == 1:
        return _relative(fields, X, values[0], np.zeros(len(values[0])), True)
    differences = np.sqrt(np.mean(np.diff(values, axis=0) ** 2, axis=2))
    gain = differences[-1] / np.maximum(differences[0], 1e-300) if len(values) > 2 else 5.0
    # Half the gain that was seen, since a rate measured on coarse points often flatters.
    errors = differences[0] / np.clip((gain - 1) / 2, 1, _LARGEST_GAIN)
    return _relative(fields, X, values[0], errors, run.formulation.has_data)


def _values(fields: Fields, X: np.ndarray) -> np.ndarray:
    return np.array([fields.values(name, (0,) * X.shape[1], X) for name in fields.shapes])


def _relative(
    fields: Fields, X: np.ndarray, values: np.ndarray, errors: np.ndarray, with_posterior: bool
) -> float:
    worst, value = 0.0, (0,) * X.shape[1]
    for name, own, error in zip(fields.shapes, values, errors, strict=True):
        if with_posterior:
            error = math.sqrt(error**2 + fields.variances(name, value, X[:1000]).mean())
        size = rms(own)
        if len(fields.shapes) > 1:  # A field that should vanish is measured against its prior.
            amplitude = getattr(fields.fits[0].backend.fields[name].covariance, "amplitude", 0.0)
            size = max(size, 0.01 * amplitude)
        worst = max(worst, error / size if size else 0.0)
    return float(worst)
