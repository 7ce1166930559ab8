"""Marches at ever finer tolerances, until the last two agree well enough.

Each is finer than the one before in space and in time, so their difference shows both errors, and
whatever the equations make of them later.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kfpde.geometry import Points
from kfpde.stepping.copies import copies_of
from kfpde.stepping.estimate import closed_fields, differences, gaps_in_totals
from kfpde.stepping.events import stretches
from kfpde.stepping.evolution import Evolution
from kfpde.stepping.first_state import first_state
from kfpde.stepping.march import March
from kfpde.stepping.plan import Plan
from kfpde.stepping.spacing import COARSE_POINTS, Limits, even_points, even_spacing


class Sizes(NamedTuple):
    """For one dimension of space.

    The first march's tolerance is `looseness` times the accuracy, and each later one's at least
    `ratio` times finer. A default solve goes on to `polish` while that costs next to nothing.
    The error is taken to go with at least the power `order` of the spacing.
    """

    first_points: int
    default_points: int
    most_points: int
    looseness: float
    ratio: float
    polish: float
    order: float


_SIZES = {
    0: Sizes(1, 1, 1, 0.01, 100.0, 1e-9, 0.0),
    1: Sizes(4000, 10_000, 50_000, 1.0, 10.0, 1e-6, 4.5),
    2: Sizes(4000, 25_000, 150_000, 3.5, 5.0, 1e-4, 3.5),
    3: Sizes(3000, 16_000, 60_000, 10.0, 4.0, 1e-3, 3.0),
}
_PILOT_TOLERANCE, _FINEST_TOLERANCE = 1e-2, 1e-13
# In units of work, a million of which take a few seconds: what is next to nothing, the budget of
# a default solve, and the most for any one march.
_TRIFLE, _DEFAULT_BUDGET, _MOST_WORK = 4e5, 8e6, 3e8
# The total of a field that nothing enters or leaves is kept to this share of the accuracy.
_KEPT = 0.1
# Without two marches there is no answer, so each of those may take this many budgets.
_OVERRUN = 4
# A march may have this many times the points of the one before.
_MORE_POINTS = 2.5

AT_CAP = "More would pass the cap on points. Raise `points`, or ask for less."
OVER_BUDGET = "More would pass the budget of a default solve. Pass accuracy= to go on."
NO_GAIN = (
    "Finer steps and points gain nothing more: the solution may have a jump, or multiply its "
    "errors too much. Ask for less, or solve for a shorter time."
)


class Request(NamedTuple):
    """`cap` is the most points of one instant. A default solve has a budget of work."""

    accuracy: float
    is_default: bool
    cap: int | None
    seed: int


class Marches(NamedTuple):
    """The error of the `best` is about `share` of its difference from the `rival`."""

    best: March
    rival: March
    share: float
    error: float
    obstacle: str | None = None
    by_field: np.ndarray | None = None


def refine(evolution: Evolution, request: Request, report: Callable[[str], None]) -> Marches:
    sizes, accuracy = _SIZES[evolution.dimension], request.accuracy
    cap = request.cap or (sizes.default_points if request.is_default else sizes.most_points)
    count = min(sizes.first_points / (3 if evolution.flows else 1), cap / _MORE_POINTS)
    pilot_plan = _plan(evolution, request, _PILOT_TOLERANCE, count)._replace(is_adaptive=False)
    points = None
    if evolution.dimension:
        points = even_points(evolution, pilot_plan.limits.widest, request.seed)
    timeline, done = stretches(evolution, points), list[March]()

    def march(plan: Plan) -> March:
        before = next(
            (each.variation for each in done[::-1] if each.stalled in (None, "budget")), None
        )
        label = f"march {len(done) + 1}, "
        done.append(March(evolution, plan, before, lambda text: report(label + text)).run(timeline))
        return done[-1]

    if evolution.dimension > 1 or (points is not None and _starts_flat(evolution, points)):
        march(pilot_plan._replace(budget=_DEFAULT_BUDGET / 4))
    tolerance = float(np.clip(sizes.looseness * accuracy, sizes.ratio * _FINEST_TOLERANCE, 2e-2))
    coarse, ratio = march(_plan(evolution, request, tolerance, count)), sizes.ratio
    found, closed, is_kept = list[Marches](), closed_fields(evolution), True
    while True:
        if coarse.stalled == "budget" or not coarse.steps:
            return found[-1] if found else Marches(coarse, coarse, np.inf, np.inf)
        count = min(_MORE_POINTS * max(count, coarse.trajectory.most_points), cap)
        plan = _plan(evolution, request, coarse.plan.tolerance / ratio, count)
        is_met = bool(found) and found[-1].error <= accuracy
        if found and (is_met or request.is_default):
            plan = plan._replace(budget=2 * _TRIFLE if is_met and is_kept else _DEFAULT_BUDGET)
        fine = march(plan)
        if fine.stalled:
            if found:
                is_spent = fine.stalled == "budget" and request.is_default
                return found[-1]._replace(obstacle=OVER_BUDGET if is_spent else NO_GAIN)
            if not fine.steps or _is_confirmed(done):
                return Marches(fine if fine.steps else coarse, coarse, 1.0, np.inf, NO_GAIN)
        elif not coarse.stalled:
            found.append(last := _compared(fine, coarse, found))
            if is_met and last.error > found[-2].error:
                return found[-2]
            is_met, spent = last.error <= accuracy, sum(each.work for each in done)
            aim = sizes.polish if is_met and request.is_default else accuracy
            ratio = float(np.clip(2 * last.error / aim, sizes.ratio, sizes.ratio**2))
            if is_met:
                drifts = last.share * gaps_in_totals(fine.trajectory, coarse.trajectory)[closed]
                is_kept = bool((drifts <= _KEPT * accuracy).all())
                ratio = ratio if is_kept else sizes.ratio
                room = _TRIFLE if is_kept else _DEFAULT_BUDGET
                if (is_kept and last.error <= aim) or spent + _expected_work(last, ratio) > room:
                    return last
            left = _DEFAULT_BUDGET - spent
            if request.is_default and _expected_work(last, ratio) > left:
                ratio = sizes.ratio
            if request.is_default and _expected_work(last, ratio) > left:
                return last._replace(obstacle=OVER_BUDGET)
            if count == cap and evolution.dimension and _is_crowded(fine, cap):
                obstacle = AT_CAP if request.cap else OVER_BUDGET if request.is_default else NO_GAIN
                return last._replace(obstacle=obstacle)
            if fine.plan.tolerance / ratio < _FINEST_TOLERANCE or _is_idle(found):
                return last._replace(obstacle=NO_GAIN)
        coarse = fine


def _starts_flat(evolution: Evolution, points: Points) -> bool:
    """Whether a field has no variation to measure its first errors against, without a pilot."""
    copies = copies_of(evolution, points)
    fields = first_state(evolution, copies.inside, copies.regions)[: len(evolution.names)]
    return not (np.ptp(fields, axis=1) > 0.01 * np.abs(fields).max()).all()


def _expected_work(marches: Marches, ratio: float) -> float:
    """Of a further march, with a tolerance that is so many times finer."""
    fine, coarse = marches.best, marches.rival
    power = np.log(ratio) / np.log(coarse.plan.tolerance / fine.plan.tolerance)
    return fine.work * max(fine.work / coarse.work, 2) ** power


def _plan(evolution: Evolution, request: Request, tolerance: float, count: float) -> Plan:
    """The widest spacing shrinks with the tolerance, so that a finer march is finer everywhere."""
    widest = 1.0
    if evolution.dimension:
        widest = even_spacing(evolution, COARSE_POINTS[evolution.dimension])
        widest *= (tolerance / _PILOT_TOLERANCE) ** (1 / (8 - evolution.dimension))
        widest = max(widest, even_spacing(evolution, count / 1.3))
    budget = _OVERRUN * _DEFAULT_BUDGET if request.is_default else _MOST_WORK
    return Plan(tolerance, Limits(widest, round(count)), True, budget, request.seed)


def _compared(fine: March, coarse: March, earlier: list[Marches]) -> Marches:
    """Assume that the error falls only with the root of the tolerance, to err on the safe side."""
    assert fine.variation is not None
    share = 1 / (np.sqrt(coarse.plan.tolerance / fine.plan.tolerance) - 1)
    if dimension := fine.evolution.dimension:
        gain = (coarse.plan.limits.widest / fine.plan.limits.widest) ** _SIZES[dimension].order
        share = max(share, 1 / max(gain - 1, 0.2))
    if fine.resolution.is_limited:
        share = max(share, 1.0)
    sizes = fine.completed(fine.variation.sizes[-1])
    gaps = differences(fine.trajectory, coarse.trajectory, fine.weights)
    gap = np.max(gaps := np.maximum(gaps - fine.rounding, 0) / (sizes + 1e-300))
    if earlier and dimension < 2 and gap:
        # Where marches are cheap, a slower fall that the last three show is believed.
        last = earlier[-1]
        fall = np.log(max(last.error / last.share / gap, 1))
        power = max(fall / np.log(last.rival.plan.tolerance / last.best.plan.tolerance), 0.2)
        share = max(share, 1 / ((coarse.plan.tolerance / fine.plan.tolerance) ** power - 1))
    # Marches whose steps are alike share their error in time, which only the steps themselves see.
    own = np.max(np.sqrt(fine.step_errors / fine.clock) / (sizes + 1e-300))
    share = max(share, own / gap) if gap else share
    return Marches(fine, coarse, float(share), float(share * gap), None, share * gaps)


def _is_confirmed(done: list[March]) -> bool:
    """Whether marches have stalled twice at one instant, or too often."""
    stalled = [each for each in done if each.stalled and each.plan.is_adaptive]
    if len(stalled) < 2:
        return done[-1].stalled == "budget"
    return len(stalled) > 2 or abs(stalled[-1].clock / stalled[-2].clock - 1) < 0.02


def _is_crowded(march: March, cap: int) -> bool:
    """Whether the next march could not be finer in space."""
    return march.resolution.is_limited or march.trajectory.most_points > cap / 1.3


def _is_idle(found: list[Marches]) -> bool:
    """Chaos keeps all marches apart until one is fine enough, so it gets more patience."""
    patience = 4 if found[-1].error > 0.02 else 2
    return len(found) > patience and found[-1].error > 0.5 * found[-1 - patience].error
