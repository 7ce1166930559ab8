"""`solve`: from a problem to a solution."""

from __future__ import annotations

import functools
import sys
import warnings
from collections.abc import Callable

import numpy as np

from kfpde.backends.options import Dense, Sparse, whole_number
from kfpde.errors import AccuracyWarning, ConvergenceError, ProblemError
from kfpde.geometry import Points
from kfpde.kernels.threads import limited_blas
from kfpde.learning.rounds import KernelsAndGuess
from kfpde.nonlinear.cache import Cache, opened
from kfpde.nonlinear.context import SolveContext, count_of
from kfpde.nonlinear.default_kernels import starting_kernels
from kfpde.nonlinear.settings import Learning, checked_settings
from kfpde.nonlinear.singularities import survey
from kfpde.problem import Problem, formulate
from kfpde.runtime.progress import Progress
from kfpde.solution.record import Record
from kfpde.solution.solution import Solution
from kfpde.solver.doubts import doubts_about, undetermined
from kfpde.solver.estimate import Estimate, estimate_error
from kfpde.solver.pilots import prepare
from kfpde.solver.refinement import refine
from kfpde.solver.slabs import SlabSolutions, slabs_for_growth, solve_course

# With no count given, for one, two and more axes: in all, and in each slab of a growing solution.
_DEFAULT_POINTS, _DEFAULT_POINTS_IN_A_SLAB = (400, 1600, 2000), (200, 900, 3000)
_MOST_DEFAULT_SLABS = 40


def solve(
    problem: Problem,
    points: int | Points | None = None,
    *,
    backend: str | Dense | Sparse = "auto",
    accuracy: float | None = None,
    learn: str | bool | Learning | None = None,
    max_steps: int = 50,
    tolerance: float | None = None,
    progress: bool | None = None,
    seed: int = 0,
    cache: Cache | None = None,
) -> Solution:
    """Find the most probable fields and parameters that meet the problem's conditions.

    points: a `kf.Points`, or a count, which is spaced evenly in the kernels' scales.
    backend: "auto", "dense", "sparse", a `kf.Dense` or a `kf.Sparse`.
    accuracy: the relative RMS error wanted. Points are added until its estimate is met, up to
        `points` if that is given.
    learn: "likelihood", "cross-validation" or a `kf.Learning` fits all kernels, False keeps them,
        and None fits only those that were not given.
    max_steps: the most Gauss–Newton steps on any one set of points.
    tolerance: stop once the steps still to come would change the solution by less than this,
        relative. By default 1e-9, and 1e-5 with observations or parameters.
    progress: True or False; by default, long solves show it in a terminal or a notebook.
    seed: for the placement of points and for the draws behind `.std`.
    cache: a `kf.Cache`, to share kernels and factors between solves.

    Raises `kf.ProblemError`, `kf.ConvergenceError` or `kf.CapacityError`.
    """
    settings = checked_settings(backend, accuracy, learn, max_steps, tolerance, seed)
    with Progress(progress) as monitor, opened(cache) as store, limited_blas():
        with monitor.phase("equations"):
            context = SolveContext(formulate(problem), settings, monitor, store)
            kernels, request = starting_kernels(context), _request(context, points)
            found = survey(context)
        cap = None if points is None else count_of(request)
        if settings.accuracy is not None and isinstance(request, int):
            request = min(request, _default_count(context))
        context, pilot = prepare(context, kernels, request, found)
        if context.growth and isinstance(request, int):
            request = min(max(request, _default_count(context)), cap or sys.maxsize)
        if settings.accuracy is None:
            course = solve_course(context, request, pilot)
            error, failure = _estimator(context, course, request, pilot), course.failure
        else:
            course, reached, failure = refine(context, request, cap, pilot, found)
            error = functools.partial(Estimate, reached, reached)
        doubts = [] if failure else doubts_about(context, course, error, found, pilot.guess)
    solution = _solution(context, course, error, failure is None, doubts)
    if failure:
        raise ConvergenceError(" ".join(filter(None, [undetermined(course), failure])), solution)
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return solution


def _default_count(context: SolveContext) -> int:
    entry, slabs = (
        min(len(context.extents), 3) - 1,
        min(slabs_for_growth(context), _MOST_DEFAULT_SLABS),
    )
    return context.domain.size or max(
        _DEFAULT_POINTS[entry], slabs * _DEFAULT_POINTS_IN_A_SLAB[entry]
    )


def _request(context: SolveContext, points: int | Points | None) -> int | Points:
    domain = context.domain
    if points is None:
        return _default_count(context)
    if isinstance(points, Points):
        if points.axes != domain.axes or not len(points):
            raise ProblemError(
                f"The points are not kf.Points over {', '.join(domain.axes)}. Take them from this "
                "problem's domain, with domain.sample(M)."
            )
        return points
    if np.ndim(points):
        raise ProblemError(
            "points is an array, which does not say where the boundary is. Give a count or "
            "domain.sample(M), or make your own arrays the domain with kf.PointCloud."
        )
    count = whole_number(points, "points", least=2)
    return min(count, domain.size or count)


def _estimator(
    context: SolveContext, course: SlabSolutions, request: int | Points, pilot: KernelsAndGuess
) -> Callable[[], Estimate]:
    aside, kernels = context.but(store=None), pilot._replace(guess=None)
    return functools.cache(functools.partial(estimate_error, aside, course, request, kernels))


def _solution(
    context: SolveContext,
    course: SlabSolutions,
    error: Callable[[], Estimate],
    converged: bool,
    doubts: list[str],
) -> Solution:
    history = tuple(step for stage in course.stages for step in stage.history)
    record = Record(
        converged, history, dict(context.monitor.phases), [*context.notes.values(), *doubts]
    )
    fields, parameters = course.fields(context), course.stages[-1].parameters
    return Solution(fields, parameters, course.points(), record, lambda: error().relative)
