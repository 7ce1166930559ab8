"""A domain cut into boxes of equal content, and the points of a sample that lie in one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.geometry.points import Points
from kfpde.kernels.ranks import Ranks

# In shares of a box's side. No line of a lattice then lies on a cut, even to rounding.
_ASIDE = 1.37e-6
# Of a sample that may be far larger than any share.
_AT_ONCE = 16_384


class Territory(NamedTuple):
    """A rank's `box`, from its first row up to its second. Those of all `ranks` fill all space."""

    box: np.ndarray
    ranks: Ranks

    def holds(self, X: np.ndarray) -> np.ndarray:
        mask = np.ones(len(X), bool)
        for x, low, high in zip(X.T, *self.box, strict=True):
            mask &= (low <= x) & (x < high)
        return mask

    def homes(self, X: np.ndarray) -> np.ndarray:
        """The rank whose territory holds each point. All ranks must ask, each for its own X."""
        found = np.full(len(X), self.ranks.rank)
        elsewhere = np.flatnonzero(~self.holds(X))
        for rank, box in enumerate(self.ranks.gather(self.box)):
            found[elsewhere[self._replace(box=box).holds(X[elsewhere])]] = rank
        return found

    def share_of(self, points: Points) -> Points:
        """The points that lie in it, and those of the whole boundary."""
        X, (index, piece, normal) = points.coordinates, points.contacts
        starts = range(0, len(X), _AT_ONCE)
        held = [start + np.flatnonzero(self.holds(X[start : start + _AT_ONCE])) for start in starts]
        kept = np.unique(np.concatenate([index, *held]))
        contacts = np.searchsorted(kept, index), piece, normal
        return Points(points.axes, X[kept], contacts, points.parts)

    def meets_cells(
        self, centers: np.ndarray, size: float, origin: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which cells of a lattice may reach into it, and which lie inside. They count in steps."""
        low, high = (self.box - origin) / steps
        beyond = np.maximum(low - centers, centers - high).max(axis=1)
        return beyond < size, beyond < -size / 2

    def count(self, share: Points) -> int:
        """The points of the whole sample."""
        return int(self.ranks.sum(int(self.holds(share.coordinates).sum())))


class Share(Points):
    """One rank's part of a sample of `total` points: its `territory`, and the whole boundary."""

    territory: Territory
    total: int

    def __init__(self, points: Points, territory: Territory) -> None:
        super().__init__(points.axes, points.coordinates, points.contacts, points.parts)
        object.__setattr__(self, "territory", territory)
        object.__setattr__(self, "total", territory.count(points))

    def whole(self) -> Points:
        """For a level that is too small to divide."""
        is_rim = self._on_boundary()
        inside = self.territory.ranks.joined(self.coordinates[~is_rim])
        return self.select(is_rim)._with_interior(inside)


def territory_of(X: np.ndarray, scales: np.ndarray, ranks: Ranks) -> Territory:
    """This rank's, if all are to hold as many of X. Long sides are cut first."""
    number, count = ranks.rank, ranks.size
    box = np.repeat([[-np.inf], [np.inf]], X.shape[1], axis=1)
    while count > 1:
        sides, lower = np.ptp(X, axis=0), count // 2
        axis = int(np.argmax(sides / scales))
        cut = np.quantile(X[:, axis], lower / count) + _ASIDE * sides[axis]
        is_upper = number >= lower
        box[int(not is_upper), axis], X = cut, X[(X[:, axis] >= cut) == is_upper]
        number, count = (number - lower, count - lower) if is_upper else (number, lower)
    return Territory(box, ranks)
