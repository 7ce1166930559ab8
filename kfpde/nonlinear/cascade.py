"""Coarse to fine: cheap solves take the nonlinear steps, and the last needs only one or two."""

from __future__ import annotations

import numpy as np

from kfpde.backends.options import Sparse
from kfpde.discretize.balanced_collocation import collocated_with_balances
from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.geometry.territory import Share
from kfpde.kernels.ranks import ALONE
from kfpde.nonlinear.backend_choice import check_capacity, is_dense, is_divided, most_dense_points
from kfpde.nonlinear.context import Kernels, SolveContext, count_of
from kfpde.nonlinear.discrete_solution import DiscreteSolution, solve_stage
from kfpde.nonlinear.division import shared_collocation
from kfpde.nonlinear.rounding_floor import most_points, thinned
from kfpde.problem import Collocation

# The rows of the first, dense solve, by dimension.
_COARSEST_ROWS = {1: 160, 2: 600}
_COARSEST_ROWS_BEYOND = 900
_COARSE_STEPS = 30
# If a solve on this many points fails, many times more would only fail more slowly.
_CONCLUSIVE = 5000


def coarsest_count(context: SolveContext) -> int:
    rows = _COARSEST_ROWS.get(len(context.domain.axes), _COARSEST_ROWS_BEYOND)
    return round(rows / context.load.rows**0.4)


def as_coarse(context: SolveContext, tolerance: float = 1e-5) -> SolveContext:
    steps = min(context.settings.max_steps, _COARSE_STEPS)
    inverse = context.formulation.has_data or bool(context.formulation.parameters)
    tolerance = 100 * tolerance if inverse else tolerance
    return context.aside(max_steps=steps, tolerance=tolerance, linear_tolerance=1e-8)


def as_pilot(context: SolveContext) -> SolveContext:
    """For the first, small solves, which need neither the user's back end nor the cache."""
    return as_coarse(context).aside(backend=None).but(store=None)


def coarse_collocation(context: SolveContext, count: int, kernels: Kernels) -> Collocation | None:
    """None if so few points miss a condition. A real fault is left for the final points to name."""
    try:
        points = context.sample(int(min(count, most_points(context, kernels))), kernels)
        return _collocated(context, thinned(context, points, kernels), kernels, 2 * count // 3)
    except ProblemError:
        return None


def _collocated(
    context: SolveContext, points: Points, kernels: Kernels, data_share: int | None = None
) -> Collocation:
    formulation, balancing = context.formulation, context.balancing
    if not balancing.laws:
        return formulation.collocate(points, data_share=data_share)
    with context.monitor.phase("balances"):
        return collocated_with_balances(formulation, points, balancing, context.scales(kernels))


def final_points(context: SolveContext, request: int | Points, kernels: Kernels) -> Points:
    """The points asked for, less those that the sparse back end could not tell apart."""
    asked, request = count_of(request), request.whole() if isinstance(request, Share) else request
    if not isinstance(context.settings.backend, Sparse) and is_dense(context, kernels, asked):
        check_capacity(context, kernels, asked)
        return context.sample(request, kernels) if isinstance(request, int) else request
    count, is_sparse = _above_floor(context, request, kernels), True
    if context.settings.backend is None and count < (most_dense := most_dense_points(context)):
        count, is_sparse = most_dense, False  # The dense back end has no such floor.
    check_capacity(context, kernels, count)
    offered = context.sample(count, kernels) if isinstance(request, int) else request
    points = thinned(context, offered, kernels, None if is_sparse else count)
    never_placed = asked - count if isinstance(request, int) else 0
    _note_floor(context, never_placed + len(offered) - len(points), asked)
    return points


def _final_share(context: SolveContext, request: int | Points, kernels: Kernels) -> Collocation:
    """At this rank's share of the final points."""
    check_capacity(context, kernels, count := _above_floor(context, request, kernels))
    collocation, left_out = shared_collocation(
        context, count if isinstance(request, int) else request, kernels
    )
    never_placed = request - count if isinstance(request, int) else 0
    _note_floor(context, never_placed + left_out, count_of(request))
    return collocation


def _above_floor(context: SolveContext, request: int | Points, kernels: Kernels) -> int:
    return int(min(count_of(request), most_points(context, kernels)))


def _note_floor(context: SolveContext, left_out: int, asked: int) -> None:
    if left_out:
        context.notes["floor"] = (
            f"{left_out:,} of {asked:,} points were left out: they lie below the rounding floor, "
            "closer together than double precision can tell apart at this kernel's scale."
        )


def solve_from_coarse(
    context: SolveContext, request: int | Points, kernels: Kernels, guess: DiscreteSolution | None
) -> DiscreteSolution:
    """Solve on the points asked for. `guess` is a converged solve on any other points."""
    ranks = ALONE
    with context.monitor.phase("points"):
        if is_divided(context, kernels, _above_floor(context, request, kernels)):
            collocation, ranks = _final_share(context, request, kernels), context.ranks
        else:
            collocation = _collocated(context, final_points(context, request, kernels), kernels)
    count = int(ranks.sum(len(collocation.points)))
    if not is_dense(context, kernels, count):
        with context.monitor.phase("coarse solves", absorb=True):
            for coarse_count in _coarse_counts(context, count, guess):
                if guess is not None and guess.is_linear:
                    break
                stage = _coarse_stage(context, coarse_count, kernels, guess)
                if stage is not None and stage.failure is None:
                    guess = stage
                elif stage is not None and coarse_count >= _CONCLUSIVE and _is_stuck(stage):
                    return stage
    needs_guess = guess is not None and not guess.is_linear
    stage = solve_stage(context, collocation, kernels, guess if needs_guess else None, ranks)
    if stage.failure is not None and guess is not None and count < _CONCLUSIVE and _is_stuck(stage):
        # Too few points can satisfy the conditions with a field that is far from any solution.
        again = solve_stage(context, collocation, kernels, None, ranks)
        return stage if again.failure else again
    return stage


def _is_stuck(stage: DiscreteSolution) -> bool:
    """Whether it failed for more than a lack of steps."""
    recent = [step.step_length for step in stage.history[-3:]]
    return not stage.ran_out_of_steps or max(recent) < 0.1


def _coarse_stage(
    context: SolveContext, count: int, kernels: Kernels, guess: DiscreteSolution | None
) -> DiscreteSolution | None:
    coarse = as_coarse(context, 1e-6)
    if is_divided(context, kernels, placed := _above_floor(context, count, kernels)):
        try:
            share = shared_collocation(context, placed, kernels)[0]
        except ProblemError:
            return None
        return solve_stage(coarse, share, kernels, guess, context.ranks)
    if (collocation := coarse_collocation(context, count, kernels)) is None:
        return None
    if is_dense(coarse.aside(backend=None), kernels, len(collocation.points)):
        coarse = coarse.aside(backend=None)
    return solve_stage(coarse, collocation, kernels, guess)


def _coarse_counts(context: SolveContext, count: int, guess: DiscreteSolution | None) -> list[int]:
    ratio, coarsest = (
        max(8 if len(context.domain.axes) == 1 else 16, count**0.25),
        coarsest_count(context),
    )
    solved = coarsest if guess is None else guess.size
    counts = [int(each) for each in count / ratio ** np.arange(7.0, 0, -1) if each > 2 * solved]
    return [coarsest, *counts] if guess is None and count > 3 * coarsest else counts
