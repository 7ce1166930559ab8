"""From an order of the points to the assembly tree: which points are eliminated in one front."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.cholesky.cliques import Lists, offsets
from kfpde.kernels.compiled import compiled

# What a front costs besides its arithmetic, in operations: for itself, and for each entry of the
# square that it hands to its parent. So many operations on zeros are accepted to save one.
FRONT_COST, ENTRY_COST = 1e6, 30.0
# The most pivots in a front, unless one point has more. Their block is factored by one thread.
WIDEST = 768


class Tree(NamedTuple):
    """Fronts in postorder. The last has no points, and is the parent of every true root."""

    order: np.ndarray  # the points, front by front
    first: np.ndarray  # where each front starts in that order
    parent: np.ndarray


def assembly_tree(cliques: Lists, weights: np.ndarray, order: np.ndarray) -> Tree:
    """The elimination tree of the points, with chains and small branches merged into fronts."""
    count = len(order)
    holders = renumbered(cliques, order).transposed(count)
    parent, scratch = np.full((2, count + 1), count)
    lowest, latest = np.full((2, len(cliques.starts) - 1), count)
    _link(*holders, parent, scratch, lowest, latest)

    place = np.zeros(count + 1, np.int64)
    _postorder(parent, np.ones(count + 1, np.int64), place)
    visit = np.argsort(place)[:-1]
    order, parent, lowest = order[visit], place[parent[visit]], place[lowest]
    sizes, heights = np.append(weights[order], 0), np.zeros(count + 1, np.int64)
    by_lowest = Lists(np.arange(len(lowest) + 1), lowest.astype("i4")).transposed(count + 1)
    scratch = np.arange(count + 1), np.full(count, -1)
    _count_columns(*renumbered(cliques, order), *by_lowest, parent, sizes, *scratch, heights)

    top = np.arange(count + 1)
    _amalgamate(parent, sizes, heights - sizes, np.zeros(count + 1), top)
    tops, front = np.unique(top, return_inverse=True)
    first = offsets(np.bincount(front[:-1], minlength=len(tops)))
    parents = np.append(front[parent[tops[:-1]]], len(tops))
    return Tree(order[np.argsort(front[:-1], kind="stable")], first, parents)


def renumbered(cliques: Lists, order: np.ndarray) -> Lists:
    """The cliques, with each point named by its place in the order."""
    return Lists(cliques.starts, np.argsort(order).astype(np.int32)[cliques.members])


@compiled
def _link(
    starts: np.ndarray,
    cliques: np.ndarray,
    parent: np.ndarray,
    ancestor: np.ndarray,
    lowest: np.ndarray,
    latest: np.ndarray,
) -> None:
    """Liu's elimination tree, and each clique's first point. All arrays start at the root."""
    for point in range(len(starts) - 1):
        for p in range(starts[point], starts[point + 1]):
            clique = cliques[p]
            node, latest[clique] = latest[clique], point
            lowest[clique] = min(lowest[clique], point)
            while node < point:
                above, ancestor[node] = ancestor[node], point
                if above > point:
                    parent[node] = point
                node = above


@compiled
def _postorder(parent: np.ndarray, size: np.ndarray, place: np.ndarray) -> None:
    root = len(parent) - 1
    for node in range(root):
        size[parent[node]] += size[node]
    # Once a node has its place, its size becomes the last place still free below it.
    place[root], size[root] = root, root - 1
    for node in range(root - 1, -1, -1):
        place[node] = size[parent[node]]
        size[parent[node]] -= size[node]
        size[node] = place[node] - 1


@compiled
def _count_columns(
    starts: np.ndarray,
    members: np.ndarray,
    begins: np.ndarray,
    begun: np.ndarray,
    parent: np.ndarray,
    weights: np.ndarray,
    ancestor: np.ndarray,
    previous: np.ndarray,
    heights: np.ndarray,
) -> None:
    """The unknowns in each point's column of the factor, after Gilbert, Ng and Peyton.

    A row of the factor is a subtree. Its weight is added where a branch starts, and taken away
    where two meet and above its root, so that sums over subtrees count it once.
    """
    for node in range(len(parent)):
        for q in range(begins[node], begins[node + 1]):
            for p in range(starts[begun[q]], starts[begun[q] + 1]):
                row = members[p]
                heights[node] += weights[row]
                meeting, previous[row] = previous[row], node
                if meeting >= 0:
                    while ancestor[meeting] != meeting:
                        ancestor[meeting] = ancestor[ancestor[meeting]]
                        meeting = ancestor[meeting]
                    heights[meeting] -= weights[row]
        if previous[node] < 0:
            heights[node] += weights[node]
        heights[parent[node]] += heights[node] - weights[node]
        ancestor[node] = parent[node]


@compiled
def _amalgamate(
    parent: np.ndarray, pivots: np.ndarray, below: np.ndarray, waste: np.ndarray, top: np.ndarray
) -> None:
    """Merge fronts into their parents while the work on zeros costs less than a front would."""
    root = len(parent)
    for node in range(root):
        above, k = parent[node], pivots[node]
        old, new = float(below[node]), float(pivots[above] + below[above])
        wasted = waste[node] + waste[above] + k * (new - old) * (new + old + k)
        cheap = wasted <= FRONT_COST + ENTRY_COST * old * old or new == old
        if above < root and cheap and k + pivots[above] <= WIDEST:
            top[node], waste[above] = above, wasted
            pivots[above] += k
    for node in range(root - 1, -1, -1):
        top[node] = top[top[node]]
