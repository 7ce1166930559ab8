"""Median splits of a point set, as in a k-d tree."""

from __future__ import annotations

import numpy as np

from kfpde.kernels.compiled import compiled


@compiled
def bounding_box(points: np.ndarray, start: int, stop: int, box: np.ndarray) -> int:
    """Write the corners of points[start:stop] into box, and return its longest axis."""
    longest = 0
    for axis in range(points.shape[1]):
        low = high = points[start, axis]
        for i in range(start, stop):
            low, high = min(low, points[i, axis]), max(high, points[i, axis])
        box[0, axis], box[1, axis] = low, high
        if high - low > box[1, longest] - box[0, longest]:
            longest = axis
    return longest


@compiled
def partition(
    points: np.ndarray, index: np.ndarray, start: int, stop: int, cut: int, axis: int
) -> None:
    """Reorder points and index so that those before `cut` are the lowest along the axis."""
    low, high = start, stop - 1
    while low < high:
        a, b, c = points[low, axis], points[cut, axis], points[high, axis]
        pivot = max(min(a, b), min(max(a, b), c))
        i, j = low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                index[i], index[j] = index[j], index[i]
                for k in range(points.shape[1]):
                    points[i, k], points[j, k] = points[j, k], points[i, k]
                i, j = i + 1, j - 1
        if j < cut:
            low = i
        if cut < i:
            high = j


@compiled
def _split(
    points: np.ndarray,
    index: np.ndarray,
    size: int,
    width: float,
    box: np.ndarray,
    group_end: np.ndarray,
) -> None:
    start = 0
    while start < len(points):
        stop = group_end[start]
        axis = bounding_box(points, start, stop, box)
        if stop - start <= size and box[1, axis] - box[0, axis] <= width:
            start = stop
            continue
        # Cutting between whole groups leaves them nearly full, which a plain median would not.
        groups = max(2, (stop - start + size - 1) // size)
        cut = start + (stop - start) * (groups // 2) // groups
        partition(points, index, start, stop, cut, axis)
        group_end[start], group_end[cut] = cut, stop


def compact_groups(
    points: np.ndarray, size: int, width: float = np.inf, bins: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Groups of at most `size` nearby points, none wider than `width`.

    Group g is index[bounds[g]:bounds[g + 1]]. The groups follow a space-filling curve.
    With `bins`, a row of numbers for each point, only points of equal rows share a group. Then
    a bin's groups depend on its own points alone, and on their order.
    """
    count, dimension = points.shape
    index, group_end = np.arange(count), np.zeros(count, np.int64)
    starts = index[:1]
    if bins is not None:
        index = np.lexsort(bins.T)
        starts = np.append(0, 1 + np.flatnonzero(np.diff(bins[index], axis=0).any(axis=1)))
    group_end[starts] = np.append(starts[1:], count)
    work = np.asarray(points.take(index, axis=0), dtype=float, order="C")
    _split(work, index, size, float(width), np.empty((2, dimension)), group_end)
    return index, np.append(np.flatnonzero(group_end), count)


def group_centers(points: np.ndarray, index: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The mean position of each group."""
    return np.add.reduceat(points[index], bounds[:-1]) / np.diff(bounds)[:, None]
