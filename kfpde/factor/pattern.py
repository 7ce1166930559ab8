"""The sparsity pattern: blocks of nearby points, and the earlier points each is conditioned on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfpde.factor.blocking import Cells, cut_anywhere
from kfpde.factor.lattice import Lattice, find_lattice
from kfpde.factor.levels import Level, lattice_levels, maximin_levels
from kfpde.factor.parents import NONE, Surroundings

# Beyond this, fewer neighbours save more in building the factor than they cost in iterations.
_MANY_POINTS = 120_000
# Points of an earlier stage that lie closer together than this share of a level's spacing would
# fill all of its neighbourhoods, so the level does not see them.
_FINEST_VISIBLE = 0.35
_MOST_GROWTH = 2.0
# The dyadic order doubles a lattice's shortest step until it matches the longest, in integers.
_MOST_STRETCH = 1e12


class Pattern(NamedTuple):
    """Points by position in `order`. Blocks are runs of positions, and tiles runs of blocks."""

    order: np.ndarray
    bounds: np.ndarray
    parents: np.ndarray
    parent_bounds: np.ndarray
    tiles: np.ndarray
    neighbors: int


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
    points: np.ndarray,
    neighbors: int,
    stages: Sequence[tuple[np.ndarray, int]] | None = None,
    growth: float = 0.0,
) -> Pattern:
    """Order the points by maximin, and give each its nearest `neighbors` earlier ones as parents.

    Where the points thin out, as at the boundary, a few of the farthest may be replaced by others.

    A stage is some of the points, with their own number of neighbours; it is ordered after the
    stages before it. A level that has 1/k of the points so far takes k^growth times as many.
    """
    lattice = find_lattice(points)
    if lattice is not None and lattice.steps.max() > _MOST_STRETCH * lattice.steps.min():
        lattice = None
    builder = _Builder(points, lattice)
    stages = [(np.arange(len(points)), neighbors)] if stages is None else stages
    for stage, least in (each for each in stages if len(each[0])):
        staged, own = builder.done, points.take(stage, axis=0)
        if lattice is not None and np.count_nonzero(lattice.is_node[stage]) > len(points) / 3:
            levels = lattice_levels(own, lattice.take(stage), builder.placed[:staged], least)
        else:
            levels = maximin_levels(own, builder.placed[:staged], least)
        for level in levels:
            share = (builder.done - staged + len(level.members)) / len(stage)
            wanted = round(least * min(share**-growth, _MOST_GROWTH))
            builder.add(level._replace(members=stage[level.members]), staged, wanted)
    return builder.pattern(neighbors)


class _Builder:
    """A pattern that grows level by level. The first `done` positions are filled."""

    def __init__(self, points: np.ndarray, lattice: Lattice | None) -> None:
        self._points, self._lattice, self.done = points, lattice, 0
        self._order, self.placed = np.empty(len(points), np.int64), np.empty(points.shape)
        self._spacings = np.empty(len(points))
        self._ends: list[np.ndarray] = []
        self._parents: list[np.ndarray] = []
        self._counts: list[np.ndarray] = []
        self._tiles: list[np.ndarray] = []

    def add(self, level: Level, staged: int, neighbors: int) -> None:
        """Place a level. The first `staged` positions belong to earlier stages."""
        hidden = np.flatnonzero(self._spacings[:staged] < _FINEST_VISIBLE * level.spacing)
        visible = np.delete(np.arange(self.done, dtype=np.int32), hidden)
        members = self._points.take(level.members, axis=0)
        around = Surroundings(members, self.placed.take(visible, axis=0), visible, neighbors)
        if self._lattice is None or level.period is None:
            reach = around.reach if around.reach > 0 and len(visible) else np.inf
            cut = cut_anywhere(members, reach)
            bounds = self._place(level, cut.order, cut.bounds)
            parents = around.parents(self.placed, bounds, np.arange(len(bounds) - 1))
        else:
            nodes = self._lattice.take(level.members)
            pool = self._lattice.take(self._order[visible])
            cells = Cells(level, nodes, around.reach)
            cut = cells.cut(nodes)
            bounds = self._place(level, cut.order, cut.bounds)
            models = cells.models(nodes, pool, cut.order[cut.bounds[:-1]])
            parents = self._translated_parents(self._lattice, around, bounds, models)
        self._tiles.append(sum(map(len, self._ends)) + cut.tiles)
        self._ends.append(bounds[1:])
        self._parents.append(parents[parents < NONE])
        self._counts.append(np.count_nonzero(parents < NONE, axis=1))

    def _place(self, level: Level, index: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Give the members their positions, and return the blocks' bounds among those."""
        new = slice(self.done, self.done + len(index))
        self._order[new], self._spacings[new] = level.members[index], level.spacing
        self.placed[new], self.done = self._points.take(self._order[new], axis=0), new.stop
        return new.start + bounds

    def _translated_parents(
        self, lattice: Lattice, around: Surroundings, bounds: np.ndarray, models: np.ndarray
    ) -> np.ndarray:
        """Only the models' parents are searched for. The other blocks take theirs, shifted."""
        searched, model = np.unique(models, return_inverse=True)
        found = np.sort(around.parents(self.placed, bounds, searched))
        found = found[:, : np.count_nonzero(found < NONE, axis=1).max()]
        order = self._order[: self.done]
        place, is_node = lattice.place[order], lattice.is_node[order]
        positions = np.full(lattice.shape.prod() + 1, NONE, np.int32)
        positions[place[is_node]] = np.flatnonzero(is_node)
        # However it is shifted, padding is clipped to the last position, which is no node's.
        beyond = 2 * len(positions)
        targets = np.where(found < NONE, place.take(found, mode="clip"), beyond)[model]
        targets += (place[bounds[:-1]] - place[bounds[models]])[:, None]
        parents = positions.take(targets, mode="clip")
        parents[parents >= bounds[:-1, None]] = NONE
        parents[searched] = found
        return parents

    def pattern(self, neighbors: int) -> Pattern:
        bounds = np.concatenate([[0], *self._ends])
        return Pattern(
            order=self._order,
            bounds=bounds,
            parents=np.concatenate(self._parents),
            parent_bounds=np.cumsum(np.concatenate([[0], *self._counts])),
            tiles=np.concatenate([*self._tiles, [len(bounds) - 1]]),
            neighbors=neighbors,
        )
