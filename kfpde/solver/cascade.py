"""Coarse to fine: cheap solves take the nonlinear steps, and the last needs only one or two."""

from __future__ import annotations

import numpy as np

from kfpde.backends.options import Sparse
from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.problem import Collocation
from kfpde.solver.choices import check_capacity, is_dense, most_dense_points
from kfpde.solver.floor import most_points, thinned
from kfpde.solver.run import Kernels, Run, count_of
from kfpde.solver.stage import Stage, solve_stage

# The rows of the first, dense solve, by dimension.
_COARSEST_ROWS = {1: 160, 2: 600}
_COARSEST_ROWS_BEYOND = 900
_COARSE_STEPS = 30
# If a solve on this many points fails, many times more would only fail more slowly.
_CONCLUSIVE = 5000


def coarsest_count(run: Run) -> int:
    rows = _COARSEST_ROWS.get(len(run.domain.axes), _COARSEST_ROWS_BEYOND)
    return round(rows / run.load.rows**0.4)


def as_coarse(run: Run, tolerance: float = 1e-5) -> Run:
    steps = min(run.settings.max_steps, _COARSE_STEPS)
    inverse = run.formulation.has_data or bool(run.formulation.parameters)
    tolerance = 100 * tolerance if inverse else tolerance
    return run.aside(max_steps=steps, tolerance=tolerance, linear_tolerance=1e-8)


def as_pilot(run: Run) -> Run:
    """For the first, small solves, which need neither the user's back end nor the cache."""
    return as_coarse(run).aside(backend=None).but(store=None)


def coarse_collocation(run: Run, count: int, kernels: Kernels) -> Collocation | None:
    """None if so few points miss a condition. A real fault is left for the final points to name."""
    try:
        points = run.sample(int(min(count, most_points(run, kernels))), kernels)
        return run.formulation.collocate(thinned(run, points, kernels), data_share=2 * count // 3)
    except ProblemError:
        return None


def final_points(run: Run, request: int | Points, kernels: Kernels) -> Points:
    """The points asked for, less those that the sparse back end could not tell apart."""
    asked = count_of(request)
    if not isinstance(run.settings.backend, Sparse) and is_dense(run, kernels, asked):
        check_capacity(run, kernels, asked)
        return run.sample(request, kernels) if isinstance(request, int) else request
    count, is_sparse = int(min(asked, most_points(run, kernels))), True
    if run.settings.backend is None and count < (most_dense := most_dense_points(run)):
        count, is_sparse = most_dense, False  # The dense back end has no such floor.
    check_capacity(run, kernels, count)
    offered = run.sample(count, kernels) if isinstance(request, int) else request
    points = thinned(run, offered, kernels, None if is_sparse else count)
    never_placed = asked - count if isinstance(request, int) else 0
    if left_out := never_placed + len(offered) - len(points):
        run.notes["floor"] = (
            f"{left_out:,} of {asked:,} points were left out: they lie below the rounding floor, "
            "closer together than double precision can tell apart at this kernel's scale."
        )
    return points


def solve_from_coarse(
    run: Run, request: int | Points, kernels: Kernels, guess: Stage | None
) -> Stage:
    """Solve on the points asked for. `guess` is a converged solve on any other points."""
    with run.monitor.phase("points"):
        collocation = run.formulation.collocate(final_points(run, request, kernels))
    count = len(collocation.points)
    if not is_dense(run, kernels, count):
        with run.monitor.phase("coarse solves", absorb=True):
            for coarse_count in _coarse_counts(run, count, guess):
                if guess is not None and guess.is_linear:
                    break
                stage = _coarse_stage(run, coarse_count, kernels, guess)
                if stage is not None and stage.failure is None:
                    guess = stage
                elif stage is not None and coarse_count >= _CONCLUSIVE and _is_stuck(stage):
                    return stage
    needs_guess = guess is not None and not guess.is_linear
    stage = solve_stage(run, collocation, kernels, guess if needs_guess else None)
    if stage.failure is not None and guess is not None and count < _CONCLUSIVE and _is_stuck(stage):
        # Too few points can satisfy the conditions with a field that is far from any solution.
        again = solve_stage(run, collocation, kernels)
        return stage if again.failure else again
    return stage


def _is_stuck(stage: Stage) -> bool:
    """Whether it failed for more than a lack of steps."""
    recent = [step.step_length for step in stage.history[-3:]]
    return not stage.ran_out_of_steps or max(recent) < 0.1


def _coarse_stage(run: Run, count: int, kernels: Kernels, guess: Stage | None) -> Stage | None:
    if (collocation := coarse_collocation(run, count, kernels)) is None:
        return None
    coarse = as_coarse(run, 1e-6)
    if is_dense(coarse.aside(backend=None), kernels, len(collocation.points)):
        coarse = coarse.aside(backend=None)
    return solve_stage(coarse, collocation, kernels, guess)


def _coarse_counts(run: Run, count: int, guess: Stage | None) -> list[int]:
    ratio, coarsest = max(8 if len(run.domain.axes) == 1 else 16, count**0.25), coarsest_count(run)
    solved = coarsest if guess is None else len(guess.points)
    counts = [int(each) for each in count / ratio ** np.arange(7.0, 0, -1) if each > 2 * solved]
    return [coarsest, *counts] if guess is None and count > 3 * coarsest else counts
