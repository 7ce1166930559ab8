"""The sparsity pattern: blocks of nearby points, and the earlier points each is conditioned on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pykdtree.kdtree import KDTree

from kfpde.factor.ordering import maximin_order
from kfpde.factor.splitting import compact_groups, group_centers
from kfpde.kernels.compiled import compiled, compiled_part, in_threads
from kfpde.kernels.functionals import ranges

BLOCK_SIZE = 16
# Beyond this, fewer neighbours save more in building the factor than they cost in iterations.
_MANY_POINTS = 120_000
# A block is no wider than this many radii of a neighbourhood.
_BLOCK_WIDTH = 2.0
# Points of an earlier stage that lie closer together than this share of a level's spacing would
# fill all of its neighbourhoods, so the level does not see them.
_FINEST_VISIBLE = 0.35
_MOST_GROWTH = 2.0
_NONE = np.iinfo(np.int32).max
# In widths of a block. Tiles of one colour are then too far apart to share a parent.
_TILE_SIDE = 2.2


class Pattern(NamedTuple):
    """Points by position in `order`. Blocks are runs of positions, and tiles runs of blocks."""

    order: np.ndarray
    bounds: np.ndarray
    parents: np.ndarray
    parent_bounds: np.ndarray
    tiles: np.ndarray
    neighbors: int


class _Level(NamedTuple):
    """A level's blocks, and the positions among which their parents are sought."""

    bounds: np.ndarray
    candidates: np.ndarray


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


def nearest(tree: KDTree, queries: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances to, and indices of, the nearest `count` points, or all if there are fewer."""
    count = min(count, tree.n)
    distance, index = tree.query(np.ascontiguousarray(queries), k=count)
    return distance.reshape(-1, count), index.reshape(-1, count).astype(np.int32)


def build_pattern(
    points: np.ndarray,
    neighbors: int,
    stages: Sequence[tuple[np.ndarray, int]] | None = None,
    block_size: int = BLOCK_SIZE,
    growth: float = 0.0,
) -> Pattern:
    """Order the points by maximin, and give each its nearest `neighbors` earlier ones as parents.

    Where the points thin out, as at the boundary, a few of the farthest may be replaced by others.

    A stage is some of the points, with their own number of neighbours; it is ordered after the
    stages before it. A level that has 1/k of the points so far takes k^growth times as many.
    """
    order, placed = np.empty(len(points), np.int64), np.empty(points.shape)
    lengths = np.empty(len(points))
    ends, parents, counts, tiles = [np.zeros(1, np.int64)], [], [np.zeros(1, np.int64)], []
    done = blocks = 0
    stages = [(np.arange(len(points)), neighbors)] if stages is None else stages
    for stage, least in (each for each in stages if len(each[0])):
        ranking, spacing = maximin_order(points[stage], placed[:done] if done else None)
        ranking, staged = stage[ranking], done
        for start, stop in _levels(spacing, least):
            members = points[ranking[start:stop]]
            visible = np.arange(done, dtype=np.int32)
            if staged:
                hidden = lengths[:staged] < _FINEST_VISIBLE * spacing[stop - 1]
                visible = np.delete(visible, np.flatnonzero(hidden))
            pool = placed[:done] if len(visible) == done else placed[visible]
            wanted = round(least * min((len(stage) / stop) ** growth, _MOST_GROWTH))
            index, level, tile_starts = _cut(members, pool, visible, done, wanted, block_size)
            new = slice(done, done + len(index))
            order[new], placed[new] = ranking[start:stop][index], members[index]
            lengths[new] = spacing[start:stop][index]
            chosen = _choose_parents(placed, level, wanted)
            parents.append(level.candidates[chosen])
            counts.append(chosen.sum(axis=1))
            ends.append(level.bounds[1:])
            tiles.append(blocks + tile_starts)
            done, blocks = new.stop, blocks + len(chosen)
    return Pattern(
        order=order,
        bounds=np.concatenate(ends),
        parents=np.concatenate(parents),
        parent_bounds=np.cumsum(np.concatenate(counts)),
        tiles=np.concatenate([*tiles, [blocks]]),
        neighbors=neighbors,
    )


def _levels(spacing: np.ndarray, neighbors: int) -> list[tuple[int, int]]:
    """Runs of the order whose spacings are within √2; the first holds a whole neighbourhood."""
    if len(spacing) <= neighbors + 1:
        return [(0, len(spacing))]
    spacing = np.maximum(spacing[neighbors:], 1e-150)
    level = np.floor(2 * np.log2(spacing[0] / spacing) + 1e-6)
    edges = [0, *(neighbors + 1 + np.flatnonzero(np.diff(level))), neighbors + len(spacing)]
    return list(zip(edges, edges[1:], strict=False))


def _cut(
    members: np.ndarray,
    pool: np.ndarray,
    pool_positions: np.ndarray,
    offset: int,
    neighbors: int,
    block_size: int,
) -> tuple[np.ndarray, _Level, np.ndarray]:
    """The order of a level's members, its blocks, and the first block of each tile."""
    trees = [KDTree(members), *([KDTree(pool)] if len(pool) else [])]
    probes = members[:: max(1, len(members) // 32)]
    distances = np.sort(np.hstack([nearest(tree, probes, neighbors + 1)[0] for tree in trees]))
    reach = np.median(distances[:, min(neighbors, distances.shape[1] - 1)])
    width = _BLOCK_WIDTH * reach if reach > 0 and len(pool) else np.inf
    index, bounds = compact_groups(members, block_size, width)
    centers = group_centers(members, index, bounds)
    sequence, tile_starts = _by_colour(centers, _TILE_SIDE * width)
    sizes = np.diff(bounds)[sequence]
    index, centers = index[ranges(bounds[sequence], sizes)], centers[sequence]

    # The neighbourhoods of a block's points lie within a larger one of its centre.
    bounds = np.concatenate([[0], np.cumsum(sizes)])
    offsets = members[index] - np.repeat(centers, sizes, axis=0)
    radii = np.sqrt(np.maximum.reduceat(np.einsum("ij,ij->i", offsets, offsets), bounds[:-1]))
    fewest = 1 + neighbors * len(sizes) // len(index)
    blocks = _within(KDTree(centers), centers, radii + reach + 0.7 * radii.mean(), 3 * fewest)
    candidates = [_earlier_members(blocks, offset + bounds)]
    if len(pool):
        near = _within(trees[1], centers, radii + reach, neighbors + 2)
        candidates.append(np.where(near < _NONE, pool_positions.take(near, mode="clip"), _NONE))
    return index, _Level(offset + bounds, np.sort(np.hstack(candidates))), tile_starts


def _within(tree: KDTree, centers: np.ndarray, radii: np.ndarray, fewest: int) -> np.ndarray:
    """For each centre, at least the points within its radius, and padding."""
    most, step = 10 * fewest, max(1, len(centers) // 16)
    needed = np.sum(nearest(tree, centers[::step], most)[0] <= radii[::step, None], axis=1)
    count = max(int(np.sort(needed)[3 * len(needed) // 4]) + 1, fewest)
    distances, found = nearest(tree, centers, count)
    short = np.flatnonzero(distances[:, -1] < radii)
    while len(short) and count < min(tree.n, most):
        count += count // 3 + 1
        distances, index = nearest(tree, centers[short], count)
        found = np.pad(found, ((0, 0), (0, index.shape[1] - found.shape[1])), constant_values=_NONE)
        found[short], short = index, short[distances[:, -1] < radii[short]]
    return found


def _earlier_members(near: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """For each block, the positions in those of its near blocks that come before it; padded."""
    block, column = np.nonzero(near < np.arange(len(near))[:, None])
    earlier = near[block, column]
    sizes = np.diff(bounds)[earlier]
    counts = np.bincount(block, sizes, len(near))
    members = np.full((len(near), int(counts.max())), _NONE, np.int32)
    members[np.arange(members.shape[1]) < counts[:, None]] = ranges(bounds[earlier], sizes)
    return members


def _by_colour(centers: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
    """Blocks by the chequerboard colour of their tile, then by tile; where each tile starts."""
    cells = np.minimum((centers - centers.min(axis=0)) / side, 2.0**60).astype(np.int64).T
    # Shuffled within a tile, blocks have earlier neighbours on all sides.
    shuffle = np.random.default_rng(0).random(len(centers))
    sequence = np.lexsort((shuffle, *cells, *(cells % 2)))
    changes = np.diff(cells[:, sequence], prepend=-1).any(axis=0)
    return sequence, np.flatnonzero(changes)


def _choose_parents(points: np.ndarray, level: _Level, neighbors: int) -> np.ndarray:
    """Which candidates of each block are among the nearest earlier points of one of its own."""
    chosen: np.ndarray = np.zeros(level.candidates.shape, bool)

    def choose(start: int, stop: int) -> None:
        work = np.empty((points.shape[1] + 1, chosen.shape[1]), np.float32)
        _mark_nearest(points, level, start, stop, neighbors, work, chosen)

    in_threads(choose, len(chosen), 2048)
    return chosen


@compiled_part
def _bracket(squared: np.ndarray, count: int, wanted: int, guess: float) -> tuple[float, int]:
    """A limit that `wanted` of the values are within, give or take ties; how many are."""
    low, high, within_high = 0.0, np.inf, count
    while within_high != wanted and high > 1.002 * low and high > 1e-30 and low < 1e30:
        limit, within = np.float32(guess), 0
        for j in range(count):
            within += squared[j] <= limit
        if within < wanted:
            low = guess
        else:
            high, within_high = guess, within
        guess = 1.3 * low if high == np.inf else high / 1.3 if low == 0 else (low + high) / 2
    return high, within_high


@compiled
def _mark_nearest(
    points: np.ndarray,
    level: _Level,
    start: int,
    stop: int,
    neighbors: int,
    work: np.ndarray,
    chosen: np.ndarray,
) -> None:
    dimension = points.shape[1]
    squared = work[dimension]
    for block in range(start, stop):
        first, count, extent = level.bounds[block], 0, 1e-150
        candidates = level.candidates[block]
        while count < len(candidates) and candidates[count] < first:
            for axis in range(dimension):
                extent = max(extent, abs(points[candidates[count], axis] - points[first, axis]))
            count += 1
        # Relative to the block, single precision tells the distances apart.
        for j in range(count):
            for axis in range(dimension):
                work[axis, j] = (points[candidates[j], axis] - points[first, axis]) / extent
        limit = 0.5
        for own in range(first, level.bounds[block + 1]):
            for j in range(count):
                squared[j] = 0
            for axis in range(dimension):
                x = np.float32((points[own, axis] - points[first, axis]) / extent)
                for j in range(count):
                    squared[j] += (work[axis, j] - x) * (work[axis, j] - x)
            limit, within = _bracket(squared, count, min(neighbors, count), limit)
            for j in range(count - 1, -1, -1):
                if within > neighbors and limit / 1.003 < squared[j] <= np.float32(limit):
                    squared[j], within = np.nan, within - 1
                chosen[block, j] |= squared[j] <= np.float32(limit)
