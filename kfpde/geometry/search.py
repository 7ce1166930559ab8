"""Geometry on plain arrays: vectors, neighbours, thinning, overlapping boxes and equal rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from kfpde.kernels.kdtree import KDTree

_PAIRS_AT_ONCE = 100_000


def norms(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dots(vectors, vectors))


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", first, second)


def normalized(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(norms(vectors), 1e-300)[..., None]


def expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair (i, k) with k < counts[i], as two arrays."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def nearest(data: np.ndarray, queries: np.ndarray, k: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices, each of shape (queries, min(k, data))."""
    k = min(k, len(data))
    if not len(queries) or not k:
        return np.zeros((len(queries), k)), np.zeros((len(queries), k), dtype=np.int64)
    distance, index = KDTree(np.ascontiguousarray(data)).query(np.ascontiguousarray(queries), k=k)
    return distance.reshape(-1, k), index.reshape(-1, k).astype(np.int64)


def clearance(data: np.ndarray, queries: np.ndarray, limit: float = np.inf) -> np.ndarray:
    """The distance to the nearest of `data`, or infinity where that is beyond `limit`."""
    if not len(data) or not len(queries):
        return np.full(len(queries), np.inf)
    tree = KDTree(np.ascontiguousarray(data))
    bound = float(limit) if np.isfinite(limit) else None
    return tree.query(np.ascontiguousarray(queries), distance_upper_bound=bound)[0]


def thin(candidates: np.ndarray, radius: np.ndarray, taken: np.ndarray | None = None) -> np.ndarray:
    """Indices of candidates that keep `radius` from `taken` and each other; earlier ones win."""
    taken = candidates[:0] if taken is None else taken
    waiting = np.arange(len(candidates))
    chosen = [waiting[:0]]
    # Small first batches clear most candidates by a cheap one-neighbour query.
    batch_size = max(len(candidates) // 12, 64)
    while len(waiting):
        limit = radius[waiting].max()
        waiting = waiting[clearance(taken, candidates[waiting], limit) >= radius[waiting]]
        batch = waiting[:batch_size]
        distance, neighbor = nearest(candidates[batch], candidates[batch], 8)
        close = distance < radius[batch, None]
        position = np.arange(len(batch))[:, None]
        wins = np.asarray(~(close & (neighbor < position)).any(axis=1))
        # Where even the last neighbour is close, an earlier rival may have gone unseen.
        crowded = np.flatnonzero(wins & close[:, -1:].any(axis=1))
        if 0 < len(crowded) < len(batch):
            wins[crowded] = False
            rivals, sure = batch[crowded], candidates[batch[wins]]
            wins[crowded[thin(candidates[rivals], radius[rivals], sure)]] = True
        elif len(crowded) == len(batch):
            wins[1:] = False
        chosen.append(batch[wins])
        taken = candidates[batch[wins]]
        waiting = np.concatenate([batch[~wins], waiting[batch_size:]])
    return np.sort(np.concatenate(chosen))


def overlap_batches(
    low: np.ndarray, high: np.ndarray, other_low: np.ndarray, other_high: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Index pairs of boxes that overlap, a bounded number at a time."""
    stack = [(np.arange(len(low)), np.arange(len(other_low)))] if len(low) else []
    low, high, other_low, other_high = (
        np.ascontiguousarray(ends.T) for ends in (low, high, other_low, other_high)
    )
    while stack:
        first, second = stack.pop()
        lows, highs = low.take(first, axis=1), high.take(first, axis=1)
        start, stop = lows.min(axis=1), highs.max(axis=1)
        for below, above, least, most in zip(other_low, other_high, start, stop, strict=True):
            second = second[(below[second] <= most) & (above[second] >= least)]
        if len(first) > 1 and len(first) * len(second) > _PAIRS_AT_ONCE and len(low):
            half = len(first) // 2
            first = first[np.argpartition(lows[np.argmax(stop - start)], half)]
            stack += [(first[:half], second), (first[half:], second)]
            continue
        meets = np.ones((len(second), len(first)), dtype=bool)
        for axis in range(len(low)):
            meets &= lows[axis] <= other_high[axis, second, None]
            meets &= highs[axis] >= other_low[axis, second, None]
        rows, columns = np.divmod(np.flatnonzero(meets), len(first))
        yield first[columns], second[rows]


def overlaps(
    low: np.ndarray, high: np.ndarray, other_low: np.ndarray, other_high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """All of `overlap_batches` at once."""
    none = np.zeros(0, dtype=np.int64)
    firsts, seconds = zip(
        (none, none), *overlap_batches(low, high, other_low, other_high), strict=True
    )
    return np.concatenate(firsts), np.concatenate(seconds)


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first index of each distinct row, in order of appearance, and each row's label."""
    order = np.lexsort(rows.T) if rows.shape[1] else np.arange(len(rows))
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    first = order[is_new]
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.argsort(np.argsort(first))[np.cumsum(is_new) - 1]
    return np.sort(first), labels


def coincident(points: np.ndarray, tolerance: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `distinct_rows`, for points that agree to within the tolerance on every axis."""
    order = np.argsort(points, axis=0)
    ordered = np.take_along_axis(points, order, axis=0)
    ranks = np.empty(points.shape, dtype=np.int64)
    steps = np.diff(ordered, axis=0, prepend=ordered[:1]) > tolerance
    np.put_along_axis(ranks, order, np.cumsum(steps, axis=0), axis=0)
    return distinct_rows(ranks)


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Labels 0, 1, ... of the connected components of a graph with the given edges."""
    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)
