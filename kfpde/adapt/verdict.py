"""What makes a converged solution less certain than it looks, in sentences for the user."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kfpde.adapt.estimate import FAINT, Estimate, left_by_data
from kfpde.adapt.goal import MISSED, UNRESOLVED, Goal
from kfpde.adapt.imbalance import SUSPECT_IMBALANCE
from kfpde.adapt.levels import Level
from kfpde.geometry.checks import location
from kfpde.geometry.regions import regions_of
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.nonlinear.gauss_newton import rms
from kfpde.nonlinear.residual_indicator import SUSPECT, residuals_at, variation
from kfpde.nonlinear.singularities import Survey
from kfpde.nonlinear.slab_solutions import SlabSolutions, slabs_for_growth
from kfpde.nonlinear.spots import adaptable
from kfpde.solution.joined import joined

# What noisy data leave unknown is known well, and warns only from the error that is promised.
_PROMISED = 0.03
# A forecast below this clears a solve, which then needs no finer one to check it.
_CLEARED = 1e-3
# On fewer points than this, the forecast costs little.
_SMALL = 2500
# With slabs this many times too long for their growth, coarser solves may share the error.
_OVERLONG = 3.0
# The error that the difference from a coarse solve must suggest, at second order, to be suspect.
_DRIFT = 0.02


def warnings_about(
    goal: Goal,
    level: Level,
    estimate: Callable[[], Estimate],
    forecast: Callable[[], Estimate],
    obstacle: str | None,
    found: Survey | None,
    coarse: DiscreteSolution | None,
) -> list[str]:
    """`found` and `coarse` are the corners and the first guess of a solve under Matérn kernels."""
    context, course = level.plan.context, level.course
    with context.monitor.phase("checks", absorb=True):
        doubts = [undetermined(course), *_contradicted(level, estimate)]
        doubts.append(_thin_layer(context, course.stages[0]))
        doubts.append(_thin_gap(context, course.stages[0]))
        if level.structure is None and found is not None:
            doubts.append(_outgrown(context, course))
            singular = _uncovered(context, found, course.stages[0].kernels)
            if singular and _is_suspect(context, course, FAINT):
                return [doubt for doubt in [*doubts, singular] if doubt]
        if goal.is_default and obstacle and goal.accuracy:
            doubts.append(_missed(goal, level, estimate(), obstacle))
        elif goal.accuracy is None and (level.structure or _is_doubtful(level, coarse)):
            if forecast().relative > _CLEARED:
                doubts.append(_unresolved(context, estimate()))
        elif level.structure and context.formulation.has_data:
            doubts.append(_uncertain(estimate()))
        elif goal.accuracy is None and context.formulation.has_data:
            doubts.append(_uncertain(left_by_data(level)))
    return [doubt for doubt in doubts if doubt]


def undetermined(course: SlabSolutions) -> str | None:
    stage = course.stages[-1]
    names = np.array(stage.parameters.names)[~stage.parameters.determined].tolist()
    if not names or not stage.history:
        return None
    which, they = ", ".join(names), "them" if len(names) > 1 else "it"
    return (
        f"The data do not determine {which}: other values fit as well, or only a combination "
        f"matters. Add observations that depend on {they}, fix a value, "
        "or give a prior with kf.Parameter(..., std=...)."
    )


def _contradicted(level: Level, estimate: Callable[[], Estimate]) -> list[str]:
    """Fields that do not bend to the data miss precise ones by their own error, too."""
    stage = level.course.stages[-1]
    if not stage.contradictions:
        return []
    own = 0.0 if stage.fit.backend.heeds_data else MISSED * estimate().from_points
    return [each.message for each in stage.contradictions if each.share > own]


def _thin_gap(context: SolveContext, stage: DiscreteSolution) -> str | None:
    domain, scales = context.domain, context.scales(stage.kernels)
    # Unequal scales flatten a round hole, which does not make it a gap.
    points, first = stage.with_whole_boundary(), stage.ranks.first
    if (gap := first(domain.thin_gap(points, scales))) is None:
        return None
    if not domain.time_axis and first(domain.thin_gap(points, np.ones(len(scales)))) is None:
        return None
    return (
        f"The boundary faces itself across a thin gap near {tuple(gap.round(6).tolist())}. "
        "The kernel ties the two sides together, so the solution may be wrong there. Use "
        "enough points to put three spacings across the gap."
    )


def _thin_layer(context: SolveContext, stage: DiscreteSolution) -> str | None:
    regions = regions_of(context.domain)
    if not regions or not (
        found := regions.thin_layer(stage.points, context.scales(stage.kernels))
    ):
        return None
    return (
        f"The region {found[0]!r} lies on both sides of a thin layer near {location(found[1])}. "
        "Its prior ties the two sides together, so the solution may be wrong. Make each side a "
        "region of its own, or replace the layer by a kf.Interface between them."
    )


def _uncovered(context: SolveContext, found: Survey, kernels: Kernels) -> str | None:
    """A warning about the first singular place that the kernels do not allow for."""
    places = found.others
    if not all(kernel.spots for kernel in kernels.values()):
        places = places + [corner.place for corner in found.singular]
    if not places:
        return None
    place = places[0][: len(context.domain.space_axes)]
    remedy = "Round the corner, or check the result against a known one."
    if len(adaptable(context, kernels)) < len(kernels) and not found.others:
        remedy = "Leave the kernel to the solver, which then allows for the corner."
    return (
        f"The solution may be singular near {location(place)}, "
        "where the boundary turns inwards or its condition changes. That can spoil it everywhere, "
        f"by more than the error estimate shows and however many points there are. {remedy}"
    )


def _outgrown(context: SolveContext, course: SlabSolutions) -> str | None:
    if slabs_for_growth(context) <= _OVERLONG * len(course.stages):
        return None
    return (
        f"Disturbances grow by a factor of e in a time of {1 / context.growth:.2g}, and the "
        "points are too few to follow that. The solution may have lost a growing mode, whatever "
        "its error estimate. Give a larger count of points, or a shorter time."
    )


def _is_suspect(context: SolveContext, course: SlabSolutions, bar: float) -> bool:
    """Whether the residual between the points is large, in the first slab or in the last."""
    ends = course.stages[:: max(1, len(course.stages) - 1)]
    residuals = (residuals_at(context, s, s.probes(context, 400), offsets=False) for s in ends)
    return any(each.relative > bar / len(course.stages) for each in residuals)


def _has_drifted(context: SolveContext, course: SlabSolutions, coarse: DiscreteSolution) -> bool:
    """Whether the solution is far from a coarse one. Growing modes hide behind a small residual."""
    if course.size > _DRIFT ** (-len(context.extents) / 2) * coarse.size:
        return False
    X, value = context.domain.sample_inside(300), (0,) * len(context.extents)
    both = [joined(each.fields(context)) for each in (course, SlabSolutions([coarse], []))]
    values = (np.array([each.values(name, value, X) for each in both]) for name in both[0].shapes)
    pairs = (each[:, ~np.isnan(each[0])] for each in values)
    gain = max(course.size / coarse.size, 1) ** (2 / len(context.extents))
    return any(rms(a - b) > _DRIFT * gain * variation(a) for a, b in pairs if len(a))


def _is_doubtful(level: Level, coarse: DiscreteSolution | None) -> bool:
    """Whether the estimate is worth its coarser solves. Growth leaves no trace in the residual."""
    context, course = level.plan.context, level.course
    # Near a resonance a small residual hides a large error. A cache asks for speed instead.
    is_small, has_data = level.size < _SMALL, context.formulation.has_data
    if is_small and not has_data and context.store is None:
        return True
    if context.growth or _is_suspect(context, course, SUSPECT):
        return True
    if is_small and has_data and left_by_data(level).relative > _PROMISED:
        return True
    if level.unseen.error > UNRESOLVED or level.imbalance > SUSPECT_IMBALANCE:
        return True
    return not (coarse is None or context.formulation.has_data) and _has_drifted(
        context, course, coarse
    )


def described(estimate: Estimate) -> str:
    """How large the error is, where it is largest, and what shows it."""
    if estimate.relative == np.inf:
        return "its error is unknown, since no solve on fewer points converged."
    size = f"its error is about {estimate.relative:.1g} of its variation"
    if estimate.relative > 0.7:
        size = "its error may be as large as its variation"
    if estimate.cause or estimate.where is None:
        return f"{size}. {estimate.cause}".strip()
    X, errors = estimate.where
    shares = np.max([each / (rms(each) + 1e-300) for each in errors.values()], axis=0)
    return f"{size}, and largest near {location(np.round(X[shares.argmax()], _digits(X)))}."


def _digits(X: np.ndarray) -> int:
    """Decimals for a hundredth of the narrowest side."""
    return int(2 - np.floor(np.log10(np.ptp(X, axis=0).min())))


def _missed(goal: Goal, level: Level, estimate: Estimate, remedy: str) -> str | None:
    if estimate.from_points <= goal.limit:
        return _uncertain(estimate)
    return (
        f"The {level.size:,} points do not resolve the solution to {goal.accuracy:g}: "
        f"{described(estimate)} {remedy}"
    )


def _uncertain(estimate: Estimate) -> str | None:
    if estimate.relative <= max(_PROMISED, 1.1 * estimate.from_points):
        return None
    where = f" in {estimate.field}" if estimate.field else ""
    return (
        f"The data leave the solution uncertain{where}: {described(estimate)} See .std, and add "
        "observations where it is large."
    )


def second_thoughts(goal: Goal, level: Level, estimate: Estimate) -> str | None:
    """About a solve that passed without its estimate, once that is asked for."""
    if goal.accuracy is None:
        return _unresolved(level.plan.context, estimate)
    return _missed(goal, level, estimate, "Pass a smaller accuracy=.")


def _unresolved(context: SolveContext, estimate: Estimate) -> str | None:
    if estimate.from_points <= max(UNRESOLVED, estimate.relative / 3):
        return _uncertain(estimate)
    cause = "the problem may have no smooth solution."
    if context.formulation.has_data:
        cause = "the data leave that much unknown: see .std, and add observations."
    elif context.growth:
        cause = "its growing modes may multiply errors too much: solve for a shorter time."
    return (
        f"The solve converged, but the points do not resolve the solution: {described(estimate)} "
        f"Use more points, or pass accuracy=. If that does not help, {cause}"
    )
