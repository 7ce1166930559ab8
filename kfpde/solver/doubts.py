"""What makes a converged solution less certain than it looks, in sentences for the user."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kfpde.geometry.checks import location
from kfpde.solver.estimate import FAINT, Estimate, has_drifted, is_suspect
from kfpde.solver.run import Kernels, Run
from kfpde.solver.singularities import Survey
from kfpde.solver.slabs import Course, slabs_for_growth
from kfpde.solver.spots import adaptable
from kfpde.solver.stage import Stage

# A solve whose estimated error is above this warns.
_UNRESOLVED = 0.02
# With slabs this many times too long for their growth, coarser solves may share the error.
_OVERLONG = 3.0


def doubts_about(
    run: Run, course: Course, error: Callable[[], Estimate], found: Survey, coarse: Stage | None
) -> list[str]:
    """`error` estimates the relative error. It is costly, and called only on suspicion."""
    with run.monitor.phase("checks", absorb=True):
        doubts = [undetermined(course), _thin_gap(run, course.stages[0])]
        singular = _uncovered(run, found, course.stages[0].kernels)
        if singular and is_suspect(run, course, FAINT):
            doubts.append(singular)
        else:
            doubts.append(_outgrown(run, course) or _unresolved(run, course, error, coarse))
    return [doubt for doubt in doubts if doubt]


def undetermined(course: Course) -> str | None:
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


def _thin_gap(run: Run, stage: Stage) -> str | None:
    if (gap := run.domain.thin_gap(stage.points, run.scales(stage.kernels))) is None:
        return None
    return (
        f"The boundary faces itself across a thin gap near {tuple(gap.round(6).tolist())}. "
        "The kernel ties the two sides together, so the solution may be wrong there. Use "
        "enough points to put three spacings across the gap."
    )


def _uncovered(run: Run, found: Survey, kernels: Kernels) -> str | None:
    """A warning about the first singular place that the kernels do not allow for."""
    places = found.others
    if not all(kernel.spots for kernel in kernels.values()):
        places = places + [corner.place for corner in found.singular]
    if not places:
        return None
    remedy = "Round the corner, or check the result against a known one."
    if len(adaptable(run, kernels)) < len(kernels) and not found.others:
        remedy = "Leave the kernel to the solver, which then allows for the corner."
    return (
        f"The solution may be singular near {location(places[0][: len(run.domain.space_axes)])}, "
        "where the boundary turns inwards or its condition changes. That can spoil it everywhere, "
        f"by more than the error estimate shows and however many points there are. {remedy}"
    )


def _outgrown(run: Run, course: Course) -> str | None:
    if slabs_for_growth(run) <= _OVERLONG * len(course.stages):
        return None
    return (
        f"Disturbances grow by a factor of e in a time of {1 / run.growth:.2g}, and the points are "
        "too few to follow that. The solution may have lost a growing mode, whatever its error "
        "estimate. Give a larger count of points, or a shorter time."
    )


def _unresolved(
    run: Run, course: Course, error: Callable[[], Estimate], coarse: Stage | None
) -> str | None:
    if run.settings.accuracy is not None:
        return None
    # Growth multiplies errors that leave no trace in the residual.
    is_doubtful = run.growth or is_suspect(run, course) or has_drifted(run, course, coarse)
    if not is_doubtful or not max(estimate := error()) > _UNRESOLVED:
        return None
    size = f"its relative error is about {estimate.relative:.0e}"
    if estimate.of_variation > 2 * estimate.relative or estimate.relative <= _UNRESOLVED:
        size = (
            f"its error is about {estimate.of_variation:.0e} of the field's variation, "
            f"though only {estimate.relative:.0e} of its size"
        )
    cause = "the problem may have no smooth solution."
    if run.formulation.has_data:
        cause = "the data leave that much unknown: see .std, and add observations."
    elif run.growth:
        cause = "its growing modes may multiply errors too much: solve for a shorter time."
    return (
        f"The solve converged, but the points do not resolve the solution: {size}. "
        f"Use more points, or pass accuracy=. If that does not help, {cause}"
    )
