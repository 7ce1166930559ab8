"""The maximin order of points that ranks have divided, which is the same for any number of them.

Each rank looks some way ahead in the order of its own points. All then keep their choices up to
the first that an earlier one of another rank would have changed. Few lie so near a seam that n
points take a multiple of n^(1/4) rounds.
"""

from __future__ import annotations

import math

import numpy as np

from kfpde.factor.halo import FEWEST_SCATTERED, Territories, pooled, shaken
from kfpde.factor.ordering import Maximin, distances_to, widest_first
from kfpde.factor.parents import nearest
from kfpde.kernels.kdtree import KDTree
from kfpde.kernels.ranks import Ranks

# Of the spacing. It settles all ties, which a tree would break by its own shape.
SHAKE = 1e-5
_FEWEST_AHEAD, _RIVALS = 16, 8


def shared_order(
    points: np.ndarray, given: np.ndarray, ranks: Ranks
) -> tuple[np.ndarray, np.ndarray]:
    """This rank's points as they come in the order of all ranks', and their lengths.

    Every rank has all the `given` points, which count as chosen.
    """
    if (count := ranks.sum(len(points))) < FEWEST_SCATTERED:
        points, own = pooled(points, ranks, np.zeros(len(points), np.int8))
        order, lengths = widest_first(points, distances_to(given, points))
        return own[order][own[order] >= 0], lengths[own[order] >= 0]
    low, high = Territories(points, ranks).bounds
    side = float((high - low).max())
    points = shaken(points, SHAKE * side / math.sqrt(count))
    distances = distances_to(given, points)
    if not len(given):  # The point nearest to the lowest corner comes first.
        distances = 1e3 * side - np.linalg.norm(points - low, axis=1)
    if ranks.size == 1:
        return widest_first(points, distances)
    return _in_rounds(points, distances, Territories(points, ranks))


def _in_rounds(
    points: np.ndarray, distances: np.ndarray, territories: Territories
) -> tuple[np.ndarray, np.ndarray]:
    ranks, order = territories.ranks, Maximin(points, distances)
    clearance, ahead, taken = territories.clearance(order.points), _FEWEST_AHEAD, [order.take(0)]
    while True:
        chosen, lengths = order.foreseen(ahead)
        # A rank with more to come cannot answer for lengths below its last.
        last = lengths[-1] if len(lengths) < order.left else 0.0
        longest, shortest = ranks.max(np.array([lengths.max(initial=-1.0), last]))
        if longest < 0:
            chosen, lengths = map(np.concatenate, zip(*taken, strict=True))
            return chosen, lengths
        own = np.column_stack([points[chosen], lengths])[lengths >= shortest]
        others = territories.halo(own[:, :-1], longest, own)
        spoilt = ranks.max(_first_spoilt(own[own[:, -1] < longest], others))
        taken.append(order.take(kept := int(np.sum(own[:, -1] > spoilt))))
        order.heed(others[others[:, -1] > spoilt, :-1], clearance)
        ahead = max(3 * kept // 2, 2 * ahead // 3, _FEWEST_AHEAD)


def _first_spoilt(own: np.ndarray, others: np.ndarray) -> float:
    """The greatest of the `own` lengths that an earlier one of the `others` may shorten, or −1.

    Each row is a point, and then its length.
    """
    if not len(own) or not len(others):
        return -1.0
    distances, rival = nearest(KDTree(others[:, :-1].copy()), own[:, :-1], _RIVALS)
    is_earlier = others[rival, -1] > own[:, -1:]
    is_earlier[:, _RIVALS - 1 :] = True  # It stands for all that are farther.
    return float(own[(is_earlier & (distances < own[:, -1:])).any(axis=1), -1].max(initial=-1.0))
