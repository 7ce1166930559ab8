"""A domain cut into boxes of equal content, and the points of a sample that lie in one."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kfpde.geometry.points import Points

# In shares of a box's side. No line of a lattice then lies on a cut, even to rounding.
_ASIDE = 1.37e-6


class Territory(NamedTuple):
    """The box from `low` up to `high`. Several fill all space, and `total` sums over them."""

    low: np.ndarray
    high: np.ndarray
    total: Callable[[int], int]

    def holds(self, X: np.ndarray) -> np.ndarray:
        mask = np.ones(len(X), bool)
        for x, low, high in zip(X.T, self.low, self.high, strict=True):
            mask &= (low <= x) & (x < high)
        return mask

    def share_of(self, points: Points) -> Points:
        """The points that lie in it, and those of the whole boundary."""
        return points.select(points._on_boundary() | self.holds(points.coordinates))

    def count(self, share: Points) -> int:
        """The points of the whole sample."""
        return int(self.total(int(self.holds(share.coordinates).sum())))


def box_number(X: np.ndarray, scales: np.ndarray, number: int, count: int) -> np.ndarray:
    """The corners of one of `count` boxes that each hold as many of X. Long sides are cut first."""
    box = np.repeat([[-np.inf], [np.inf]], X.shape[1], axis=1)
    while count > 1:
        sides, lower = np.ptp(X, axis=0), count // 2
        axis = int(np.argmax(sides / scales))
        cut = np.quantile(X[:, axis], lower / count) + _ASIDE * sides[axis]
        is_upper = number >= lower
        box[int(not is_upper), axis], X = cut, X[(X[:, axis] >= cut) == is_upper]
        number, count = (number - lower, count - lower) if is_upper else (number, lower)
    return box
