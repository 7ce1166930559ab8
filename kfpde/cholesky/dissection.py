"""Nested dissection: order two halves first and the points that separate them last."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from kfpde.cholesky.cliques import Lists
from kfpde.cholesky.separator import LEFT, RIGHT, separate
from kfpde.kernels.compiled import compiled

LEAF = 32


class Region(NamedTuple):
    """Points that fill the order from `start` on, and their cliques in the region's numbering."""

    start: int
    points: np.ndarray
    cliques: Lists


def dissect(cliques: Lists, weights: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """The points in their order of elimination."""
    order = np.arange(len(weights))

    def divide(region: Region) -> list[Region]:
        start, points, own = region
        order[start : start + len(points)] = points
        if len(points) <= LEAF:
            return []
        side = _bisect(own, weights[points], coordinates[points])
        order[start : start + len(points)] = points[np.argsort(side, kind="stable")]
        halves = []
        for chosen in side == LEFT, side == RIGHT:
            halves.append(Region(start, points[chosen], _restricted(own, chosen)))
            start += len(halves[-1].points)
        return halves

    regions = [Region(0, order.copy(), cliques)]
    while regions:
        regions = [half for each in regions for half in divide(each)]
    return order


def _bisect(cliques: Lists, weights: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    count, best = len(weights), (np.inf, None, 0, None, None)
    centred = coordinates - coordinates.mean(axis=0)
    keys = [*coordinates.T]
    for a, b in itertools.combinations(centred.T, 2):
        keys += [a + b, a - b]
    for key in keys:
        order = np.argsort(key, kind="stable")
        rank = np.empty(count, np.int32)
        rank[order] = np.arange(count)
        low, high = np.empty((2, len(cliques.starts) - 1), np.int32)
        down, up = rank.copy(), rank.copy()
        _reaches(*cliques, rank, low, high, down, up)
        below = np.cumsum(weights[order])[:-1]
        left = below - np.cumsum(np.bincount(up, weights, count))[:-1]
        right = np.cumsum(np.bincount(down, weights, count))[:-1] - below
        score = (left + right + 1) / (below * (weights.sum() - below))
        margin = count // 4
        at = margin + np.argmin(score[margin : count - margin])
        if score[at] < best[0]:
            best = score[at], rank, at, low, high
    _, rank, at, low, high = best
    cut = (low <= at) & (at < high)
    return separate(_restricted(cliques, np.ones(count, bool), cut), rank > at, weights)


@compiled
def _reaches(starts, members, rank, low, high, down, up):
    for clique in range(len(starts) - 1):
        least, most = len(rank), -1
        for p in range(starts[clique], starts[clique + 1]):
            least, most = min(least, rank[members[p]]), max(most, rank[members[p]])
        low[clique], high[clique] = least, most
        for p in range(starts[clique], starts[clique + 1]):
            point = members[p]
            down[point], up[point] = min(down[point], least), max(up[point], most)


def _restricted(cliques: Lists, chosen: np.ndarray, kept: np.ndarray | None = None) -> Lists:
    number = np.where(chosen, np.cumsum(chosen) - 1, -1)
    starts, members = np.zeros_like(cliques.starts), np.empty_like(cliques.members)
    kept = np.ones(len(starts) - 1, bool) if kept is None else kept
    count = _restrict(*cliques, number, kept, starts, members)
    return Lists(starts[: count + 1], members[: starts[count]])


@compiled
def _restrict(starts, members, number, kept, new_starts, new_members):
    count = 0
    for clique in range(len(kept)):
        if kept[clique]:
            end = new_starts[count]
            for p in range(starts[clique], starts[clique + 1]):
                new_members[end] = number[members[p]]
                end += number[members[p]] >= 0
            if end > new_starts[count] + 1:
                count += 1
                new_starts[count] = end
    return count
