"""How far apart a set of points is, place by place."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kfpde.factor.parents import nearest
from kfpde.geometry.spacing import local_spacing
from kfpde.kernels.kdtree import KDTree


class Spacing:
    """A length in x / scales at each of some points, and elsewhere that of the nearest."""

    def __init__(self, X: np.ndarray, scales: np.ndarray) -> None:
        self.X, self.scales = X, scales
        self._tree = KDTree((X - X[0]) / scales)

    def neighbors(self, X: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        return nearest(self._tree, (X - self.X[0]) / self.scales, count)

    @cached_property
    def lengths(self) -> np.ndarray:
        return local_spacing((self.X - self.X[0]) / self.scales)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.lengths[self.neighbors(X, 1)[1][:, 0]]
