"""`solve`: from a problem to a solution."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from kfpde.backends.options import Dense, Sparse, whole_number
from kfpde.errors import AccuracyWarning, ConvergenceError, ProblemError
from kfpde.geometry import Points
from kfpde.problem import Problem, formulate
from kfpde.solution.record import Record
from kfpde.solution.solution import Solution
from kfpde.solver.cache import Cache
from kfpde.solver.choices import check_capacity, starting_kernels
from kfpde.solver.estimate import FAINT, estimate_error, has_drifted, is_suspect
from kfpde.solver.floor import most_points
from kfpde.solver.identifiability import complaint
from kfpde.solver.learning import Pilot, learn, learned_fields
from kfpde.solver.progress import Progress
from kfpde.solver.refinement import refine
from kfpde.solver.run import Kernels, Run
from kfpde.solver.settings import Learning, checked_settings
from kfpde.solver.singularities import Survey, survey, uncovered, with_spots
from kfpde.solver.slabs import Course, solve_course

# With no count given, by dimension.
_DEFAULT_POINTS = {1: 400, 2: 1600}
_DEFAULT_POINTS_BEYOND = 2000
# A solve whose estimated error is above this warns.
_UNRESOLVED = 0.02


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
    if cache is not None and not isinstance(cache, Cache):
        raise ProblemError(f"cache is {cache!r}. Give a kf.Cache(), or leave it out.")
    with Progress(progress) as monitor, nullcontext() if cache is None else cache._lock:
        with monitor.phase("equations"):
            run = Run(formulate(problem), settings, monitor, cache)
            kernels, request = starting_kernels(run), _request(run, points)
            found = survey(run)
        if settings.accuracy is None:
            pilot = _spotted_pilot(run, kernels, request, found)
            course = solve_course(run, request, pilot)
            error, failure = _estimator(run, course, request, pilot), course.failure
        else:
            cap = None if points is None else request if isinstance(request, int) else len(request)
            first = request if isinstance(request, Points) else min(request, _default_count(run))
            pilot = _spotted_pilot(run, kernels, first, found)
            course, reached, failure = refine(run, first, cap, pilot, found)
            error = functools.partial(float, reached)
        doubts = [] if failure else _doubts(run, course, error, found, pilot)
    solution = _solution(run, course, error, failure is None, doubts)
    if failure:
        raise ConvergenceError(" ".join([*_undetermined(course), failure]), solution)
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return solution


def _default_count(run: Run) -> int:
    return run.domain.size or _DEFAULT_POINTS.get(len(run.domain.axes), _DEFAULT_POINTS_BEYOND)


def _request(run: Run, points: int | Points | None) -> int | Points:
    domain = run.domain
    if points is None:
        return _default_count(run)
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


def _pilot(run: Run, kernels: Kernels, request: int | Points) -> Pilot:
    """Learn the kernels, or recall them, once it is plain that the solve can fit in memory."""
    if isinstance(request, int) and not run.formulation.can_march:
        is_floored = len(run.domain.axes) == 1 and not isinstance(run.settings.backend, Dense)
        check_capacity(
            run, kernels, int(min(request, most_points(run, kernels))) if is_floored else request
        )
    key = dict(kernels), learned_fields(run, kernels), run.settings.learn
    if run.cache is not None and run.cache._learned and run.cache._learned[0] == key:
        return Pilot(run.cache._learned[1], None)
    pilot = learn(run, kernels, request)
    if run.cache is not None and key[1]:
        run.cache._learned = key, pilot.kernels
    return pilot


def _spotted_pilot(run: Run, kernels: Kernels, request: int | Points, found: Survey) -> Pilot:
    """Singular corners would mislead learning too. Their spots then follow the new scales."""
    pilot = _pilot(run, with_spots(run, kernels, found.singular), request)
    return pilot._replace(kernels=with_spots(run, pilot.kernels, found.singular))


def _estimator(
    run: Run, course: Course, request: int | Points, pilot: Pilot
) -> Callable[[], float]:
    aside, kernels = run.but(cache=None), pilot._replace(guess=None)
    return functools.cache(functools.partial(estimate_error, aside, course, request, kernels))


def _undetermined(course: Course) -> list[str]:
    stage = course.stages[-1]
    names = np.array(stage.parameters.names)[~stage.parameters.determined].tolist()
    return [complaint(names)] if names and stage.history else []


def _doubts(
    run: Run, course: Course, error: Callable[[], float], found: Survey, pilot: Pilot
) -> list[str]:
    """What makes a converged solution less certain than it looks."""
    doubts, first = _undetermined(course), course.stages[0]
    with run.monitor.phase("checks", absorb=True):
        kernels = {name: field.covariance for name, field in first.fit.backend.fields.items()}
        if (gap := run.domain.thin_gap(first.points, run.scales(kernels))) is not None:
            doubts.append(
                f"The boundary faces itself across a thin gap near {tuple(gap.round(6).tolist())}. "
                "The kernel ties the two sides together, so the solution may be wrong there. Use "
                "enough points to put three spacings across the gap."
            )
        if (singular := uncovered(run, found, kernels)) and is_suspect(run, course, FAINT):
            doubts.append(singular)
        elif (
            run.settings.accuracy is None
            and (is_suspect(run, course) or has_drifted(run, course, pilot.guess))
            and error() > _UNRESOLVED
        ):
            more = "Use more points, or pass accuracy=. If that does not help, "
            cause = "the problem may have no smooth solution."
            if run.formulation.has_data:
                cause = "the data leave that much unknown: see .std, and add observations."
            doubts.append(
                "The solve converged, but the points do not resolve the solution: its relative "
                f"error is about {error():.0e}. {more}{cause}"
            )
    return doubts


def _solution(
    run: Run, course: Course, error: Callable[[], float], converged: bool, doubts: list[str]
) -> Solution:
    history = tuple(step for stage in course.stages for step in stage.history)
    record = Record(converged, history, dict(run.monitor.phases), [*run.notes.values(), *doubts])
    return Solution(
        course.fields(run), course.stages[-1].parameters, course.points(), record, error
    )
