"""The rounding floor: how close points can be before double precision cannot tell them apart.

What a point adds to its neighbours is about (spacing · √(2ν) / scale)^ν of the field's size.
"""

from __future__ import annotations

import math

import numpy as np

from kfpde.factor.divided_order import shared_order
from kfpde.factor.halo import Territories
from kfpde.factor.lattice import find_lattice
from kfpde.factor.ordering import maximin_order
from kfpde.factor.parents import nearest
from kfpde.factor.prior import SMOOTHEST_MAGNIFIED
from kfpde.geometry import Points
from kfpde.kernels.covariance import Covariance
from kfpde.kernels.kdtree import KDTree
from kfpde.kernels.ranks import ALONE, Ranks
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.default_kernels import is_matern, smoothness_of

# Blocks that are not magnified lose digits to their nugget sooner, except on a line.
_FLOOR, _PLAIN_FLOOR = 1e-10, 2e-8
# Points closer than this share of the least spacing are the same point.
_COINCIDENT = 1e-9


def least_spacing(covariance: Covariance, margin: float = 1.0) -> float:
    """In the kernel's scales. Zero for kernels that only the dense back end takes."""
    if not is_matern(covariance):
        return 0.0
    nu = smoothness_of(covariance) + 0.5
    is_plain = nu > SMOOTHEST_MAGNIFIED + 1 and len(covariance.scales) > 1
    floor = margin * (_PLAIN_FLOOR if is_plain else _FLOOR)
    # A very smooth kernel is limited by its nugget rather than by its points.
    return min(floor ** (1 / nu) / math.sqrt(2 * nu), 0.02)


def most_points(context: SolveContext, kernels: Kernels) -> float:
    """How many evenly spaced points stay above the floor."""
    scales, whole = context.scales(kernels), _of_all_axes(kernels)
    step = max(least_spacing(k) * np.min(k.scales / scales) for k in whole)
    return (
        context.domain.fill * float(np.prod(context.extents / scales / step + 1))
        if step
        else math.inf
    )


def thinned(
    context: SolveContext,
    points: Points,
    kernels: Kernels,
    count: int | None = None,
    ranks: Ranks = ALONE,
) -> Points:
    """The points less those below the floor. Every condition keeps at least one of its own.

    With a count, the most widely spread of them are kept instead, however close they are. With
    `ranks`, each has the whole boundary and a share of the interior.
    """
    if count is not None and len(points) <= count:
        return points
    fixed = context.formulation.fixed_points
    for covariance in {(k.scales, least_spacing(k)): k for k in _of_all_axes(kernels)}.values():
        # The margin spares points that were spaced for the floor itself.
        least, origin = 0.6 * least_spacing(covariance), context.domain.bounds[0]
        X, anchors = covariance.embed(points.coordinates, origin), covariance.embed(fixed, origin)
        if ranks.sum(len(X)) < 2 or not least:
            continue
        # On a lattice that is plain to see, and spares a search that is slow on many points.
        lattice = None if len(anchors) else find_lattice(X, ranks)
        if lattice and lattice.steps.min() > 1.01 * least and ranks.all(lattice.is_node.all()):
            continue
        contacts = np.bincount(points.contacts.index, minlength=len(X))
        inside = np.flatnonzero(contacts == 0)
        every = np.vstack([X, anchors, Territories(X[inside], ranks).halo(X[inside], least)])
        gaps = nearest(KDTree(every), every, 2)[0][:, -1]
        if ranks.all(((gaps >= least) | (gaps < _COINCIDENT * least)).all()):
            continue
        keep = np.zeros(len(X), bool)
        for stage in map(np.flatnonzero, (contacts > 1, contacts == 1)):
            order, lengths = maximin_order(X[stage], X[keep])
            # Coincident points of the boundary stay, to be merged with their conditions.
            keep[stage[order]] = (lengths >= least) | (lengths < _COINCIDENT * least)
        given = np.vstack([X[keep], anchors])
        if count is None:
            keep[inside], crowded = True, inside[gaps[inside] < least]
            order, lengths = shared_order(X[crowded], given, ranks)
            keep[crowded[order]] = lengths >= least
        else:
            keep[inside[maximin_order(X[inside], given)[0][: max(count - keep.sum(), 0)]]] = True
        for selection in context.formulation.selections(points):
            keep[selection[:1]] |= not keep[selection].any()
        points = points.select(keep)
    return points


def _of_all_axes(kernels: Kernels) -> list[Covariance]:
    return [each for each in kernels.values() if not each.constant_along]
