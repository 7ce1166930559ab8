"""A Vecchia factor with a block for each point, which holds on points of any grading.

A high degree makes each conditional costly, so there a few nearby points share a block.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.factor.blockwise import BlockFactor
from kfpde.factor.conditional import ROUNDING_NUGGET
from kfpde.factor.ordering import maximin_order
from kfpde.factor.parents import nearest
from kfpde.factor.pattern import Pattern
from kfpde.factor.prior import describe_prior
from kfpde.factor.splitting import compact_groups, group_centers
from kfpde.kernels.covariance import RadialCovariance
from kfpde.kernels.functionals import Functionals, ranges
from kfpde.kernels.kdtree import KDTree

# Each search looks among this many times the points of the search before.
_PREFIX_GROWTH = 1.3
# Points at half the widest spacing wait until the lengths are this share of the domain.
_HELD = 0.15


class Hierarchy(NamedTuple):
    """Points from coarse to fine.

    By point, `lengths` is the distance to the earlier ones, and `radii` the reach of its parents.
    """

    pattern: Pattern
    lengths: np.ndarray
    radii: np.ndarray


class Root(NamedTuple):
    """Uᵀ of Θ⁻¹ = U Uᵀ. Row i is the innovation of the functional `functional[i]`."""

    matrix: sp.csr_array
    functional: np.ndarray


def hierarchy(
    embedded: np.ndarray, spacing: np.ndarray, neighbors: int, block_size: int = 1
) -> Hierarchy:
    """The maximin order, in which each block has its nearest earlier points as parents."""
    order, ordered_lengths = _graded_order(embedded, spacing)
    count, lengths = len(order), np.empty(len(order))
    lengths[order] = np.minimum(ordered_lengths, ordered_lengths[min(1, count - 1)])
    bounds, neighbors = np.arange(count + 1), min(neighbors, count)
    if block_size > 1 and count > neighbors:
        order, bounds = _in_blocks(embedded, order, lengths[order], neighbors, block_size)
    return _with_parents(embedded, order, bounds, lengths, neighbors)


def point_by_point(embedded: np.ndarray, blocked: Hierarchy, neighbors: int) -> Hierarchy:
    """The same order, with a block for each point. The rows of the two factors may be mixed."""
    order, count = blocked.pattern.order, len(embedded)
    bounds, neighbors = np.arange(count + 1), min(neighbors, count)
    return _with_parents(embedded, order, bounds, blocked.lengths, neighbors)


def _with_parents(
    embedded: np.ndarray, order: np.ndarray, bounds: np.ndarray, lengths: np.ndarray, count: int
) -> Hierarchy:
    centers, radii = group_centers(embedded, order, bounds), np.empty(len(order))
    parents, reach = _nearest_earlier(embedded[order], centers, bounds[:-1], count)
    is_earlier, radii[order] = parents < bounds[:-1, None], np.repeat(reach, np.diff(bounds))
    pattern = Pattern(
        order=order,
        bounds=bounds,
        parents=parents[is_earlier],
        parent_bounds=np.concatenate([[0], np.cumsum(is_earlier.sum(axis=1))]),
        tiles=np.array([0, len(centers)]),
        neighbors=0,
    )
    return Hierarchy(pattern, lengths, radii)


def among_all(near: np.ndarray) -> Pattern:
    """Each point given the others in its row, early or late. That is a test, and no prior."""
    count, width = near.shape
    bounds, parents = np.arange(count + 1), np.sort(near).ravel().astype(np.int32)
    return Pattern(bounds[:-1], bounds, parents, width * bounds, np.array([0, count]), 0)


def _in_blocks(
    embedded: np.ndarray, order: np.ndarray, lengths: np.ndarray, single: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """After the first `single` points, each doubling of the density is cut into compact blocks."""
    dimension, finer = embedded.shape[1], np.minimum.accumulate(lengths[single:])
    doublings = np.floor(dimension * np.log2(finer[0] / finer) + 1e-6)
    starts = np.flatnonzero(np.diff(doublings, prepend=-1))
    orders, sizes = [order[:single]], [np.ones(single, int)]
    for members, length in zip(np.split(order[single:], starts[1:]), finer[starts], strict=True):
        X = embedded[members]
        index, bounds = compact_groups(X, size, 2 * length * size ** (1 / dimension))
        # Far apart first, so that the later blocks have parents on all sides.
        sequence = maximin_order(group_centers(X, index, bounds))[0]
        sizes.append(np.diff(bounds)[sequence])
        orders.append(members[index[ranges(bounds[sequence], sizes[-1])]])
    return np.concatenate(orders), np.append(0, np.cumsum(np.concatenate(sizes)))


def _graded_order(embedded: np.ndarray, spacing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maximin order, with closely spaced points held back until its lengths near their own.

    Points crowd where the solution is singular. An early point there would pass its huge
    derivatives on to the predictions of points far away.
    """
    shares, waiting = spacing / spacing.max(), np.ones(len(spacing), bool)
    length, share, orders, lengths = _HELD * np.ptp(embedded, axis=0).max(), 0.5, [], []
    while waiting.any():
        ready = np.flatnonzero(waiting & (shares >= share))
        given = embedded[~waiting] if not waiting.all() else None
        order, found = maximin_order(embedded[ready], given)
        is_taken = (found >= length) | (share <= shares.min())
        orders.append(ready[order[is_taken]])
        lengths.append(found[is_taken])
        waiting[orders[-1]], length, share = False, length / 2, share / 2
    return np.concatenate(orders), np.concatenate(lengths)


def _nearest_earlier(
    points: np.ndarray, centers: np.ndarray, firsts: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """A sorted row of the points before each block's first, and its distance from the farthest.

    The first `count` points all list each other.
    """
    parents = np.tile(np.arange(count, dtype=np.int32), (len(centers), 1))
    reach, start = np.zeros(len(centers)), count + 1
    while start < len(centers):
        stop = max(int(np.searchsorted(firsts, _PREFIX_GROWTH * firsts[start], "right")), start + 1)
        tree, tried = KDTree(points[: firsts[stop - 1] + 1]), 3 * count // 2 + 2
        waiting = np.arange(start, stop)
        while len(waiting):
            distances, near = nearest(tree, centers[waiting], tried)
            is_earlier = near < firsts[waiting, None]
            ranks = np.cumsum(is_earlier, axis=1)
            is_done = ranks[:, -1] >= count
            chosen = is_earlier & (ranks <= count) & is_done[:, None]
            parents[waiting[is_done]] = np.sort(near[chosen].reshape(-1, count))
            reach[waiting[is_done]] = distances[chosen][count - 1 :: count]
            waiting, tried = waiting[~is_done], 2 * tried
        start = stop
    reach[: count + 1] = reach.max() or 1.0
    return parents, reach


def pointwise_root(
    covariance: RadialCovariance, functionals: Functionals, pattern: Pattern, flat_points: int
) -> Root:
    """The first `flat_points` of the order have no rows, which leaves their prior flat."""
    prior = describe_prior([covariance.radial], [functionals.operators], ROUNDING_NUGGET, True)
    points, owner, weights = functionals.points, functionals.owner, [functionals.weights]
    factor = BlockFactor(prior, pattern, points, owner, weights, precision=True, dtype=np.float64)
    first = factor.blocks.rows[flat_points]
    ordered = factor.transposed_root()[first:]
    columns = factor.order.astype(np.int32)[ordered.indices]
    matrix = sp.csr_array((ordered.data, columns, ordered.indptr), shape=ordered.shape)
    return Root(matrix, factor.order[first:])
