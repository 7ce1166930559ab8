"""Steps or slabs: what the user asks for, or else what suits the equations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from kfpde.adapt.goal import DEFAULT_ACCURACY
from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.nonlinear.context import SolveContext
from kfpde.stepping.evolution import Evolution, as_forwards, obstacle, runs_backwards
from kfpde.stepping.outcome import Outcome, outcome_of
from kfpde.stepping.passes import Request, refine
from kfpde.stepping.refusals import check_levels
from kfpde.stepping.sources import with_narrow_sources

# The statement is checked on so many points for each axis, and a cap must allow for a stencil.
_TRIAL_POINTS, _FEWEST_POINTS = 7, (1, 50, 400, 1500)


def solve_in_time(
    context: SolveContext, points: int | Points | None, time: Any, in_slabs: Callable[[], Outcome]
) -> Outcome:
    """`in_slabs` solves with time as one more axis, and serves any problem that is no evolution."""
    if not (time is None or (isinstance(time, str) and time in ("steps", "slabs"))):
        raise ProblemError(f'time is {time!r}. Give "steps" or "slabs", or leave it to the solver.')
    formulation, settings = context.formulation, context.settings
    is_backwards = runs_backwards(formulation)
    if time == "slabs" and is_backwards:
        raise ProblemError('A condition on "final" needs time steps. Leave out time="slabs".')
    if time == "steps" or is_backwards:
        if reason := obstacle(formulation) or _unsuited_argument(context, points):
            remedy = 'Leave out time="steps".'
            if is_backwards:
                remedy = (
                    'A condition on "final" needs steps: change that, or reverse time yourself.'
                )
            raise ProblemError(f"The problem cannot be solved by time steps: {reason}. {remedy}")
        return _by_steps(context, points)
    # Whoever sets the points or the Gauss–Newton loop means those of a solve in slabs.
    is_tuned = points is not None or settings.tolerance is not None
    if time or is_tuned or _unsuited_argument(context, points) or obstacle(formulation):
        return in_slabs()
    if _has_hidden_rate(Evolution(formulation)):
        return in_slabs()
    outcome = _by_steps(context, None)
    return in_slabs() if outcome.solution is None else outcome


def _has_hidden_rate(evolution: Evolution) -> bool:
    """Whether a field that is not marched is given by the rate of one that is."""
    return any(
        evolution.split(read)[1] and not evolution.time_orders[evolution.names[field]]
        for (rule, j), field in evolution.governed.items()
        for read in rule.residual.reads[j]
    )


def _unsuited_argument(context: SolveContext, points: int | Points | None) -> str | None:
    if isinstance(points, Points):
        return "steps place their own points, so `points` can only be a count"
    if context.settings.backend is not None or context.settings.learn:
        return "backend= and learn= are for slabs"
    return None


def _by_steps(context: SolveContext, points: int | Points | None) -> Outcome:
    assert not isinstance(points, Points)
    evolution, accuracy = (
        Evolution(with_narrow_sources(context.formulation)),
        context.settings.accuracy,
    )
    cap = points if evolution.dimension else None
    if cap is not None and cap < (fewest := _FEWEST_POINTS[evolution.dimension]):
        raise ProblemError(
            f"With time steps, points is the most of one instant, and {cap} are too few. Give "
            f"{fewest} or more, or leave it out."
        )
    with context.monitor.phase("equations"):
        trial = context.domain.sample(max(_TRIAL_POINTS ** len(context.domain.axes), 100), "grid")
        as_forwards(context.formulation).collocate(trial)
    check_levels(evolution)
    request = Request(accuracy or DEFAULT_ACCURACY, accuracy is None, cap, context.settings.seed)
    with context.monitor.phase("time steps"):
        marches = refine(evolution, request, context.monitor.update)
    return outcome_of(marches, request, context.monitor)
