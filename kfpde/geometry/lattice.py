"""Tensor lattices: how many points go on each axis, and refinement where the spacing is small."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from kfpde.errors import CapacityError

Spacing = Callable[[np.ndarray], np.ndarray]

# Stretching an axis changes lengths by rounding, which must not tip a count that sits on a tie.
NUDGE = 1.37e-6
_MOST_POINTS = 60_000_000


def check_capacity(count: float) -> None:
    if count > _MOST_POINTS:
        raise CapacityError(
            f"This sample needs about {count:.3g} points, and the limit is {_MOST_POINTS:,}. "
            "Ask for fewer points or a wider spacing."
        )


def tensor(values: Sequence[np.ndarray]) -> np.ndarray:
    """Every combination of one value for each axis, the last axis varying fastest."""
    grids = np.meshgrid(*values, indexing="ij", copy=False)
    return np.stack(grids, axis=-1).reshape(-1, len(values))


def dilated(mask: np.ndarray) -> np.ndarray:
    """The cells of a grid that are marked or touch a marked one."""
    # scipy.ndimage has this, but is too slow to import for every point cloud.
    for axis in range(mask.ndim):
        before, mask = mask.swapaxes(0, axis), mask.copy()
        after = mask.swapaxes(0, axis)
        after[1:] |= before[:-1]
        after[:-1] |= before[1:]
    return mask


def proportions(lengths: np.ndarray) -> np.ndarray:
    """The lengths over the longest, rounded so that a change of units gives the same lattice."""
    return np.exp(np.round(np.log(lengths / lengths.max()), 7))


def fewest_across(count: int, dimension: int) -> int:
    """The least number of points that a lattice has on any axis, however short."""
    return 4 if count >= 4**dimension else 3


def even_step(lengths: np.ndarray, count: float, fewest: int) -> float:
    """The spacing at which a lattice on a box of these lengths has `count` points."""
    low, high = np.log(lengths.min() / (count + fewest)), np.log(lengths.max())
    for _ in range(3):
        trials = np.linspace(low, high, 4097)
        sizes = np.log(np.maximum(lengths / np.exp(trials)[:, None] + 1, fewest)).sum(axis=1)
        last = min(max(int((sizes > np.log(count) + 1e-12).sum()), 1), 4096)
        low, high = trials[last - 1], trials[last]
    return float(np.exp(high))


def lattice_counts(lengths: np.ndarray, count: int) -> np.ndarray:
    """Points on each axis: at most `count` in all and close to it, at nearly equal spacings."""
    dimension = len(lengths)
    fewest = fewest_across(count, dimension)
    if count <= fewest**dimension:
        return np.full(dimension, fewest)
    lengths = proportions(lengths)
    ideal = np.maximum(lengths / even_step(lengths, count, fewest) + 1, fewest)
    *others, longest = np.argsort(ideal, kind="stable")
    # The shorter axes try counts near their ideal, and the longest takes what is left.
    shifts = (-1, 0, 1, 2) if dimension <= 6 else (0, 1)
    trials = np.ones((len(shifts) ** len(others), dimension))
    choices = np.array(list(itertools.product(shifts, repeat=len(others))))
    trials[:, others] = np.maximum(np.floor(ideal[others] + NUDGE) + choices, fewest)
    trials[:, longest] = count // trials.prod(axis=1)
    trials = trials[trials[:, longest] >= fewest]
    unevenness = np.ptp(np.log((trials - 1) / (ideal - 1)), axis=1)
    shortfall = 1 - trials.prod(axis=1) / count
    cost = unevenness + 2 * shortfall + 10 * np.maximum(shortfall - 0.03, 0)
    return trials[np.argmin(np.round(cost, 6))].astype(np.int64)


def graded_cells(
    lengths: np.ndarray, spacing: Spacing, probes: np.ndarray
) -> tuple[np.ndarray, Spacing]:
    """The cells of the lattice at the widest spacing, and the spacing in units of such a cell."""
    widest = min(spacing(probes).max(), lengths.max() / 3)
    cells = np.maximum(np.round(lengths / widest + NUDGE), 3)
    return cells, lambda X: np.minimum(spacing(X) / widest, 1)


def refine(
    cells: np.ndarray,
    spacing: Spacing | None,
    survey: Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Points strictly inside the box [0, cells], at `spacing` (1 if None) or finer.

    Cells are halved until they are as small as the spacing at their centres; each gives its lower
    corner, and its centre too if it is still somewhat large. `survey(centers, size)` tells which
    cells to keep and which of those are well inside a shape. The second result marks the points
    of such cells.
    """
    dimension = len(cells)
    size = 2.0 ** max(int(np.log2(cells.max())) - 3, 0) if survey else 1.0
    check_capacity(np.ceil(cells / size).prod())
    corners = tensor([np.arange(0, length, size) for length in cells])
    is_deep = np.full(len(corners), survey is None)
    halves = tensor([np.array([0.0, 0.5])] * dimension)
    # The thresholds lie midway, in density, between a lattice, its centred form and its half.
    center_ratio = 2 ** (0.5 / dimension) + NUDGE
    split_ratio = 2 ** (0.5 + (dimension > 1) * 0.5 / dimension) + NUDGE
    points, depths = [corners[:0]], [is_deep[:0]]
    while len(corners):
        if survey is not None:
            unsure = np.flatnonzero(~is_deep)
            keep = is_deep.copy()
            keep[unsure], is_deep[unsure] = survey(corners[unsure] + size / 2, size)
            corners, is_deep = corners.compress(keep, axis=0), is_deep[keep]
        if size <= 1:
            ratio = size / spacing(corners + size / 2) if spacing else np.ones(len(corners))
            split = (ratio > split_ratio) & (size > 1e-9)
            cornered = ~split & (corners.T > 0).all(axis=0)
            centered = ~split & (ratio > center_ratio)
            points += [corners.compress(cornered, axis=0), corners[centered] + size / 2]
            depths += [is_deep[cornered], is_deep[centered]]
            corners, is_deep = corners[split], is_deep[split]
        check_capacity(len(corners) * len(halves) + sum(map(len, points)))
        corners = (corners[:, None] + size * halves).reshape(-1, dimension)
        is_deep = np.repeat(is_deep, len(halves))
        if size > 1:
            within = np.logical_and.reduce([corners[:, k] < cells[k] for k in range(dimension)])
            corners, is_deep = corners.compress(within, axis=0), is_deep[within]
        size /= 2
    return np.concatenate(points), np.concatenate(depths)
