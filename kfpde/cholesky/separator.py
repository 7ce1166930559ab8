"""The lightest set of points that separates two sides: a minimum vertex cover, by maximum flow.

Each point on the left supplies its weight, each on the right demands its own, and the flow passes
through the cliques that have points on both sides.
"""

from __future__ import annotations

import numpy as np

from kfpde.cholesky.cliques import Lists, offsets
from kfpde.kernels.compiled import compiled

LEFT, RIGHT, SEPARATOR = range(3)
_UNLIMITED = 2**30


def separate(cut: Lists, right: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each point's side, after the cliques in `cut` have lost all their points on one side."""
    points, pins = len(weights), len(cut.members)
    degrees = np.bincount(cut.members, minlength=points)
    starts = offsets(np.concatenate([degrees, np.diff(cut.starts)]))
    heads, reverse, capacity = np.empty((3, 2 * pins), np.int32)
    excess, level, cursor, queue = np.zeros((4, len(starts) - 1), np.int64)
    excess[:points] = np.where(right, -weights, weights)
    _connect(*cut, right, starts.copy(), heads, reverse, capacity)
    while _label(starts, heads, capacity, excess, level, queue):
        cursor[:] = starts[:-1]
        _augment(starts, heads, reverse, capacity, excess, level, cursor, queue)
    return np.where((level[:points] >= 0) == right, SEPARATOR, right)


@compiled
def _connect(
    starts: np.ndarray,
    members: np.ndarray,
    right: np.ndarray,
    free: np.ndarray,
    heads: np.ndarray,
    reverse: np.ndarray,
    capacity: np.ndarray,
) -> None:
    """Join each clique to its points by a pair of arcs. Cliques are numbered after the points."""
    for clique in range(len(starts) - 1):
        for p in range(starts[clique], starts[clique + 1]):
            point = members[p]
            out, back = free[point], len(members) + p
            free[point] += 1
            heads[out], heads[back] = len(right) + clique, point
            reverse[out], reverse[back] = back, out
            capacity[back] = _UNLIMITED * right[point]
            capacity[out] = _UNLIMITED - capacity[back]


@compiled
def _label(
    starts: np.ndarray,
    heads: np.ndarray,
    capacity: np.ndarray,
    excess: np.ndarray,
    level: np.ndarray,
    queue: np.ndarray,
) -> bool:
    """Each node's distance from the remaining supply, or -1. Is any demand within reach?"""
    done, count, reached = 0, 0, False
    for node in range(len(level)):
        level[node] = -1
        if excess[node] > 0:
            level[node], queue[count] = 0, node
            count += 1
    while done < count:
        node = queue[done]
        done += 1
        reached |= excess[node] < 0
        for arc in range(starts[node], starts[node + 1]):
            if capacity[arc] > 0 and level[heads[arc]] < 0:
                level[heads[arc]], queue[count] = level[node] + 1, heads[arc]
                count += 1
    return reached


@compiled
def _augment(
    starts: np.ndarray,
    heads: np.ndarray,
    reverse: np.ndarray,
    capacity: np.ndarray,
    excess: np.ndarray,
    level: np.ndarray,
    cursor: np.ndarray,
    path: np.ndarray,
) -> None:
    """Dinic's blocking flow: fill every path that climbs one level at each arc."""
    for source in range(len(level)):
        depth = 0
        while excess[source] > 0:
            node = heads[path[depth - 1]] if depth else source
            if excess[node] < 0:
                flow = min(excess[source], -excess[node])
                for i in range(depth):
                    flow = min(flow, capacity[path[i]])
                for i in range(depth):
                    capacity[path[i]] -= flow
                    capacity[reverse[path[i]]] += flow
                excess[source] -= flow
                excess[node] += flow
                depth = 0
                continue
            arc, end = cursor[node], starts[node + 1]
            while arc < end and (capacity[arc] == 0 or level[heads[arc]] != level[node] + 1):
                arc += 1
            cursor[node] = arc
            if arc < end:
                path[depth] = arc
                depth += 1
            elif depth:
                level[node] = -1
                depth -= 1
            else:
                break
