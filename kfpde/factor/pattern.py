"""The sparsity pattern: blocks of nearby points, and the earlier points each is conditioned on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfpde.factor.blocking import Cells, Cut, cut_anywhere, cut_by_tile, tile_side
from kfpde.factor.halo import FEWEST_SCATTERED, FEWEST_SORTED, SCATTERING, View, bounds_of, lots
from kfpde.factor.lattice import Lattice, find_lattice
from kfpde.factor.levels import (
    LEADING_SHARE,
    Level,
    lattice_levels,
    maximin_levels,
    scattered_levels,
)
from kfpde.factor.parents import NONE, Surroundings, Wanted
from kfpde.factor.translation import translated_parents
from kfpde.kernels.ranks import ALONE, Ranks

# Beyond this, fewer neighbours save more in building the factor than they cost in iterations.
_MANY_POINTS = 120_000
# Points of an earlier stage that lie closer together than this share of a level's spacing would
# fill all of its neighbourhoods, so the level does not see them.
_FINEST_VISIBLE = 0.35
_MOST_GROWTH = 2.0
# The dyadic order doubles a lattice's shortest step until it matches the longest, in integers.
_MOST_STRETCH = 1e12
# The members at which a level's reach is measured.
_PROBES = 32

# Some of the points, with their own number of neighbours.
Stages = Sequence[tuple[np.ndarray, int]]


class Pattern(NamedTuple):
    """Points by position in `order`. Blocks are runs of positions, and tiles runs of blocks.

    The first `leading` tiles are the coarse levels, which are a pattern by themselves.
    """

    order: np.ndarray
    bounds: np.ndarray
    parents: np.ndarray
    parent_bounds: np.ndarray
    tiles: np.ndarray
    neighbors: int
    leading: int = 0


class Layer(NamedTuple):
    """A level of some `stage`, with the `size` of all ranks' members, and each one's neighbours."""

    level: Level
    stage: int
    size: int
    neighbors: int
    is_leading: bool


def default_neighbors(dimension: int, smoothness: int, count: float = 0) -> int:
    """Enough points to determine the polynomials that so smooth a field resembles nearby."""
    if dimension == 1:
        return 10 if smoothness <= 3 else 24
    if dimension == 2 and smoothness <= 3 and count > _MANY_POINTS:
        return 24
    if dimension == 2:
        return 30 if smoothness <= 3 else 50 if smoothness == 4 else 80
    return 64 if smoothness <= 3 else 130


def default_growth(dimension: int, smoothness: int) -> float:
    """Coarse levels are cheap, and pass their errors down, so they are given more neighbours.

    For the smoothest kernels, wider blocks would only be closer to singular.
    """
    return 0.0 if smoothness > 3 else 0.25 if dimension < 3 else 0.125


def build_pattern(
    points: np.ndarray, neighbors: int, stages: Stages | None = None, growth: float = 0.0
) -> Pattern:
    """Order the points by maximin, and give each its nearest `neighbors` earlier ones as parents.

    Where the points thin out, as at the boundary, a few of the farthest may be replaced by others.

    A stage is some of the points, with their own number of neighbours; it is ordered after the
    stages before it. A level that has 1/k of the points so far takes k^growth times as many.
    """
    lattice, layers = layers_of(points, neighbors, stages, growth, ALONE)
    builder = Builder(points, lattice, np.ones(len(points), bool), View())
    for layer in layers:
        builder.add(layer)
    return builder.pattern(neighbors)


def layers_of(
    points: np.ndarray, neighbors: int, stages: Stages | None, growth: float, ranks: Ranks
) -> tuple[Lattice | None, list[Layer]]:
    """The lattice of all ranks' points, and the levels of this rank's."""
    lattice, total = find_lattice(points, ranks), ranks.sum(len(points))
    if lattice is not None and lattice.steps.max() > _MOST_STRETCH * lattice.steps.min():
        lattice = None
    stages = [(np.arange(len(points)), neighbors)] if stages is None else stages
    layers = []
    for number, (stage, least) in enumerate(stages):
        if not (count := ranks.sum(len(stage))):
            continue
        given = points[np.concatenate([stage[:0], *(each for each, _ in stages[:number])])]
        own, done = points.take(stage, axis=0), 0
        if lattice is not None and ranks.sum(lattice.is_node[stage].sum()) > total / 3:
            levels = lattice_levels(own, lattice.take(stage), given, least, ranks)
        elif count >= max(FEWEST_SCATTERED, total / 3):
            levels = scattered_levels(own, ranks.joined(given), least, ranks)
        else:
            key = np.zeros(len(own), np.int8) if total >= FEWEST_SORTED else None
            levels = maximin_levels(own, given, least, ranks, key)
        for level in levels:
            done += (size := int(ranks.sum(len(level.members))))
            wanted = round(least * min((done / count) ** -growth, _MOST_GROWTH))
            is_leading = len(stages) == 1 and done <= LEADING_SHARE * count
            level = level._replace(members=stage[level.members])
            layers.append(Layer(level, number, size, wanted, is_leading))
    return lattice, layers


class Builder:
    """A pattern that grows level by level. The first `done` positions are filled.

    Among ranks, the points are those that `is_home` marks, and a halo. Only the tiles whose middle
    is one of the former get their parents here, and `colours` is −1 for the others.
    """

    def __init__(
        self, points: np.ndarray, lattice: Lattice | None, is_home: np.ndarray, view: View
    ) -> None:
        self._points, self._lattice, self._is_home, self._view = points, lattice, is_home, view
        self._order, self._placed = np.empty(len(points), np.int64), np.empty(points.shape)
        self._spacings = np.empty(len(points))
        self.done = self._stage = self._staged = self._leading = 0
        self._ends: list[np.ndarray] = []
        self._parents: list[np.ndarray] = []
        self._counts: list[np.ndarray] = []
        self._tiles: list[np.ndarray] = []
        self.colours: list[np.ndarray] = []

    def add(self, layer: Layer, is_undivided: bool = False) -> None:
        """Place a level. If it `is_undivided`, all its tiles are the first rank's."""
        level, view, lattice = layer.level, self._view, self._lattice
        if layer.stage != self._stage:
            self._stage, self._staged = layer.stage, self.done
        hidden = np.flatnonzero(self._spacings[: self._staged] < _FINEST_VISIBLE * level.spacing)
        visible = np.delete(np.arange(self.done, dtype=np.int32), hidden)
        members, pool = self._points.take(level.members, axis=0), self._placed.take(visible, axis=0)
        probes = self._points[self._probes(level)]
        around = Surroundings(members, probes, pool, visible, layer.neighbors, view)
        is_whole = len(members) == layer.size
        if level.is_tiled and around.reach > 0:
            cut = cut_by_tile(members, around.reach)
            bounds, owned = self._place(level, cut, is_undivided)
            view.keep_to_tiles(tile_side(around.reach))
            if view.ranks.size > 1:
                view.needs(self._corners(level), 0.0, of_level=True)
            numbers = lots(self._placed[bounds[owned]])
            numbers -= view.ranks.min(numbers.min(initial=np.iinfo(np.uint64).max))
            parents = around.parents(self._placed, bounds, Wanted(owned, numbers, owned, is_whole))
        elif lattice is None or level.period is None:
            reach = around.reach if around.reach > 0 and len(visible) else np.inf
            cut = cut_anywhere(members, reach)
            bounds, owned = self._place(level, cut, is_undivided)
            parents = around.parents(self._placed, bounds, Wanted(owned, owned, owned, is_whole))
        else:
            nodes = lattice.take(level.members)
            cells = Cells(level, nodes, around.reach)
            cut = cells.cut(nodes)
            bounds, owned = self._place(level, cut, is_undivided)
            starts, firsts = bounds[owned], cut.order[cut.bounds[owned]]
            prints = cells.prints(
                nodes, lattice.take(self._order[visible]), firsts, view.ranks.rank
            )
            view.needs(self._placed[starts], cells.sight)
            if not is_whole:
                view.needs(self._corners(level), cells.tile_sides)

            def search(models: np.ndarray, numbers: np.ndarray) -> np.ndarray:
                wanted = Wanted(owned[models], numbers, owned, is_whole)
                return around.parents(self._placed, bounds, wanted)

            placed = lattice.take(self._order[: self.done])
            parents = translated_parents(placed, starts, cut.keys[owned], prints, search, view)
        self._tiles.append(sum(map(len, self._ends)) + cut.tiles)
        self._leading += len(cut.tiles) * bool(layer.is_leading)
        self._ends.append(bounds[1:])
        self._parents.append(parents[parents < NONE])
        self._counts.append(np.zeros(len(bounds) - 1, np.int64))
        self._counts[-1][owned] = np.count_nonzero(parents < NONE, axis=1)

    def _corners(self, level: Level) -> np.ndarray:
        """Of the box round this rank's own members, if it has any."""
        own = self._points.take(level.members[self._is_home[level.members]], axis=0)
        return bounds_of(own) if len(own) else own

    def _probes(self, level: Level) -> np.ndarray:
        """This rank's among a few members from all over the level."""
        if level.period is None and not level.is_tiled:
            probes = level.members[:: max(1, len(level.members) // _PROBES)]
            return probes[self._is_home[probes]]
        members = level.members[self._is_home[level.members]]
        if self._lattice is None or level.is_tiled:
            drawn = lots(self._points.take(members, axis=0))
        else:
            drawn = self._lattice.place[members].astype(np.uint64) * SCATTERING
        lowest = np.partition(drawn, _PROBES)[:_PROBES] if len(drawn) > _PROBES else drawn
        return members[drawn <= np.sort(self._view.ranks.joined(lowest))[:_PROBES][-1]]

    def _place(self, level: Level, cut: Cut, is_undivided: bool) -> tuple[np.ndarray, np.ndarray]:
        """Give the members their positions. Returns the blocks' bounds, and this rank's blocks."""
        new = slice(self.done, self.done + len(cut.order))
        self._order[new], self._spacings[new] = level.members[cut.order], level.spacing
        self._placed[new], self.done = self._points.take(self._order[new], axis=0), new.stop
        bounds = new.start + cut.bounds
        # A tile's last block begins near its middle.
        ends = np.append(cut.tiles[1:], len(cut.keys))
        is_own = self._is_home[self._order[bounds[ends - 1]]]
        if is_undivided:
            is_own[:] = self._view.ranks.rank == 0
        self.colours.append(np.where(is_own, cut.colours, -1))
        return bounds, np.flatnonzero(np.repeat(is_own, ends - cut.tiles))

    def pattern(self, neighbors: int) -> Pattern:
        bounds = np.concatenate([[0], *self._ends])
        return Pattern(
            order=self._order,
            bounds=bounds,
            parents=np.concatenate(self._parents),
            parent_bounds=np.cumsum(np.concatenate([[0], *self._counts])),
            tiles=np.concatenate([*self._tiles, [len(bounds) - 1]]),
            neighbors=neighbors,
            leading=self._leading,
        )
