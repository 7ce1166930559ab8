"""The points from coarse to fine, in levels whose spacings are within √2."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kfpde.factor.lattice import Lattice
from kfpde.factor.ordering import distances_to, maximin_order, widest_first

# In a level's spacings: a node nearer than this to an earlier point waits for a finer level,
_CROWDED = 0.55
# and any other point this far from all earlier ones joins the level.
_UNCOVERED = 0.85


class Level(NamedTuple):
    """On a lattice, the members repeat every `period` nodes, with `per_period` of them in each."""

    members: np.ndarray
    spacing: float
    period: np.ndarray | None = None
    per_period: int = 1


def maximin_levels(points: np.ndarray, given: np.ndarray, neighbors: int) -> Iterator[Level]:
    """Runs of the maximin order after the points `given`. The first holds a whole neighbourhood."""
    order, spacing = maximin_order(points, given)
    finer = np.maximum(spacing[neighbors:], 1e-150)
    number = np.floor(2 * np.log2(finer[:1] / finer) + 1e-6)
    edges = [0, *(neighbors + 1 + np.flatnonzero(np.diff(number))), len(order)]
    for start, stop in zip(edges, edges[1:], strict=False):
        yield Level(order[start:stop], spacing[stop - 1])


def lattice_levels(
    points: np.ndarray, lattice: Lattice, given: np.ndarray, neighbors: int
) -> Iterator[Level]:
    """The maximin order of an endless lattice, mended where the points leave the lattice.

    Gaps can open only at the rim, so only there is the distance to the earlier points kept. The
    `irregular` points are those placed out of the lattice's turn, which may crowd its nodes.
    """
    waiting, postponed = np.ones(len(points), bool), np.zeros(0, np.int64)
    rim, irregular = _rim(lattice), given
    gaps = distances_to(given, points[rim])
    for number, level in enumerate(_sublattices(lattice, neighbors)):
        offered = np.concatenate([postponed, level.members])
        offered = offered[waiting[offered]]
        least = _CROWDED * level.spacing
        is_clear = distances_to(irregular, points.take(offered, axis=0), least) >= least
        members, postponed = offered[is_clear], offered[~is_clear]
        waiting[members] = False

        gaps = np.minimum(gaps, distances_to(points.take(members, axis=0), points[rim]))
        least = _UNCOVERED * level.spacing
        order, lengths = widest_first(points[rim[gaps >= least]], gaps[gaps >= least])
        joining = rim[gaps >= least][order[lengths >= least]]
        gaps = np.minimum(gaps, distances_to(points[joining], points[rim]))
        waiting[joining], irregular = False, np.vstack([irregular, points[joining]])

        if len(members := np.concatenate([members, joining])):
            yield level._replace(members=members, period=level.period if number else None)
    if len(rest := np.flatnonzero(waiting)):
        for level in maximin_levels(points[rest], np.vstack([given, points[~waiting]]), 0):
            yield level._replace(members=rest[level.members])


def _sublattices(lattice: Lattice, neighbors: int) -> list[Level]:
    """The nodes from coarse to fine: each cell gains its centre, and then the rest of its halves.

    Only the axes of the shortest steps are halved together, so that the cells tend to cubes.
    """
    stride, levels = np.ones(len(lattice.steps), np.int64), []
    left = np.flatnonzero(lattice.is_node)
    while len(left) > 2 * neighbors:
        lengths = stride * lattice.steps
        halved = np.flatnonzero(lengths < 1.4142 * lengths.min())
        odd = np.sum([lattice.nodes[axis, left] & stride[axis] > 0 for axis in halved], axis=0)
        stride = stride.copy()
        stride[halved] *= 2
        # Along how many axes a node is a step away from its cell's centre or nearest corner.
        apart = np.minimum(odd, len(halved) - odd)
        for count in range(1, len(halved) // 2 + 1):
            per_period = sum(math.comb(len(halved), k) for k in {count, len(halved) - count})
            spacing = math.sqrt(count) * lengths.min()
            levels.append(Level(left[apart == count], spacing, stride, per_period))
        centers = left[odd == len(halved)]
        levels.append(Level(centers, float(np.linalg.norm(lengths[halved])), stride))
        left = left[odd == 0]
    return [Level(left, (stride * lattice.steps).min()), *reversed(levels)]


def _rim(lattice: Lattice) -> np.ndarray:
    """The points that are not nodes, or that lack a next node in some direction."""
    filled = np.zeros(lattice.shape, bool)
    filled.ravel()[lattice.place[lattice.is_node]] = True
    padded, inner = np.pad(filled, 1), filled.copy()
    for axis in range(filled.ndim):
        for shift in -1, 1:
            inner &= np.roll(padded, shift, axis)[(slice(1, -1),) * filled.ndim]
    return np.flatnonzero(~(inner.ravel()[lattice.place] & lattice.is_node))
