"""From marches to a solution, with the sentences that its user should read."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.geometry import Box, Domain, Points, SpaceTime
from kfpde.geometry.checks import location
from kfpde.runtime.progress import Progress
from kfpde.solution.fields import Shape
from kfpde.solution.record import Parameters, Record
from kfpde.solution.solution import Solution
from kfpde.solution.stepped import SteppedFields
from kfpde.solution.trajectory import instants_of_a_step
from kfpde.stepping.evolution import as_marched
from kfpde.stepping.march import March
from kfpde.stepping.passes import Marches, Request

# A default solve warns if it misses its aim by more than the estimate's own caution.
_MISSED = 3.0
# A solution lists about so many of its points at most.
_LISTED_POINTS = 200_000
# A field that has grown by this factor when the steps give out has blown up.
_BLOWN_UP = 1e3
# The share of a closed flow that may go missing.
_LEAK = 3e-3


class Outcome(NamedTuple):
    """With a `failure`, the solution is what there is so far, if anything."""

    solution: Solution | None
    failure: str | None
    doubts: list[str]


def outcome_of(marches: Marches, request: Request, monitor: Progress) -> Outcome:
    best, failure, doubts = marches.best, None, []
    size = f"{best.steps:,} time steps"
    if best.evolution.dimension and best.steps:
        size += f" on up to {best.trajectory.most_points:,} points"
    if best.stalled:
        failure = _why_stalled(best)
    elif leak := _leak(marches):
        failure = leak
    elif not request.is_default and marches.error > request.accuracy:
        failure = (
            f"The accuracy of {request.accuracy:g} was not reached: the estimated error is "
            f"{marches.error:.1e}, after {size}. {_worst_field(marches)}{marches.obstacle}"
        )
    elif marches.error > _MISSED * request.accuracy:
        doubts.append(
            f"The steps do not resolve the solution to {request.accuracy:g}: its error is about "
            f"{marches.error:.1g} of its variation, after {size}. "
            f"{_worst_field(marches)}{marches.obstacle}"
        )
    if not best.steps:
        return Outcome(None, failure, doubts)
    doubts += _thin_gap(best)
    record = Record(failure is None, (), dict(monitor.phases), doubts, error=marches.error)
    return Outcome(_solution(marches, record), failure, doubts)


def _worst_field(marches: Marches) -> str:
    """A sentence, if the pressure is what misses the accuracy, far more than the rest."""
    evolution = marches.best.evolution
    if marches.by_field is None or not evolution.flows:
        return ""
    others = marches.by_field[evolution.is_controlled].max()
    if _MISSED * others > marches.error:
        return ""
    return (
        f"That error is in {evolution.names[marches.by_field.argmax()]}, a pressure, which may be "
        f"unbounded, as where a wall's speed jumps. The other fields are within {others:.1g}. "
    )


def _leak(marches: Marches) -> str | None:
    """The steps make up any error in the volume of a closed flow. A true one does not shrink."""
    fine, coarse = (each.leaks[0] / (each.leaks[1] + 1e-300) for each in marches[:2])
    if not (is_open := (fine > _LEAK) & (np.abs(fine - coarse) < 0.2 * fine)).any():
        return None
    return (
        f"What flows in cannot flow out: the boundary values break the constraint of "
        f"{marches.best.evolution.names[is_open.argmax()]}. Give the flow an outlet, or make "
        "inflow, outflow and sources add up."
    )


def _solution(marches: Marches, record: Record) -> Solution:
    best, evolution, error = marches.best, marches.best.evolution, marches.error
    domain = evolution.domain
    if best.stalled:
        whole = as_marched(evolution.formulation)
        assert whole is not None
        domain = whole.continued(
            sorted([evolution.origin, evolution.time(best.clock)]), None
        ).domain
    fields = SteppedFields(
        domain,
        dict.fromkeys(evolution.formulation.fields, Shape(0.0, None)),
        (),
        trajectory=best.trajectory,
        rival=marches.rival.trajectory,
        pieces=evolution.pieces,
        share=marches.share,
        direction=evolution.direction,
    )
    none = Parameters((), np.zeros(0), np.zeros(0, bool), np.zeros(0, bool))
    return Solution(
        fields, none, _points(best, domain), record, lambda: error, evolution.formulation.given
    )


def _points(march: March, domain: Domain) -> Points:
    """Each set of points at the stages of its steps, or at some of them if those are many."""
    segments, sets = march.trajectory.segments, []
    stages = instants_of_a_step(segments[0].values.shape[-1] - 1)[1:]
    total = sum(len(each.shares) * len(each.clocks) * len(stages) for each in segments)
    for segment, places in zip(segments, march.point_sets, strict=True):
        clocks = (segment.clocks[:-1, None] + np.diff(segment.clocks)[:, None] * stages).ravel()
        clocks[-1], stride = segment.clocks[-1], min(total // _LISTED_POINTS + 1, len(clocks) // 3)
        clocks = np.append([0.0] * (segment is segments[0]), clocks[::-stride][::-1])
        times = np.unique(np.clip(march.evolution.time(clocks), *domain.bounds[:, -1]))
        if places is None:
            assert isinstance(domain, Box)
            return domain._with_faces(np.append(times[:-1], domain.bounds[1])[:, None])
        assert isinstance(domain, SpaceTime)
        sets.append(domain._repeated(places, times))
    return sets[0].joined(*sets[1:])


def _why_stalled(march: March) -> str:
    evolution = march.evolution
    instant = evolution.instant(march.clock)
    kept = " The error's .solution holds the solution so far." * bool(march.steps)
    if march.stalled == "budget":
        return (
            f"The march reached only {instant} in {march.steps:,} time steps, the most that it may "
            f"take. Solve for a shorter time, or ask for less accuracy.{kept}"
        )
    if march.stalled == "constraints":
        return (
            f"No state meets the boundary conditions and the constraints at {instant}. Check that "
            f"they fix every field, or give a first guess with kf.Field(initial=...).{kept}"
        )
    if march.stalled == "roughening":
        return (
            f"The diffusion turns negative at {instant}, so the equation has no stable solution "
            f"from there on. Check the sign of its coefficient.{kept}"
        )
    if march.steps:
        first, last = march.trajectory.segments[0], march.trajectory.segments[-1]
        final = np.abs(last.values[:, -1, :, -1]).max(axis=1)
        earlier = np.abs(march.trajectory.segment_at(march.clock / 2).state(march.clock / 2))
        growth = final / (
            np.maximum(earlier.max(axis=1), np.abs(first.state(0.0)).max(axis=1)) + 1e-300
        )
        if growth.max() > _BLOWN_UP:
            field = int(growth.argmax())
            return (
                f"The solution blows up at {instant}, where {evolution.names[field]} reaches "
                f"{final[field]:.1e}. Solve for a shorter time, or check the equation.{kept}"
            )
    return (
        f"The time steps shrink to nothing at {instant}. The solution may become singular there, "
        f"or leave the range in which the equations are finite and can be solved.{kept}"
    )


def _thin_gap(march: March) -> list[str]:
    evolution, points = march.evolution, min(march.point_sets, key=lambda each: len(each or ()))
    if evolution.space is None or points is None or evolution.dimension < 2:
        return []
    if (gap := evolution.space.thin_gap(points, evolution.scales)) is None:
        return []
    return [
        f"The boundary faces itself across a thin gap near {location(gap)}. The points on its two "
        "sides are tied together, so the solution may be wrong there. Ask for a finer accuracy=."
    ]
