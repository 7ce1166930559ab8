"""One rank's part of a pattern, which is that of one process for any number of ranks.

Every point has a *home*, the rank that holds its values, and a *worker*, the rank that has its
block. They differ only near the seams, and on the coarsest levels, which the first rank works.
"""

from __future__ import annotations

import logging
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kfpde.factor.halo import COARSE, Links, Territories, View, by_rank, reach_in_spacings, reaches
from kfpde.factor.lattice import Lattice
from kfpde.factor.pattern import Builder, Layer, Pattern, Stages, build_pattern, layers_of
from kfpde.kernels.ranks import Ranks

_log = logging.getLogger("kfpde.ranks")

# In radii of a neighbourhood: the halo in which tiles are cut and parents sought, at the first try.
_DEPTH = 10.0
# The phases that one colour of a level has room for. More would only delay the next colour.
_PHASES_IN_A_COLOUR = 16
# The first rank sweeps so few of the points sooner than all ranks would exchange their halos.
_UNDIVIDED_SHARE, _MOST_UNDIVIDED = 0.2, 6000


class _Held(NamedTuple):
    """A rank's points and then its halo, with each one's home and its index there."""

    points: np.ndarray
    home: np.ndarray
    number: np.ndarray
    lattice: Lattice | None
    layers: list[Layer]


def pattern_of(
    points: np.ndarray, neighbors: int, stages: Stages | None, growth: float, ranks: Ranks
) -> Pattern | DividedPattern:
    """What `build_pattern` gives for the points of all ranks."""
    if ranks.size == 1:
        return build_pattern(points, neighbors, stages, growth)
    lattice, layers = layers_of(points, neighbors, stages, growth, ranks)
    territories = Territories(points, ranks)
    so_far = np.cumsum([layer.size for layer in layers])
    is_coarse = so_far < np.clip(_UNDIVIDED_SHARE * so_far[-1], COARSE, _MOST_UNDIVIDED)
    pairs = zip(layers, so_far, strict=True)
    depths = ranks.max(np.array([_depth(layer, points, count) for layer, count in pairs]))
    depths[is_coarse] = math.inf
    while True:
        held, view = _with_halos(points, lattice, layers, depths, territories), View(ranks)
        builder = Builder(held.points, held.lattice, held.home == ranks.rank, view)
        is_short = []
        for layer, depth, is_undivided in zip(held.layers, depths, is_coarse, strict=True):
            view.enter(territories.window(depth))
            builder.add(layer, is_undivided)
            is_short.append(not view.is_enough)
            view.is_enough = True
        if not (short := np.flatnonzero(ranks.max(np.array(is_short)))).size:
            break
        _log.debug("The halo was too thin for the pattern, and is doubled.")
        depths = _deepened(depths, short)
    colours = 1 + ranks.max(max(each.max() for each in builder.colours))
    turns = [
        np.where(each < 0, -1, 0 if is_coarse[number] else 1 + number * colours + each)
        for number, each in enumerate(builder.colours)
    ]
    return DividedPattern(builder.pattern(neighbors), np.concatenate(turns), held, ranks)


def _deepened(depths: np.ndarray, short: np.ndarray) -> np.ndarray:
    """A level needs all before it as deep as itself. On graded points most are deeper already."""
    deeper = depths.copy()
    for level in short:
        own = depths[level] if depths[level] < math.inf else depths[: level + 1].min()
        deeper[: level + 1] = np.maximum(deeper[: level + 1], 2 * own)
    return deeper


def _depth(layer: Layer, points: np.ndarray, so_far: int) -> float:
    """Of the halo that this rank would like of a level. One that is cut as a whole needs all."""
    level, neighbors, dimension = layer.level, layer.neighbors, points.shape[1]
    if layer.size < COARSE or (level.period is None and not level.is_tiled):
        return math.inf
    if not level.is_tiled:
        return _DEPTH * level.spacing * reach_in_spacings(neighbors, dimension)
    # The last levels of random points are far sparser than their spacing, and than all so far.
    reach = float(np.median(reaches(points[level.members], neighbors)))
    # Tiles are as wide as the reach among all, and blocks seek their like within twice their own.
    return _DEPTH * reach * (1.1 * (layer.size / so_far) ** (1 / dimension) + 0.2)


def _with_halos(
    points: np.ndarray,
    lattice: Lattice | None,
    layers: list[Layer],
    depths: np.ndarray,
    territories: Territories,
) -> _Held:
    ranks, count, joined = territories.ranks, len(points), []
    parts = [(points, np.full(count, ranks.rank, np.int32), np.arange(count, dtype=np.int32))]
    for layer, depth in zip(layers, depths, strict=True):
        members, turns = layer.level.members, layer.level.turns
        assert turns is not None
        own = points.take(members, axis=0), members, turns
        near = territories.near(own[0], depth)
        came = ranks.exchange({r: [each[at] for each in own] for r, at in near.items() if len(at)})
        # A rank far from all of a level borrows one point, so that it has the level too.
        spare = ranks.first({ranks.rank: [each[:1] for each in own]} if len(members) else None)
        assert spare is not None
        for rank, (X, number, more) in (came if came or len(members) else spare).items():
            parts.append((X, np.full(len(X), rank, np.int32), number.astype(np.int32)))
            members, turns = np.append(members, count + np.arange(len(X))), np.append(turns, more)
            count += len(X)
        joined.append((members, turns))
    points, home, number = map(np.concatenate, zip(*parts, strict=True))
    lattice, local = lattice and lattice.extended(points), []
    for layer, (members, turns) in zip(layers, joined, strict=True):
        is_cut_in_order = lattice is not None and layer.level.period is None
        places = [lattice.place[members]] if lattice and is_cut_in_order else []
        members = members[np.lexsort((*places, turns))]
        local.append(layer._replace(level=layer.level._replace(members=members, turns=None)))
    return _Held(points, home, number, lattice, local)


class DividedPattern:
    """`local` has this rank's blocks. Its positions go on with the other points that it holds.

    Those are their parents, and the points that have only their home here. The points order[k] of
    this home lie at positions[k], and `homes` links all positions with theirs.
    """

    def __init__(self, whole: Pattern, turns: np.ndarray, held: _Held, ranks: Ranks) -> None:
        """`whole` has the halo's tiles too, whose `turns` are −1."""
        self.ranks, self._turns = ranks, turns[turns >= 0]
        lengths, sizes = np.diff(whole.tiles), np.diff(whole.bounds)
        is_own_block = np.repeat(turns >= 0, lengths)
        is_own, is_kept = np.repeat(is_own_block, sizes), held.home[whole.order] == ranks.rank
        is_kept[whole.parents] = True
        kept = np.append(np.flatnonzero(is_own), np.flatnonzero(is_kept & ~is_own))
        position = np.zeros(len(is_own), np.int32)
        position[kept] = np.arange(len(kept))
        self.local = Pattern(
            order=np.arange(len(kept)),
            bounds=_bounds(sizes[is_own_block]),
            parents=position[whole.parents],
            parent_bounds=_bounds(np.diff(whole.parent_bounds)[is_own_block]),
            tiles=_bounds(lengths[turns >= 0]),
            neighbors=whole.neighbors,
            leading=int(np.count_nonzero(turns[: whole.leading] >= 0)),
        )
        home, number = held.home[whole.order[kept]], held.number[whole.order[kept]]
        self._home, self._number = home, number
        self.positions = np.flatnonzero(home == ranks.rank).astype(np.int32)
        self.order = number[self.positions]
        self.homes = self._linked(home, self.positions)

    def _linked(self, holder: np.ndarray, originals: np.ndarray) -> Links:
        """Each position with its original, which the rank holder[position] has."""
        copies = by_rank(holder, self.ranks.rank)
        asked = self.ranks.exchange({rank: self._names(at) for rank, at in copies.items()})
        # Few are asked for, and only those are worth sorting.
        numbers = np.concatenate([originals[:0], *asked.values()]).astype(np.int32)
        originals = originals[np.isin(self._number[originals], numbers, kind="table")]
        originals = originals[np.argsort(self._names(originals))]
        known = self._names(originals)
        found = {rank: originals[np.searchsorted(known, each)] for rank, each in asked.items()}
        return Links(self.ranks, found, copies)

    def _names(self, positions: np.ndarray) -> np.ndarray:
        """Alike on all ranks: each point's home in the high bits, and its index there."""
        return self._home[positions].astype(np.int64) << 32 | self._number[positions]

    def _from_workers(self, by_tile: np.ndarray) -> np.ndarray:
        """At every position, the number that its worker has for its tile."""
        bounds, tiles = self.local.bounds, self.local.tiles
        values = np.zeros(len(self._home), np.int32)
        values[: bounds[-1]] = np.repeat(by_tile, np.diff(bounds[tiles]))
        with self.ranks.in_step():
            self.homes.collect(values)
            self.homes.spread(values)
        return values

    def is_leading(self) -> np.ndarray:
        """For each position, whether it is in one of the leading levels."""
        return self._from_workers(np.arange(len(self._turns)) < self.local.leading) > 0

    @cached_property
    def workers(self) -> Links:
        """The links of all positions with those at their workers."""
        worker = self._from_workers(np.full(len(self._turns), self.ranks.rank))
        return self._linked(worker, np.arange(self.local.bounds[-1]))

    @cached_property
    def phases(self) -> tuple[np.ndarray, np.ndarray]:
        """For each tile and each position, when a triangular sweep reaches it.

        The tiles of one colour of a level share a phase, but for any with a parent in another
        rank's tile of the same colour.
        """
        _, bounds, parents, parent_bounds, tiles, *_ = self.local
        starts, has_parents = parent_bounds[tiles[:-1]], np.diff(parent_bounds[tiles]) > 0
        phases = _PHASES_IN_A_COLOUR * self._turns
        while True:
            at_points = self._from_workers(phases)
            after = at_points.copy()
            after[bounds[-1] :] += 1
            earliest = np.maximum.reduceat(np.append(after[parents], np.int32(0)), starts)
            earliest *= has_parents
            if self.ranks.all((earliest <= phases).all()):
                return phases, at_points
            phases = np.maximum(phases, earliest)


def _bounds(sizes: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(sizes))
