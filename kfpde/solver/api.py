"""`solve`: from a problem to a solution."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numpy as np

from kfpde.adapt.goal import DEFAULT_ACCURACY, Goal
from kfpde.adapt.verdict import second_thoughts, undetermined, warnings_about
from kfpde.backends.options import Dense, Sparse, whole_number
from kfpde.errors import AccuracyWarning, ConvergenceError, ProblemError
from kfpde.geometry import Points
from kfpde.kernels.threads import limited_blas
from kfpde.nonlinear.cache import Cache, opened
from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.settings import Learning, checked_settings
from kfpde.problem import Problem, formulate
from kfpde.runtime.mpi import ranks_of
from kfpde.runtime.progress import Progress
from kfpde.solution.record import Record
from kfpde.solution.solution import Solution
from kfpde.solver.agreement import check_agreement, check_enough_points, why_undivided
from kfpde.solver.contradictions import reconciled
from kfpde.solver.loop import Result, solve_levels
from kfpde.solver.matern_plans import MaternPlanner
from kfpde.stepping import Outcome, solve_in_time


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
    time: str | None = None,
    comm: Any = None,
) -> Solution:
    """Find the most probable fields and parameters that meet the problem's conditions.

    It raises `kf.ProblemError`, `kf.ConvergenceError` or `kf.CapacityError` if it cannot, and gives
    a `kf.AccuracyWarning` if the result is in doubt. Steady problems of second order keep their
    balances, unless you name a kernel, `learn`, conjugate gradients or, for one field, `cache`.

    Args:
        problem: a `kf.Problem`.
        points: a count, which the solver spreads evenly, or a `kf.Points`. It places fewer where
            rounding or the memory for a balanced system allows no more, and the report says so.
        backend: "auto", "dense", "sparse", a `kf.Dense` or a `kf.Sparse`.
        accuracy: the RMS error wanted, relative to each field's variation. Points are added where
            they are needed until its estimate is met, up to `points` if that is given. With
            neither, a problem that its conditions determine aims at 1e-3 within a budget of 40,000
            points at most, unless its domain is a point cloud.
        learn: "likelihood", "cross-validation" or a `kf.Learning` fits the scales of all kernels,
            and False keeps them. By default the solver chooses those that were not given.
        max_steps: the most Gauss–Newton steps on any one set of points.
        tolerance: stop once the steps still to come would change the solution by less than this,
            relative. By default 1e-5 with observations or parameters. Otherwise it is a thousandth
            of the accuracy and at most 1e-6, or 1e-9 if there is no accuracy.
        progress: True or False; by default, long solves show it in a terminal or a notebook.
        seed: for the placement of points and for the draws behind `.std`.
        cache: a `kf.Cache`, to share Matérn kernels and their factors between solves.
        time: "steps" or "slabs", for an initial-value problem; by default the solver chooses. With
            steps, `points` is the most that one instant may have.
        comm: a communicator of mpi4py. All its ranks make the same call, and divide the large
            levels of conjugate gradients among them. The solution's methods are then collective.

    Examples:
        >>> import kfpde as kf
        >>> conditions = [kf.Equation(lambda u: u.laplacian + 8), kf.Dirichlet(0.0)]
        >>> solution = kf.solve(kf.Problem(kf.Box(x=(0, 1)), conditions))
        >>> solution["u"]([0.25, 0.5]).round(2).tolist()
        [0.75, 1.0]
    """
    with (ranks := ranks_of(comm)).together():
        settings = checked_settings(backend, accuracy, learn, max_steps, tolerance, seed)
        monitor = Progress(progress, is_muted=ranks.rank > 0)
        with monitor, opened(cache) as store, limited_blas():
            with monitor.phase("equations"):
                context = SolveContext(formulate(problem), settings, monitor, store, ranks=ranks)
                points = _checked_points(context, points)
                check_agreement(context, points, time)
            check_enough_points(context, points)
            by_levels = functools.partial(_by_levels, context, points)
            solution, failure, doubts = solve_in_time(context, points, time, by_levels)
        if solution is not None and solution._ranks is not ranks:
            _collective(solution, context)
    if failure or solution is None:
        raise ConvergenceError(str(failure), solution)
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return solution


def _collective(solution: Solution, context: SolveContext) -> Solution:
    if context.ranks.size > 1:
        solution._share(context.ranks, why_undivided(context, solution.history))
    return solution


def _by_levels(context: SolveContext, points: int | Points | None) -> Outcome:
    goal = _goal(context, points)
    context = _aimed_at(context, goal)
    result = reconciled(context, goal, solve_levels(context, goal))
    if failure := _failure(goal, result):
        message = " ".join(filter(None, [undetermined(result.best.course), failure]))
        return Outcome(_solution(goal, result, False, []), message, [])
    doubts = _doubts(goal, result)
    return Outcome(_solution(goal, result, True, doubts), None, doubts)


def _goal(context: SolveContext, points: int | Points | None) -> Goal:
    """The noise of data sets an accuracy of its own, and a point cloud has its points."""
    accuracy = context.settings.accuracy
    if points is not None or accuracy is not None:
        return Goal(points, accuracy)
    if context.domain.size or not context.is_forward:
        return Goal(context.domain.size, None)
    return Goal(None, DEFAULT_ACCURACY, is_default=True)


def _aimed_at(context: SolveContext, goal: Goal) -> SolveContext:
    """Gauss–Newton steps far below the accuracy would be wasted."""
    formulation, tolerance = context.formulation, context.settings.tolerance
    if goal.accuracy and not (tolerance or formulation.has_data or formulation.parameters):
        tolerance = min(1e-3 * goal.accuracy, 1e-6)
    return context.with_settings(accuracy=goal.accuracy, tolerance=tolerance)


def _checked_points(context: SolveContext, points: int | Points | None) -> int | Points | None:
    domain = context.domain
    if points is None:
        return None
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


def _failure(goal: Goal, result: Result) -> str | None:
    if result.best.course.failure or result.obstacle is None or not goal.is_promise:
        return result.best.course.failure
    estimate, most = result.estimate(), max(level.size for level in result.levels)
    tried = f", and no better on {most:,}" * (most > result.best.size)
    cause = estimate.cause and f"{estimate.cause} "
    return (
        f"The accuracy of {goal.accuracy:g} was not reached: the estimated error is "
        f"{estimate.relative:.1e}, on {result.best.size:,} points{tried}. {cause}{result.obstacle}"
    )


def _doubts(goal: Goal, result: Result) -> list[str]:
    planner = result.planner
    found, coarse = (
        (planner.found, planner.guess) if isinstance(planner, MaternPlanner) else (None, None)
    )
    errors = result.estimate, result.forecast
    return warnings_about(goal, result.best, *errors, result.obstacle, found, coarse)


def _solution(goal: Goal, result: Result, converged: bool, doubts: list[str]) -> Solution:
    context, course = result.best.plan.context, result.best.course
    history = tuple(step for stage in course.stages for step in stage.history)
    notes, balances = [*context.notes.values(), *doubts], result.best.balances
    known = result.estimate().relative if result.is_estimated() else None
    record = Record(converged, history, dict(context.monitor.phases), notes, balances, known)
    fields, parameters = course.fields(context), course.stages[-1].parameters
    estimate, given = result.estimate, context.formulation.given

    def error() -> float:
        # A solve is estimated only when it is suspect, or asked. Either way it may warn.
        if converged and not doubts and (doubt := second_thoughts(goal, result.best, estimate())):
            warnings.warn(doubt, AccuracyWarning, stacklevel=4)
        return estimate().relative

    points = course.points()
    solution = Solution(fields, parameters, points, record, error, given, lambda: estimate().where)
    return _collective(solution, context)
