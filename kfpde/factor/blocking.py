"""A level cut into blocks of nearby points, and the blocks into coloured tiles."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from kfpde.factor.halo import lots
from kfpde.factor.lattice import Lattice
from kfpde.factor.levels import Level
from kfpde.factor.splitting import compact_groups, group_centers
from kfpde.kernels.functionals import ranges

# The most points in a block, and in one that is a cell of a lattice.
BLOCK_SIZE, _CELL_SIZE_IN_A_PLANE, _CELL_SIZE = 16, 18, 27
# A block is no wider than this many radii of a neighbourhood.
_BLOCK_WIDTH = 2.0
# In widths of a block, or radii of a neighbourhood on a lattice. Tiles of one colour are then
# too far apart to share a parent.
_TILE_SIDE = 2.2
# In radii of a neighbourhood: how far the parents reach, even where the points end.
_FARTHEST_PARENT = 1.5


class Cut(NamedTuple):
    """Block b is the members order[bounds[b]:bounds[b + 1]], and tile t starts at tiles[t].

    The tiles' `colours` rise, and are the same on every rank, as are a lattice's blocks' `keys`.
    """

    order: np.ndarray
    bounds: np.ndarray
    keys: np.ndarray
    tiles: np.ndarray
    colours: np.ndarray


def tile_side(reach: float) -> float:
    """Off a lattice, for neighbourhoods of this radius."""
    return _TILE_SIDE * (_BLOCK_WIDTH * reach)


def cut_anywhere(members: np.ndarray, reach: float) -> Cut:
    """Blocks of at most BLOCK_SIZE points, whose neighbourhoods have the radius `reach`."""
    index, bounds = compact_groups(members, BLOCK_SIZE, _BLOCK_WIDTH * reach)
    centers = group_centers(members, index, bounds)
    shuffle = np.random.default_rng(0).random(len(centers))
    return _tiled(index, bounds, _tiles_of(centers - centers.min(axis=0), reach), shuffle)


def cut_by_tile(members: np.ndarray, reach: float) -> Cut:
    """The same with tiles at fixed places, each of which can be cut without the others."""
    tile = _tiles_of(members, reach)
    index, bounds = compact_groups(members, BLOCK_SIZE, _BLOCK_WIDTH * reach, tile)
    firsts = index[bounds[:-1]]
    return _tiled(index, bounds, tile[firsts], lots(members[firsts]))


def _tiles_of(points: np.ndarray, reach: float) -> np.ndarray:
    return np.floor(np.clip(points / tile_side(reach), -(2.0**60), 2.0**60)).astype(np.int64)


def _tiled(index: np.ndarray, bounds: np.ndarray, tile: np.ndarray, shuffle: np.ndarray) -> Cut:
    """Shuffled within a tile, blocks have earlier neighbours on all sides."""
    sequence = np.lexsort((shuffle, *tile.T, *(tile.T % 2)))
    sizes, tile = np.diff(bounds)[sequence], tile[sequence]
    tiles = np.flatnonzero(np.diff(tile, axis=0, prepend=tile[:1] - 1).any(axis=1))
    colours = tile[tiles] % 2 @ 2 ** np.arange(tile.shape[1])
    order, bounds = index[ranges(bounds[sequence], sizes)], np.append(0, np.cumsum(sizes))
    return Cut(order, bounds, np.arange(len(sizes)), tiles, colours)


class Cells:
    """A lattice divided into equal boxes of nodes, each of which holds one block of a level."""

    def __init__(self, level: Level, lattice: Lattice, reach: float) -> None:
        assert level.period is not None
        steps = lattice.steps
        size = _CELL_SIZE_IN_A_PLANE if len(steps) == 2 else _CELL_SIZE
        periods, lengths = np.ones(len(steps), np.int64), level.period * steps
        # A cell grows by a period along its shortest side, until it is too wide or too full.
        while True:
            more = periods + (np.arange(len(steps)) == np.log(periods * lengths).round(6).argmin())
            is_wide = ((more - 1) * lengths).max() > _BLOCK_WIDTH * reach
            if is_wide or more.prod() * level.per_period > size:
                break
            periods = more
        self._side = periods * level.period  # In nodes.
        # In cells. Along an axis of very short steps, the reach far exceeds the lattice.
        radius, extent = reach / (periods * lengths), lattice.shape // self._side + 2
        self._tile = np.minimum(np.ceil(_TILE_SIDE * radius), extent).astype(np.int64)
        self._window = np.minimum(np.ceil(_FARTHEST_PARENT * radius), extent).astype(np.int64)
        # The sides of a tile, and how far along each axis a block's fingerprint sees.
        self.tile_sides = self._tile * self._side * steps
        self.sight = (self._window + 1) * self._side * steps

    def cut(self, members: Lattice) -> Cut:
        """The order of tiles, blocks and points repeats itself every two tiles.

        A member's key is a number of mixed radix. From the highest, its digits are the colour, the
        tile, the cell's parity, the cell and the node, each along all axes.
        """
        digits = []
        for axis, (side, across) in enumerate(zip(self._side, self._tile, strict=True)):
            cell, node = np.divmod(members.lines(axis), side)
            tile, cell = np.divmod(cell, across)
            # Odd cells follow even ones, so that blocks have earlier neighbours on all sides.
            digits.append([tile % 2, tile, cell % 2, cell // 2, node])
        tables, weight, weights = [np.zeros(len(each[0]), np.int64) for each in digits], 1, []
        for rank in reversed(range(len(digits[0]))):
            weights.append(weight)
            for table, each in zip(tables, digits, strict=True):
                # Counting only the values that occur bounds the keys by the lattice's size.
                values, digit = np.unique(each[rank], return_inverse=True)
                table += weight * digit
                weight *= len(values)
        keys = members.summed(tables)
        index = np.argsort(keys, kind="stable")
        _, per_cell, _, per_tile, per_colour = weights
        starts = np.flatnonzero(np.diff(keys[index] // per_cell, prepend=-1))
        keys = keys[index[starts]]
        tiles = np.flatnonzero(np.diff(keys // per_tile, prepend=-1))
        return Cut(index, np.append(starts, len(index)), keys, tiles, keys[tiles] // per_colour)

    def prints(self, members: Lattice, pool: Lattice, firsts: np.ndarray, rank: int) -> np.ndarray:
        """For each block, a number that it shares with those whose surroundings are its translates.

        Block b begins with the member firsts[b]. Its fingerprint sums its place among the tiles and
        the contents of the cells around it, modulo 2⁶⁴. A clash would only cost it some parents.
        """
        if not len(firsts):
            return firsts
        rng, margins, blocks = np.random.default_rng(0), self._window, members.take(firsts)
        # Only the cells round these blocks are kept apart. One more layer takes all the rest.
        low = blocks.nodes.min(axis=1) // self._side - margins - 1
        shape = blocks.nodes.max(axis=1) // self._side + margins + 2 - low
        cells = [
            np.clip(members.lines(axis) // side - low[axis], 0, shape[axis] - 1)
            for axis, side in enumerate(self._side)
        ]
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        places = [each * stride for each, stride in zip(cells, strides, strict=True)]

        def marks(periods: np.ndarray) -> list[np.ndarray]:
            """For each line, a random number. They repeat with these periods."""
            pairs = zip(members.shape, periods, strict=True)
            return [np.resize(rng.integers(2**40, size=min(n, period)), n) for n, period in pairs]

        contents, unique = np.zeros(math.prod(shape), np.int64), np.random.default_rng(1 + rank)
        for points in pool, members:
            mark = points.summed(marks(self._side))
            mark[~points.is_node] = unique.integers(2**40, size=np.count_nonzero(~points.is_node))
            # Squared, or points that swapped one coordinate would leave the sum as it is.
            np.add.at(contents, points.summed(places), (mark * mark) >> 8)
        prints, place = blocks.summed(marks(2 * self._tile * self._side)), blocks.summed(places)
        for offset in itertools.product(*(range(-each, each + 1) for each in margins)):
            prints += contents[place + np.dot(offset, strides)] * (rng.integers(2**62) | 1)
        return prints
