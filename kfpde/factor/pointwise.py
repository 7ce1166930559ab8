"""A Vecchia factor with a block for each point, which holds on points of any grading."""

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
from kfpde.kernels.covariance import RadialCovariance
from kfpde.kernels.functionals import Functionals
from kfpde.kernels.kdtree import KDTree

# Each search looks among this many times the points of the search before.
_PREFIX_GROWTH = 1.3
# Points at half the widest spacing wait until the lengths are this share of the domain.
_HELD = 0.15


class Hierarchy(NamedTuple):
    """Points from coarse to fine. `lengths`, by point, is each one's distance to the earlier."""

    pattern: Pattern
    lengths: np.ndarray


class Root(NamedTuple):
    """Uᵀ of Θ⁻¹ = U Uᵀ. Row i is the innovation of the functional `functional[i]`."""

    matrix: sp.csr_array
    functional: np.ndarray


def hierarchy(embedded: np.ndarray, spacing: np.ndarray, neighbors: int) -> Hierarchy:
    """The maximin order, in which each point has its nearest earlier ones as parents."""
    order, ordered_lengths = _graded_order(embedded, spacing)
    count, lengths = len(order), np.empty(len(order))
    lengths[order] = np.minimum(ordered_lengths, ordered_lengths[min(1, count - 1)])
    parents = _nearest_earlier(embedded[order], min(neighbors, count))
    is_earlier = parents < np.arange(count)[:, None]
    pattern = Pattern(
        order=order,
        bounds=np.arange(count + 1),
        parents=parents[is_earlier],
        parent_bounds=np.concatenate([[0], np.cumsum(is_earlier.sum(axis=1))]),
        tiles=np.array([0, count]),
        neighbors=0,
    )
    return Hierarchy(pattern, lengths)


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


def _nearest_earlier(points: np.ndarray, count: int) -> np.ndarray:
    """A sorted row for each point. The first `count` points all list each other."""
    parents = np.tile(np.arange(count, dtype=np.int32), (len(points), 1))
    start = count + 1
    while start < len(points):
        stop = min(int(_PREFIX_GROWTH * start) + 1, len(points))
        tree, waiting, tried = KDTree(points[:stop]), np.arange(start, stop), 3 * count // 2 + 2
        while len(waiting):
            near = nearest(tree, points[waiting], tried)[1]
            is_earlier = near < waiting[:, None]
            ranks = np.cumsum(is_earlier, axis=1)
            is_done = ranks[:, -1] >= count
            chosen = is_earlier & (ranks <= count) & is_done[:, None]
            parents[waiting[is_done]] = np.sort(near[chosen].reshape(-1, count))
            waiting, tried = waiting[~is_done], 2 * tried
        start = stop
    return parents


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
