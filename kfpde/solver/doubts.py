"""What makes a converged solution less certain than it looks, in sentences for the user."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kfpde.geometry.checks import location
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.nonlinear.singularities import Survey
from kfpde.nonlinear.spots import adaptable
from kfpde.solver.estimate import FAINT, Estimate, has_drifted, is_suspect
from kfpde.solver.slabs import SlabSolutions, slabs_for_growth

# A solve whose estimated error is above this warns.
_UNRESOLVED = 0.02
# With slabs this many times too long for their growth, coarser solves may share the error.
_OVERLONG = 3.0


def doubts_about(
    context: SolveContext,
    course: SlabSolutions,
    error: Callable[[], Estimate],
    found: Survey,
    coarse: DiscreteSolution | None,
) -> list[str]:
    """`error` estimates the relative error. It is costly, and called only on suspicion."""
    with context.monitor.phase("checks", absorb=True):
        doubts = [undetermined(course), _thin_gap(context, course.stages[0])]
        singular = _uncovered(context, found, course.stages[0].kernels)
        if singular and is_suspect(context, course, FAINT):
            doubts.append(singular)
        else:
            doubts.append(_outgrown(context, course) or _unresolved(context, course, error, coarse))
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


def _thin_gap(context: SolveContext, stage: DiscreteSolution) -> str | None:
    if (gap := context.domain.thin_gap(stage.points, context.scales(stage.kernels))) is None:
        return None
    return (
        f"The boundary faces itself across a thin gap near {tuple(gap.round(6).tolist())}. "
        "The kernel ties the two sides together, so the solution may be wrong there. Use "
        "enough points to put three spacings across the gap."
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


def _unresolved(
    context: SolveContext,
    course: SlabSolutions,
    error: Callable[[], Estimate],
    coarse: DiscreteSolution | None,
) -> str | None:
    if context.settings.accuracy is not None:
        return None
    # Growth multiplies errors that leave no trace in the residual.
    is_doubtful = (
        context.growth or is_suspect(context, course) or has_drifted(context, course, coarse)
    )
    if not is_doubtful or not max(estimate := error()) > _UNRESOLVED:
        return None
    size = f"its relative error is about {estimate.relative:.0e}"
    if estimate.of_variation > 2 * estimate.relative or estimate.relative <= _UNRESOLVED:
        size = (
            f"its error is about {estimate.of_variation:.0e} of the field's variation, "
            f"though only {estimate.relative:.0e} of its size"
        )
    cause = "the problem may have no smooth solution."
    if context.formulation.has_data:
        cause = "the data leave that much unknown: see .std, and add observations."
    elif context.growth:
        cause = "its growing modes may multiply errors too much: solve for a shorter time."
    return (
        f"The solve converged, but the points do not resolve the solution: {size}. "
        f"Use more points, or pass accuracy=. If that does not help, {cause}"
    )
