"""The search for each block's parents: the nearest earlier points of each of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.factor.halo import View, nudged
from kfpde.kernels.compiled import compiled, compiled_part, in_threads
from kfpde.kernels.functionals import ranges
from kfpde.kernels.kdtree import KDTree

NONE = np.iinfo(np.int32).max
# In mean radii of a block: how much farther than its nearest point a block's centre may lie.
_BLOCK_MARGIN = 1.1


class _Search(NamedTuple):
    """Blocks as runs of positions, and the positions among which their parents are sought."""

    first: np.ndarray
    stop: np.ndarray
    candidates: np.ndarray


def nearest(tree: KDTree, queries: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances to, and indices of, the nearest `count` points, or all if there are fewer."""
    count = min(count, tree.n)
    distance, index = tree.query(np.ascontiguousarray(queries), k=count)
    return distance.reshape(-1, count), index.reshape(-1, count).astype(np.int32)


class Wanted(NamedTuple):
    """The `blocks` to search for, and `numbers` for them that do not depend on the ranks.

    `owned` are all the blocks that this rank answers for. If the level `is_whole`, it has them all.
    """

    blocks: np.ndarray
    numbers: np.ndarray
    owned: np.ndarray
    is_whole: bool


class Surroundings:
    """The points of earlier levels that a level sees, and how far its neighbourhoods reach.

    All that shapes the search is agreed among the ranks, so that each finds what one alone would.
    """

    def __init__(
        self,
        members: np.ndarray,
        probes: np.ndarray,
        pool: np.ndarray,
        positions: np.ndarray,
        neighbors: int,
        view: View,
    ) -> None:
        self._tree, self._positions = KDTree(pool) if len(pool) else None, positions
        self._neighbors, self._view = neighbors, view
        trees = filter(None, [KDTree(members), self._tree])
        distances = np.sort(np.hstack([nearest(tree, probes, neighbors + 1)[0] for tree in trees]))
        reaches = distances[:, min(neighbors, distances.shape[1] - 1)]
        view.needs(probes, reaches[:, None] + (0 if distances.shape[1] > neighbors else np.inf))
        self.reach = float(np.median(view.ranks.joined(reaches)))

    def parents(self, placed: np.ndarray, bounds: np.ndarray, wanted: Wanted) -> np.ndarray:
        """A row for each of the wanted blocks among placed[bounds[b]:bounds[b + 1]].

        It holds positions in rising order, with NONE between them.
        """
        members, sizes, starts = placed[bounds[0] : bounds[-1]], np.diff(bounds), bounds - bounds[0]
        centers = np.add.reduceat(members, starts[:-1]) / sizes[:, None]
        offsets = members - np.repeat(centers, sizes, axis=0)
        radii = np.sqrt(np.maximum.reduceat(np.einsum("ij,ij->i", offsets, offsets), starts[:-1]))
        (own, numbers, owned, is_whole), view = wanted, self._view
        totals = [len(own), len(owned), sizes[owned].sum(), radii[owned].sum()]
        searches, count, size, radius = view.ranks.sum(np.array(totals))
        is_sample = numbers % max(1, int(searches) // 16) == 0

        # The neighbourhoods of a block's points lie within a larger one of its centre.
        around, reach = nudged(centers[own], self.reach), radii[own] + self.reach
        fewest = 3 * (1 + self._neighbors * int(count) // int(size))
        wider = reach + _BLOCK_MARGIN * radius / count
        blocks, farthest = self._within(KDTree(centers), around, wider, fewest, is_sample)
        if not is_whole:
            view.needs(around, farthest[:, None] + 2 * radii[owned].max(initial=0), of_level=True)
        found = [_members(np.where(blocks < own[:, None], blocks, NONE), bounds)]
        if self._tree is not None:
            near, farthest = self._within(self._tree, around, reach, self._neighbors + 2, is_sample)
            view.needs(around, farthest[:, None])
            found.append(np.where(near < NONE, self._positions.take(near, mode="clip"), NONE))
        search = _Search(bounds[own], bounds[own + 1], np.sort(np.hstack(found)))
        chosen: np.ndarray = np.zeros(search.candidates.shape, bool)

        def choose(start: int, stop: int) -> None:
            work = np.empty((placed.shape[1] + 1, chosen.shape[1]), np.float32)
            _mark_nearest(placed, search, start, stop, self._neighbors, work, chosen)

        in_threads(choose, len(chosen), 2048)
        return np.where(chosen, search.candidates, NONE)

    def _within(
        self, tree: KDTree, centers: np.ndarray, radii: np.ndarray, fewest: int, sample: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each centre, at least the points within its radius, and how far it has looked."""
        most = 10 * fewest
        needed = np.sum(nearest(tree, centers[sample], most)[0] <= radii[sample, None], axis=1)
        needed = self._view.ranks.joined(needed)
        count = max(int(np.sort(needed)[3 * len(needed) // 4]) + 1, fewest)
        distances, found = nearest(tree, centers, count)
        farthest = np.maximum(distances[:, -1], radii)
        short = np.flatnonzero(distances[:, -1] < radii)
        while len(short) and count < min(tree.n, most):
            count += count // 3 + 1
            distances, index = nearest(tree, centers[short], count)
            more = (0, 0), (0, index.shape[1] - found.shape[1])
            found = np.pad(found, more, constant_values=NONE)
            found[short], farthest[short] = index, np.maximum(distances[:, -1], radii[short])
            short = short[distances[:, -1] < radii[short]]
        return found, farthest + (0 if count <= tree.n else np.inf)


def _members(blocks: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """For each row of blocks, the positions in them. Both are padded with NONE."""
    row, column = np.nonzero(blocks < NONE)
    listed = blocks[row, column]
    sizes = np.diff(bounds)[listed]
    counts = np.bincount(row, sizes, len(blocks))
    members = np.full((len(blocks), int(counts.max(initial=0))), NONE, np.int32)
    members[np.arange(members.shape[1]) < counts[:, None]] = ranges(bounds[listed], sizes)
    return members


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
    search: _Search,
    start: int,
    stop: int,
    neighbors: int,
    work: np.ndarray,
    chosen: np.ndarray,
) -> None:
    dimension = points.shape[1]
    squared = work[dimension]
    for block in range(start, stop):
        first, count, extent = search.first[block], 0, 1e-150
        candidates = search.candidates[block]
        while count < len(candidates) and candidates[count] < first:
            for axis in range(dimension):
                extent = max(extent, abs(points[candidates[count], axis] - points[first, axis]))
            count += 1
        # Relative to the block, single precision tells the distances apart.
        for j in range(count):
            for axis in range(dimension):
                work[axis, j] = (points[candidates[j], axis] - points[first, axis]) / extent
        limit = 0.5
        for own in range(first, search.stop[block]):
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
