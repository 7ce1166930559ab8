"""Spots: the weights on a kernel that let its field be singular at a corner."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from kfpde.geometry import Points
from kfpde.geometry.checks import location
from kfpde.kernels.covariance import radial
from kfpde.kernels.distortion import Spot
from kfpde.kernels.ranks import ALONE, Ranks
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.default_kernels import is_matern
from kfpde.nonlinear.singularities import Corner, normal_to
from kfpde.nonlinear.spacing import Spacing

# A spot's weight reaches this share of the domain, or as far as the next spot.
_REACH = 0.4


def spots_of(kernels: Kernels) -> tuple[Spot, ...]:
    """The kernels that have any spots all have the same."""
    return max((kernel.spots for kernel in kernels.values()), key=len)


def adaptable(context: SolveContext, kernels: Kernels) -> list[str]:
    """The fields whose kernels the solver may make non-stationary."""
    fields, is_free = context.formulation.fields, context.settings.accuracy is not None
    return [n for n, k in kernels.items() if is_matern(k) and (is_free or fields[n].kernel is None)]


def with_spots(context: SolveContext, kernels: Kernels, corners: Sequence[Corner]) -> Kernels:
    """The kernels with a spot at each corner. Each solve sets the cores to suit its points."""
    names, space = adaptable(context, kernels), len(context.domain.space_axes)
    if not corners or not names or context.formulation.periodic:
        return kernels
    kernels = dict(kernels)
    # A singularity has no direction, and it misleads whatever learns one.
    for name in names if space == 2 else []:
        if context.formulation.fields[name].kernel is None:
            x, y, *later = kernels[name].scales
            side = float(f"{np.sqrt(x * y):.3g}")
            kernels[name] = dataclasses.replace(radial(kernels[name]), scales=(side, side, *later))
    scales = context.scales(kernels)
    places, spots = np.array([corner.place for corner in corners]), []
    widest = _REACH * (context.extents / scales)[:space].max()
    for place, along, _ in corners:
        frame = normal_to(along / scales) / scales
        gaps = np.linalg.norm((places - place) @ frame.T, axis=1)
        frame /= gaps[gaps > 1e-6 * widest].min(initial=widest)
        spots.append(Spot(tuple(place.tolist()), tuple(map(tuple, frame.tolist())), 1.0, 2.0))
    more = f" and {len(spots) - 1} more" if len(spots) > 1 else ""
    context.notes["spots"] = (
        f"The prior allows for a singularity at the corner {location(places[0, :space])}{more}."
    )
    return {
        name: dataclasses.replace(radial(kernel), spots=tuple(spots)) if name in names else kernel
        for name, kernel in kernels.items()
    }


def focused(
    context: SolveContext, kernels: Kernels, points: Points, ranks: Ranks = ALONE
) -> Kernels:
    """The kernels, with each spot's core as wide as the spacing of these points there.

    A wider core leaves the singularity its cost. A narrower one, or a higher power, would admit
    unbounded solutions of the equation, which the points are too far away to rule out.
    """
    if not (spots := spots_of(kernels)):
        return kernels
    X, scales = points.coordinates, context.scales(kernels)
    spacing = Spacing(X, scales)

    def step_at(some: np.ndarray) -> float:
        count = 2 * X.shape[1] + 2
        distances = np.sort(np.hstack(ranks.gather(spacing.neighbors(some, count)[0])))
        return float(np.median(distances[:, :count][:, -1])) / 2**0.5

    usual = step_at(context.domain.sample_inside(100))

    def fitted(spot: Spot) -> Spot:
        distances = spot.distances(X)
        step = step_at(ranks.joined(X[distances <= ranks.min(distances.min()) + 1e-6]))
        grading = float(np.clip(np.log(usual / step) / np.log(8), 0, 1))
        core = (0.7 + 0.3 * grading) * step * float(np.linalg.norm(spot.frame[0] * scales))
        return spot._replace(core=min(float(f"{core:.3g}"), 1.0), power=round(2 + grading / 2, 1))

    spots = tuple(map(fitted, spots))
    return {
        name: dataclasses.replace(radial(kernel), spots=spots) if kernel.spots else kernel
        for name, kernel in kernels.items()
    }
