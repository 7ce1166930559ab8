"""Meeting a requested number of points: a search over the spacing, then filling the widest gaps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kfpde.geometry.points import Points
from kfpde.geometry.search import clearance, thin


def fit_count(
    build: Callable[[float], Points],
    count: int,
    step: float,
    widest: float,
    dimension: int,
    size: Callable[[Points], int] = len,
) -> Points:
    """The largest of `build(step)` found with at most `count` points, or else the smallest.

    The search starts at `step`, stays below `widest`, and expects counts like step^-dimension.
    `size` counts a sample, of which `build` may give only a share.
    """
    too_fine, too_wide = 0.0, np.inf
    best, best_size = None, 0
    for attempt in range(14):
        step = min(step, widest)
        found = size(points := build(step))
        if best is None or _misfit(found, count) < _misfit(best_size, count):
            best, best_size = points, found
        if found > count:
            too_fine = step
        else:
            too_wide = step
        if 0.97 * count <= found <= count or too_fine >= min(widest, too_wide / 1.01):
            break
        change = (max(found, 0.25) / (0.985 * count)) ** (1 / max(dimension, 1))
        if too_wide == np.inf:
            # Corners and holes hold their points at any spacing, so the count may hardly move.
            change = max(change, 1.01) ** (2.5 if attempt else 1)
        step *= max(change, 0.25)
        if not too_fine < step < too_wide:
            step = float(np.sqrt((too_fine or too_wide / 2) * too_wide))
    assert best is not None
    return best


def _misfit(found: int, count: int) -> tuple[bool, int]:
    """Any count that fits ranks before any that does not."""
    return found > count, abs(found - count)


def widest_gaps(taken: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """Indices of up to `count` candidates that lie far from `taken` and from each other."""
    chosen = np.zeros(0, dtype=np.int64)
    room = clearance(taken, candidates)
    while len(chosen) < count and room.max(initial=0) > 0:
        missing = count - len(chosen)
        best = np.argsort(-room, kind="stable")[: 4 * missing]
        best = best[room[best] >= 0.8 * room[best[0]]]
        new = best[thin(candidates[best], room[best])[:missing]]
        chosen = np.concatenate([chosen, new])
        room = np.minimum(room, clearance(candidates[new], candidates, room.max()))
    return chosen
