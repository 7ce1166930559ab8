"""What a rank holds of the others' points: all of a few, or those near its own."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kfpde.kernels.functionals import ranges
from kfpde.kernels.kdtree import KDTree
from kfpde.kernels.ranks import ALONE, Ranks

# Fewer points are never divided among ranks, so their own order will do.
FEWEST_SORTED = 2000
# Off a lattice, fewer points than this are held by every rank, to be ordered and evaluated.
FEWEST_SCATTERED = 5000
# All ranks hold a level of fewer points than this.
COARSE = 1000
_NUDGE, _PROBES = 1e-7, 2000
# Products with this odd number are spread evenly.
SCATTERING = np.uint64(0x9E3779B97F4A7C15)


def bounds_of(points: np.ndarray) -> np.ndarray:
    """The lowest and the highest corner. Of no points, a box that holds nothing."""
    return np.array([[x.min(initial=np.inf), x.max(initial=-np.inf)] for x in points.T]).T


def reach_in_spacings(neighbors: float, dimension: int) -> float:
    """The radius of a ball that holds so many nodes of a lattice."""
    return (neighbors * math.gamma(dimension / 2 + 1)) ** (1 / dimension) / math.sqrt(math.pi)


def nudged(points: np.ndarray, length: float) -> np.ndarray:
    """Moved by a trace of the length, so that no two points of a lattice are equally near.

    A tree would break such ties by its own shape, which depends on all the points that it holds.
    """
    return points + _NUDGE * length * np.exp(-0.37 * np.arange(points.shape[1]))


def lots(points: np.ndarray, draw: int = 0) -> np.ndarray:
    """A random 64-bit number for each point, which depends on its place alone."""
    found = np.full(len(points), draw, np.uint64)
    for bits in *(points + 0.0).view(np.uint64).T, np.uint64(0):
        found = (found ^ bits) * SCATTERING
        found ^= found >> np.uint64(32)
    return found


def shaken(points: np.ndarray, length: float | np.ndarray) -> np.ndarray:
    """Each moved by up to the length along every axis, by lot."""
    shifts = np.column_stack([lots(points, axis) for axis in range(points.shape[1])])
    return points + length * (shifts / 2.0**63 - 1)


def reaches(points: np.ndarray, neighbors: int) -> np.ndarray:
    """How far some of the points are from the last of their neighbours, if they have so many."""
    if len(points) <= neighbors:
        return np.zeros(1)
    probes = np.ascontiguousarray(points[:: len(points) // _PROBES + 1])
    return KDTree(points).query(probes, k=neighbors + 1)[0][:, -1]


def pooled(
    points: np.ndarray, ranks: Ranks, key: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """All ranks' points, and for each its index on this rank, or −1.

    With a `key` they are sorted by that and then by place, so that it is no matter who had which.
    """
    counts, everyone = ranks.gather(len(points)), ranks.joined(points)
    own, start = np.full(len(everyone), -1), sum(counts[: ranks.rank])
    own[start : start + len(points)] = np.arange(len(points))
    if key is None:
        return everyone, own
    order = np.lexsort((*everyone.T[::-1], ranks.joined(key)))
    return everyone.take(order, axis=0), own[order]


class Territories:
    """The box round each rank's points."""

    def __init__(self, points: np.ndarray, ranks: Ranks) -> None:
        self.ranks, self.boxes = ranks, np.array(ranks.gather(bounds_of(points)))
        self.bounds = np.array([self.boxes[:, 0].min(axis=0), self.boxes[:, 1].max(axis=0)])

    def near(self, points: np.ndarray, depth: float) -> dict[int, np.ndarray]:
        """For each other rank, those of this rank's points that are so near to its box."""
        (low, high), found = self.boxes[self.ranks.rank], {}
        for rank, (start, stop) in enumerate(self.boxes):
            if rank == self.ranks.rank or (start > stop).any():
                continue
            start, stop = start - depth, stop + depth
            if (start <= high).all() and (low <= stop).all():
                is_near = np.ones(len(points), bool)
                for axis in np.flatnonzero((start > low) | (stop < high)):
                    is_near &= (start[axis] <= points[:, axis]) & (points[:, axis] <= stop[axis])
                found[rank] = np.flatnonzero(is_near)
        return found

    def halo(self, points: np.ndarray, depth: float, rows: np.ndarray | None = None) -> np.ndarray:
        """The other ranks' points that are so near to this rank's box, or their `rows` instead."""
        near, rows = self.near(points, depth), points if rows is None else rows
        came = self.ranks.exchange({rank: rows[at] for rank, at in near.items() if len(at)})
        return np.concatenate([rows[:0], *came.values()])

    def window(self, depth: float) -> np.ndarray:
        """The box in which a halo so deep has every point. It is open where the points end."""
        low, high = self.boxes[self.ranks.rank] + [[-depth], [depth]]
        low[low <= self.bounds[0]], high[high >= self.bounds[1]] = -np.inf, np.inf
        return np.array([low, high])

    def nearest(self, points: np.ndarray, prefers_own: bool) -> np.ndarray:
        """The rank whose box is nearest to each point."""
        found, (low, high) = np.full(len(points), self.ranks.rank), self.boxes[self.ranks.rank]
        is_open = ((points < low) | (points > high)).any(axis=1) | (not prefers_own)
        points, least = points[is_open], np.full(is_open.sum(), np.inf)
        nearest = np.zeros(len(points), int)
        for rank, box in enumerate(self.boxes):
            squared = _squared_distances(box, points)
            nearest[squared < least], least = rank, np.minimum(least, squared)
        found[is_open] = nearest
        return found

    def clearance(self, points: np.ndarray) -> np.ndarray:
        """From each point to the nearest box of another rank."""
        least = np.full(len(points), np.inf)
        for box in np.delete(self.boxes, self.ranks.rank, axis=0):
            np.minimum(least, _squared_distances(box, points), out=least)
        return np.sqrt(least)


def _squared_distances(box: np.ndarray, points: np.ndarray) -> np.ndarray:
    beyond = np.maximum(np.maximum(box[0] - points, points - box[1]), 0)
    return np.einsum("ij,ij->i", beyond, beyond)


class View:
    """A rank's knowledge of the levels so far, which is complete within a window for each.

    It stays `is_enough` for as long as nothing beyond those would have mattered.
    """

    def __init__(self, ranks: Ranks = ALONE) -> None:
        self.ranks, self.is_enough = ranks, True
        self._of_level = self._of_all = np.array([[-np.inf], [np.inf]])

    def enter(self, window: np.ndarray) -> None:
        """Go on to a level that it has within this box."""
        low, high = self._of_all
        self._of_level = window
        self._of_all = np.array([np.maximum(low, window[0]), np.minimum(high, window[1])])

    def keep_to_tiles(self, side: float) -> None:
        """A tile that it has only in part is not cut as the other ranks cut it."""
        low, high = self._of_level / side
        self.enter(side * np.array([np.ceil(low), np.floor(high)]))

    def needs(self, centers: np.ndarray, radii: np.ndarray | float, of_level: bool = False) -> None:
        """Of all levels so far, or of this one alone. `radii` broadcasts against the centres."""
        if self.ranks.size > 1:
            low, high = self._of_level if of_level else self._of_all
            self.is_enough &= bool(((centers - radii >= low) & (centers + radii <= high)).all())


class Links(NamedTuple):
    """Rank r has copies of the entries originals[r], and the originals of copies[r]."""

    ranks: Ranks
    originals: Mapping[int, np.ndarray]
    copies: Mapping[int, np.ndarray]

    def spread(self, x: np.ndarray) -> None:
        """Make the copies equal to their originals."""
        for rank, values in self._swapped(x, self.originals, self.copies).items():
            x[self.copies[rank]] = values

    def collect(self, x: np.ndarray) -> None:
        """Add the copies to their originals."""
        for rank, values in self._swapped(x, self.copies, self.originals).items():
            x[self.originals[rank]] += values

    def _swapped(
        self, x: np.ndarray, sent: Mapping[int, np.ndarray], due: Mapping[int, np.ndarray]
    ) -> dict[int, np.ndarray]:
        received = {r: np.empty((len(rows), *x.shape[1:]), x.dtype) for r, rows in due.items()}
        self.ranks.swap({r: x.take(rows, axis=0) for r, rows in sent.items()}, received)
        return received

    def of_rows(self, first: np.ndarray) -> Links:
        """The links between rows, if entry i has the rows first[i]:first[i + 1]."""
        originals, copies = (
            {rank: ranges(first[at], first[at + 1] - first[at]) for rank, at in each.items()}
            for each in (self.originals, self.copies)
        )
        return Links(self.ranks, originals, copies)

    def where(self, is_kept: np.ndarray) -> Links:
        """The links of some entries. An original and its copies must be kept alike."""
        originals, copies = (
            {rank: at[is_kept[at]] for rank, at in each.items() if is_kept[at].any()}
            for each in (self.originals, self.copies)
        )
        return Links(self.ranks, originals, copies)


def by_rank(ranks: np.ndarray, skipped: int = -1) -> dict[int, np.ndarray]:
    """The indices at which each rank but one occurs."""
    present = np.flatnonzero(np.bincount(ranks)).tolist()
    return {rank: np.flatnonzero(ranks == rank) for rank in present if rank != skipped}
