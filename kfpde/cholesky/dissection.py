"""Nested dissection: order two halves first and the points that separate them last."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from kfpde.cholesky.cliques import Lists, restricted, straddling
from kfpde.cholesky.separator import LEFT, RIGHT, separate
from kfpde.kernels.compiled import compiled, in_threads
from kfpde.kernels.kdtree import KDTree

# A region with so few unknowns is eliminated as it stands.
LEAF = 64
# The least share of a region's points on either side of a cut.
MARGIN = 0.3
# In regions of fewer points, threads would spend their time waiting for the GIL.
THREADED = 2000

_index = np.uint64


class Region(NamedTuple):
    """Points that fill the order from `start` on, and their cliques in the region's numbering."""

    start: int
    points: np.ndarray
    cliques: Lists


def dissect(cliques: Lists, weights: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """The points in their order of elimination. A point's weight is its number of unknowns."""
    order = np.arange(len(weights))
    if len(order) < 4:
        return order
    spacing = KDTree(coordinates).query(coordinates, k=4)[0][:, -1]

    def divide(region: Region) -> list[Region]:
        start, points, own = region
        sizes = weights[points]
        if len(points) < 4 or sizes.sum() <= LEAF:
            return []
        right = _right_of_cut(own, sizes, _sweeps(coordinates[points], spacing[points]))
        side = separate(straddling(own, right), right, sizes)
        order[start : start + len(points)] = points[np.argsort(side, kind="stable")]
        halves = []
        for chosen in side == LEFT, side == RIGHT:
            halves.append(Region(start, points[chosen], restricted(own, chosen)))
            start += len(halves[-1].points)
        return halves

    def divide_all(regions: list[Region]) -> list[Region]:
        large = max(len(each.points) for each in regions) >= THREADED
        chunk = 1 if large else len(regions)
        parts = in_threads(lambda i, j: [*map(divide, regions[i:j])], len(regions), chunk)
        return [half for part in parts for halves in part for half in halves]

    regions = [Region(0, order.copy(), cliques)]
    while regions:
        regions = divide_all(regions)
    return order


def _sweeps(coordinates: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The points in order along each axis and diagonal, and outwards from where they are finest.

    Around a refined spot a circle is far shorter, counted in points, than any straight cut.
    """
    keys = [*(coordinates - coordinates[np.argmin(spacing)]).T]
    if len(keys) > 1:
        diagonals = [a + sign * b for a, b in itertools.combinations(keys, 2) for sign in (1, -1)]
        keys += [*diagonals, sum(each * each for each in keys)]
    return np.argsort(keys, axis=1, kind="stable")


def _right_of_cut(cliques: Lists, weights: np.ndarray, sweeps: np.ndarray) -> np.ndarray:
    """Which points lie beyond the best cut of any sweep."""
    scratch = *np.empty((3, len(weights)), np.int32), np.empty(len(weights))
    cuts = [(*_best_cut(*cliques, weights, each, *scratch), i) for i, each in enumerate(sweeps)]
    _, count, sweep = min(cuts)
    right = np.ones(len(weights), bool)
    right[sweeps[sweep, :count]] = False
    return right


@compiled
def _best_cut(
    starts: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    sweep: np.ndarray,
    rank: np.ndarray,
    down: np.ndarray,
    up: np.ndarray,
    change: np.ndarray,
) -> tuple[float, int]:
    """The least score of a cut in the sweep, and the number of points before that cut.

    The score is the weight of the points that touch the other side, over both sides' weights.
    """
    count, total = len(sweep), 0.0
    for i in range(count):
        rank[sweep[i]] = down[sweep[i]] = up[sweep[i]] = i
        change[i] = 0.0
        total += weights[i]
    for clique in range(len(starts) - 1):
        least, most = np.int32(count), np.int32(-1)
        for p in range(starts[clique], starts[clique + 1]):
            own = rank[_index(members[_index(p)])]
            least, most = min(least, own), max(most, own)
        for p in range(starts[clique], starts[clique + 1]):
            point = _index(members[_index(p)])
            down[point], up[point] = min(down[point], least), max(up[point], most)
    # A point touches every cut between the first and the last of the points that it couples with.
    for i in range(count):
        change[down[i]] += weights[i]
        change[up[i]] -= weights[i]
    best, chosen, left, touching = np.inf, 0, 0.0, 0.0
    for i in range(1, count):
        left += weights[sweep[i - 1]]
        touching += change[i - 1]
        score = (touching + 1) / (left * (total - left))
        if score < best and min(i, count - i) >= MARGIN * count:
            best, chosen = score, i
    return best, chosen
