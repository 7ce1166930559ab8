"""The exact maximin order: each point is the farthest from all that come before it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kfpde.errors import ProblemError
from kfpde.factor.splitting import bounding_box, partition
from kfpde.kernels.compiled import compiled
from kfpde.kernels.functionals import point_array
from kfpde.kernels.kdtree import KDTree

_LEAF_SIZE = 32
# Control returns to Python this often, so that Ctrl-C is heard.
_STEPS_PER_CALL = 500_000


class _Tree(NamedTuple):
    """A complete k-d tree. The root is node 1, and node n has the children 2n and 2n + 1."""

    points: np.ndarray
    number: np.ndarray
    span: np.ndarray
    box: np.ndarray
    gap: np.ndarray  # Each point's squared distance to the chosen ones; -1 once it is chosen.
    widest_gap: np.ndarray  # The largest gap below each node.
    visited: np.ndarray


@compiled
def _grow(tree: _Tree) -> None:
    points, index, span, box, gap, widest_gap, _ = tree
    leaves = len(span) // 2
    for node in range(1, 2 * leaves):
        start, stop = span[node, 0], span[node, 1]
        axis = bounding_box(points, start, stop, box[node])
        if node < leaves:
            cut = (start + stop) // 2
            partition(points, index, start, stop, cut, axis)
            span[2 * node, 0], span[2 * node, 1] = start, cut
            span[2 * node + 1, 0], span[2 * node + 1, 1] = cut, stop


@compiled
def _choose(tree: _Tree, order: np.ndarray, gaps: np.ndarray) -> None:
    points, index, span, box, gap, widest_gap, visited = tree
    leaves, dimension = len(span) // 2, points.shape[1]
    for step in range(len(order)):
        node = 1
        while node < leaves:
            node = 2 * node + (widest_gap[2 * node + 1] > widest_gap[2 * node])
        chosen = span[node, 0]
        while gap[chosen] < widest_gap[node]:
            chosen += 1
        order[step], gaps[step] = index[chosen], gap[chosen]
        gap[chosen] = -1.0

        # A node needs a visit only if the new point is nearer to it than its widest gap.
        visited[0], count, position = 1, 1, 0
        while position < count:
            node = visited[position]
            position += 1
            if node >= leaves:
                widest = -1.0
                for i in range(span[node, 0], span[node, 1]):
                    squared = 0.0
                    for k in range(dimension):
                        squared += (points[i, k] - points[chosen, k]) ** 2
                    gap[i] = min(gap[i], squared)
                    widest = max(widest, gap[i])
                widest_gap[node] = widest
                continue
            for child in range(2 * node, 2 * node + 2):
                squared = 0.0
                for k in range(dimension):
                    x = points[chosen, k]
                    squared += max(box[child, 0, k] - x, x - box[child, 1, k], 0.0) ** 2
                visited[count] = child
                count += squared < widest_gap[child] or span[child, 0] <= chosen < span[child, 1]
        for position in range(count - 1, -1, -1):
            node = visited[position]
            if node < leaves:
                widest_gap[node] = max(widest_gap[2 * node], widest_gap[2 * node + 1])


def maximin_order(
    points: ArrayLike, given: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Put each point as far as possible from all before it, exactly and in O(M log M).

    Returns the order, and each ordered point's distance to all before it.

    Args:
        points: of shape (M, axes), or (M,) with one axis.
        given: points that count as already chosen. With none, the first distance is infinite.

    Examples:
        >>> order, lengths = maximin_order([0.0, 0.1, 0.5, 1.0])
        >>> order.tolist(), lengths.tolist()
        ([0, 3, 2, 1], [inf, 1.0, 0.5, 0.1])
    """
    coordinates = point_array(points)
    earlier = coordinates[:0] if given is None else point_array(given)
    if len(earlier) and earlier.shape[1] != coordinates.shape[1]:
        raise ProblemError(
            f"`given` has {earlier.shape[1]} axes and the points have {coordinates.shape[1]}. "
            "Pass both with the same columns."
        )
    return widest_first(coordinates, distances_to(earlier, coordinates))


def distances_to(others: np.ndarray, points: np.ndarray, limit: float | None = None) -> np.ndarray:
    """From each point to the nearest of the others. Infinite if there is none within the limit."""
    if not len(others) or not len(points):
        return np.full(len(points), np.inf)
    return KDTree(others).query(points, distance_upper_bound=limit)[0]


def widest_first(points: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maximin order and its lengths, of points at these distances from the earlier ones."""
    return Maximin(points, distances).take(len(points))


class Maximin:
    """The maximin order, a part at a time. It keeps the `points` in an order of its own."""

    def __init__(self, points: np.ndarray, distances: np.ndarray) -> None:
        (count, dimension), self.left = points.shape, len(points)
        leaves = 1 << int(np.ceil(np.log2(max(count / _LEAF_SIZE, 1))))
        self._tree = tree = _Tree(
            points=points.copy(),
            number=np.arange(count),
            span=np.full((2 * leaves, 2), [0, count], np.int64),
            box=np.empty((2 * leaves, 2, dimension)),
            gap=np.empty(count),
            widest_gap=np.empty(2 * leaves),
            visited=np.empty(2 * leaves + 1, np.int64),
        )
        self.points = tree.points
        if count:
            _grow(tree)
            tree.gap[:] = distances[tree.number] ** 2
            self._find_widest()

    def _find_widest(self) -> None:
        tree = self._tree
        widest = np.maximum.reduceat(tree.gap, tree.span[len(tree.span) // 2 :, 0])
        while len(widest):
            tree.widest_gap[len(widest) : 2 * len(widest)] = widest
            widest = np.maximum(widest[:-1:2], widest[1::2])

    def take(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The next so many points, and their lengths."""
        self.left -= count
        return _chosen(self._tree, count)

    def foreseen(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """At most so many of those that `take` would give."""
        tree = self._tree
        trial = tree._replace(gap=tree.gap.copy(), widest_gap=tree.widest_gap.copy())
        return _chosen(trial, min(count, self.left))

    def heed(self, others: np.ndarray, clearance: np.ndarray) -> None:
        """Count other points as chosen. Each of the `points` is at least `clearance` from them."""
        gap = self._tree.gap
        if len(others) and len(near := np.flatnonzero(gap > clearance**2)):
            distances = distances_to(others, self.points[near], float(gap[near].max()) ** 0.5)
            gap[near] = np.minimum(gap[near], distances**2)
            self._find_widest()


def _chosen(tree: _Tree, count: int) -> tuple[np.ndarray, np.ndarray]:
    order, gaps = np.empty(count, np.int64), np.empty(count)
    for start in range(0, count, _STEPS_PER_CALL):
        stop = start + _STEPS_PER_CALL
        _choose(tree, order[start:stop], gaps[start:stop])
    return order, np.sqrt(gaps)
