"""The lattice that most of the points lie on, if there is one.

On a lattice the order, the blocks and their conditionals repeat, so each is worked out only once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.kernels.ranks import ALONE, Ranks

# Fewer points than this make too few blocks for any to repeat.
_FEWEST_POINTS = 1000
# The share of the points that must be nodes, and of the nodes that must be points.
_LEAST_SHARE, _LEAST_FILL = 0.5, 1 / 16
# In steps. A point this close to a node is ordered as if it were on it.
_NEAR = 1e-5


class Lattice(NamedTuple):
    """Point i is at or beside origin + nodes[:, i] * steps. No node has more than one point."""

    origin: np.ndarray
    steps: np.ndarray
    nodes: np.ndarray
    is_node: np.ndarray
    low: np.ndarray  # The corner and the shape of the box of nodes that holds all the points.
    shape: np.ndarray
    place: np.ndarray  # Each point's node, counted through that box.

    def take(self, index: np.ndarray) -> Lattice:
        """The same lattice, for some of the points."""
        nodes = self.nodes.take(index, axis=1)
        return self._replace(nodes=nodes, is_node=self.is_node[index], place=self.place[index])

    def extended(self, points: np.ndarray) -> Lattice:
        """The same lattice, for points that begin with its own and go on within its box."""
        nodes, is_node = _rounded(points[len(self.place) :].T, self.origin, self.steps)
        more = _lattice(self.origin, self.steps, nodes, is_node, self.low, self.shape)
        return self._replace(
            nodes=np.hstack([self.nodes, more.nodes]),
            is_node=np.append(self.is_node, more.is_node),
            place=np.append(self.place, more.place),
        )

    def lines(self, axis: int) -> np.ndarray:
        """The numbers of the nodes along an axis."""
        return self.low[axis] + np.arange(self.shape[axis])

    def summed(self, tables: list[np.ndarray]) -> np.ndarray:
        """For each point, the sum over the axes of its line's entry in that axis's table."""
        parts = zip(tables, self.nodes, self.low, strict=True)
        return np.sum([table.take(nodes - low) for table, nodes, low in parts], axis=0)


def find_lattice(points: np.ndarray, ranks: Ranks = ALONE) -> Lattice | None:
    """None unless most of all ranks' points are nodes of a lattice along the axes, and fill it."""
    if (count := ranks.sum(len(points))) < _FEWEST_POINTS or points.shape[1] < 2:
        return None
    columns = np.ascontiguousarray(points.T)
    if None in (rulers := [_ruler(column, ranks) for column in columns]):
        return None
    origin, steps = np.array(rulers).T
    nodes, is_node = _rounded(columns, origin, steps)
    low = ranks.min(nodes.min(axis=1, initial=np.inf))
    shape = ranks.max(nodes.max(axis=1, initial=-np.inf)) - low + 1
    if ranks.sum(is_node.sum()) < _LEAST_SHARE * count or count < _LEAST_FILL * shape.prod():
        return None
    return _lattice(origin, steps, nodes, is_node, low, shape)


def _rounded(
    columns: np.ndarray, origin: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    exact = (columns - origin[:, None]) / steps[:, None]
    rounded = np.rint(exact)
    return rounded, (np.abs(exact - rounded) < _NEAR).all(axis=0)


def _lattice(
    origin: np.ndarray,
    steps: np.ndarray,
    nodes: np.ndarray,
    is_node: np.ndarray,
    low: np.ndarray,
    shape: np.ndarray,
) -> Lattice:
    nodes, low, shape = (each.astype(np.int64) for each in (nodes, low, shape))
    place = np.ravel_multi_index(tuple(nodes - low[:, None]), tuple(shape))
    on_node = np.flatnonzero(is_node)
    # Points seldom share a node. A stable sort is quick on the long runs that a lattice has.
    on_node = on_node[np.argsort(place[on_node], kind="stable")]
    is_node[on_node[:-1][np.diff(place[on_node]) == 0]] = False
    return Lattice(origin, steps, nodes, is_node, low, shape, place)


def _ruler(coordinates: np.ndarray, ranks: Ranks) -> tuple[float, float] | None:
    """The first of the evenly spaced values that many points share, and their spacing."""
    values, counts = np.unique(coordinates, return_counts=True)
    if ranks.size > 1:
        # Random points would bring a value each, so those that no rank has twice count as single.
        common = np.unique(ranks.joined(values[counts > 1]))
        _, here, there = np.intersect1d(values, common, True, True)
        values, counts = common, ranks.sum(np.bincount(there, counts[here], len(common)))
    total = ranks.sum(len(coordinates))
    typical = float(counts @ counts + total - counts.sum()) / total
    if len(lines := values[counts >= max(typical / 4, 3)]) < 4:
        return None
    middle = len(lines) // 2
    step = np.sort(np.diff(lines))[middle]
    numbers = (lines - lines[middle]) / step
    lines = lines[np.abs(numbers - np.rint(numbers)) < 100 * _NEAR]
    if not (count := round((lines[-1] - lines[0]) / step)):
        return None
    return lines[0], (lines[-1] - lines[0]) / count


def in_steps(points: np.ndarray, lattice: Lattice) -> np.ndarray:
    """The points in units of the lattice's steps.

    A coordinate that misses a whole number only by its own rounding error becomes that number, so
    that translated groups of points have the same offsets, bit for bit.
    """
    columns, farthest = [], np.maximum(-lattice.low, lattice.low + lattice.shape)
    for x, origin, step, count in zip(points.T, *lattice[:2], farthest, strict=True):
        exact, rounding = (x - origin) / step, 4 * np.spacing(abs(origin) + count * step) / step
        nodes = np.rint(exact)
        columns.append(np.where(np.abs(exact - nodes) <= rounding, nodes, exact))
    return np.column_stack(columns)
