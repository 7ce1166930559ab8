"""The points from coarse to fine, in levels whose spacings are within √2."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kfpde.factor.divided_order import SHAKE, shared_order
from kfpde.factor.halo import COARSE, FEWEST_SCATTERED, Territories, lots, pooled
from kfpde.factor.lattice import Lattice
from kfpde.factor.ordering import distances_to, widest_first
from kfpde.kernels.ranks import ALONE, Ranks

# In a level's spacings: a node nearer than this to an earlier point waits for a finer level,
_CROWDED = 0.55
# and any other point this far from all earlier ones joins the level.
_UNCOVERED = 0.85
# The most of the points that the leading levels have. On a lattice in a plane, they have 1/16.
LEADING_SHARE = 1 / 11
# Those must reach a boundary that lies between their lines, so their last takes nearer points too.
# On three axes that would double the error.
_UNCOVERED_IF_LEADING = 0.51
# The level that reaches this share of scattered points takes in all the rest. A later stage is a
# preconditioner's, where merging as many would cost iterations.
_MERGED_FROM, _MERGED_FROM_IF_LATER = 0.37, 0.53
# But so many finer points for each axis, in a bin of so many spacings, are a refined patch.
_CROWD, _BIN_SIDE = 12, 3.0


class Level(NamedTuple):
    """On a lattice, the members repeat every `period` nodes, with `per_period` of them in each.

    A rank has only its own members. All ranks' follow each other by `turns`, and then by place.
    A level off a lattice is cut into blocks as a whole, by every rank, unless it `is_tiled`.
    """

    members: np.ndarray
    spacing: float
    period: np.ndarray | None = None
    per_period: int = 1
    turns: np.ndarray | None = None
    is_tiled: bool = False


def maximin_levels(
    points: np.ndarray,
    given: np.ndarray,
    neighbors: int,
    ranks: Ranks = ALONE,
    key: np.ndarray | None = None,
) -> Iterator[Level]:
    """Runs of the maximin order after the points `given`. The first holds a whole neighbourhood.

    They are few, or a boundary, so each rank orders those of all, which `key` may sort.
    """
    points, own = pooled(points, ranks, key)
    order, spacing = widest_first(points, ranks.min(distances_to(given, points)))
    number = _level_numbers(spacing[neighbors:], spacing[neighbors:][:1])
    edges = [0, *(neighbors + 1 + np.flatnonzero(np.diff(number))), len(order)]
    for start, stop in zip(edges, edges[1:], strict=False):
        members = own[order[start:stop]]
        yield Level(members[members >= 0], spacing[stop - 1], turns=np.flatnonzero(members >= 0))


def scattered_levels(
    points: np.ndarray, given: np.ndarray, neighbors: int, ranks: Ranks = ALONE
) -> Iterator[Level]:
    """The same for many points, of which each rank orders only its own. The finest are merged.

    Each rank has all those `given` that may be the nearest to one of its points.
    """
    order, lengths = shared_order(points, given, ranks)
    # Lengths that were equal before the points were shaken must stay in one level.
    first = np.sort(ranks.joined(lengths[: neighbors + 1]))[-1 - neighbors] * (1 + 10 * SHAKE)
    number = np.maximum(_level_numbers(lengths, first), 0).astype(int)
    counts = ranks.sum(np.bincount(number, minlength=1 + ranks.max(number.max(initial=0))))
    spacings = np.full(len(counts), np.inf)
    np.minimum.at(spacings, number, lengths)
    spacings = ranks.min(spacings)
    # Chance leaves many fine levels so sparse that their blocks would hold a point or two.
    share = _MERGED_FROM_IF_LATER if ranks.sum(len(given)) else _MERGED_FROM
    if (last := int(np.searchsorted(np.cumsum(counts), share * counts.sum()))) and spacings[last]:
        late = np.flatnonzero(number > last)
        number[late[_are_scattered(points[order[late]], spacings[last], ranks)]] = last
    for each in np.unique(ranks.joined(np.unique(number))):
        own = np.flatnonzero(number == each)
        is_tiled = bool((each > 0 or not neighbors) and ranks.sum(len(own)) >= COARSE)
        yield Level(order[own], float(spacings[each]), turns=-lengths[own], is_tiled=is_tiled)


def _are_scattered(points: np.ndarray, spacing: float, ranks: Ranks) -> np.ndarray:
    """Whether each shares its bin with few others. Those of a refined patch do with many."""
    side = _BIN_SIDE * spacing
    every = np.vstack([points, Territories(points, ranks).halo(points, side)])
    _, bins, counts = np.unique(lots(every // side), return_inverse=True, return_counts=True)
    return counts[bins[: len(points)]] < _CROWD * points.shape[1]


def _level_numbers(lengths: np.ndarray, first: np.ndarray) -> np.ndarray:
    return np.floor(2 * np.log2(np.maximum(first, 1e-150) / np.maximum(lengths, 1e-150)) + 1e-6)


def lattice_levels(
    points: np.ndarray, lattice: Lattice, given: np.ndarray, neighbors: int, ranks: Ranks = ALONE
) -> Iterator[Level]:
    """The maximin order of an endless lattice, mended where the points leave the lattice.

    Gaps can open only at the rim, so only there is the distance to the earlier points kept, by all
    ranks. The `irregular` points are those placed out of the lattice's turn, which may crowd it.
    """
    waiting, postponed = np.ones(len(points), bool), np.zeros(0, np.int64)
    own_rim, irregular = _rim(lattice, ranks), ranks.joined(given)
    rim, own = pooled(points[own_rim], ranks, lattice.place[own_rim])
    gaps = distances_to(irregular, rim)
    levels = _sublattices(lattice, neighbors, ranks)
    totals = np.cumsum(ranks.sum(np.array([len(level.members) for level in levels])))
    is_plain = not len(irregular) and points.shape[1] < 3
    leading = np.searchsorted(totals, LEADING_SHARE * totals[-1]) if is_plain else 0
    for number, level in enumerate(levels):
        offered = np.concatenate([postponed, level.members])
        offered = offered[waiting[offered] if number else np.argsort(lattice.place[offered])]
        least = _CROWDED * level.spacing
        is_clear = distances_to(irregular, points.take(offered, axis=0), least) >= least
        members, postponed = offered[is_clear], offered[~is_clear]
        waiting[members] = False

        limit = float(gaps.max()) if 0 < gaps.max() < np.inf else None
        gaps = np.minimum(gaps, ranks.min(distances_to(points.take(members, axis=0), rim, limit)))
        least = (_UNCOVERED_IF_LEADING if number + 1 == leading else _UNCOVERED) * level.spacing
        order, lengths = widest_first(rim[gaps >= least], gaps[gaps >= least])
        joining = np.flatnonzero(gaps >= least)[order[lengths >= least]]
        gaps = np.minimum(gaps, distances_to(rim[joining], rim))
        irregular, turns = np.vstack([irregular, rim[joining]]), np.flatnonzero(own[joining] >= 0)
        joining = own_rim[own[joining[turns]]]
        waiting[joining] = False

        turns = np.concatenate([np.full(len(members), -1, np.int32), turns], dtype=np.int32)
        if ranks.sum(len(members := np.concatenate([members, joining]))):
            period = level.period if number else None
            yield level._replace(members=members, period=period, turns=turns)
    rest, given = np.flatnonzero(waiting), np.vstack([given, points[~waiting]])
    if (count := ranks.sum(len(rest))) >= FEWEST_SCATTERED:
        # They are a refined patch, so each has an earlier point within a cell of the lattice.
        depth = 2 * float(np.linalg.norm(lattice.steps))
        given = np.vstack([given, Territories(points, ranks).halo(given, depth)])
        last = scattered_levels(points[rest], given, 0, ranks)
    else:
        last = maximin_levels(points[rest], given, 0, ranks, lattice.place[rest])
    for level in last if count else ():
        yield level._replace(members=rest[level.members])


def _sublattices(lattice: Lattice, neighbors: int, ranks: Ranks) -> list[Level]:
    """The nodes from coarse to fine: each cell gains its centre, and then the rest of its halves.

    Only the axes of the shortest steps are halved together, so that the cells tend to cubes.
    """
    stride, levels = np.ones(len(lattice.steps), np.int64), []
    left = np.flatnonzero(lattice.is_node)
    while ranks.sum(len(left)) > 2 * neighbors:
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


def _rim(lattice: Lattice, ranks: Ranks) -> np.ndarray:
    """The points whose nearest node is missing, or lacks a next one in some direction."""
    nodes, is_node = lattice.nodes, lattice.is_node
    if ranks.size > 1:
        halo = Territories(nodes.T.astype(float), ranks).halo(nodes.compress(is_node, 1).T, 1)
        nodes = np.hstack([nodes, halo.T])
        is_node = np.append(is_node, np.ones(nodes.shape[1] - len(is_node), bool))
    if not len(is_node):
        return np.zeros(0, np.int64)
    nodes = nodes - nodes.min(axis=1, keepdims=True)
    filled = np.zeros(nodes.max(axis=1) + 1, bool)
    place = np.ravel_multi_index(tuple(nodes), filled.shape)
    filled.ravel()[place[is_node]] = True
    padded, inner = np.pad(filled, 1), filled.copy()
    for axis in range(filled.ndim):
        for shift in -1, 1:
            inner &= np.roll(padded, shift, axis)[(slice(1, -1),) * filled.ndim]
    return np.flatnonzero(~inner.ravel()[place[: len(lattice.place)]])
