"""How far apart a set of points is, place by place."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from kfpde.factor.parents import nearest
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
        """The side of the cube that each point has to itself, on average over its neighbours."""
        dimension = self.X.shape[1]
        distances, index = self.neighbors(self.X, 3**dimension + 2)
        ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
        lengths = distances[:, -1] * (ball / (distances.shape[1] - 0.5)) ** (1 / dimension)
        # At the boundary half of the ball is empty, so the lower values are the true ones.
        return np.maximum(np.quantile(lengths[index], 0.25, axis=1), 1e-12 * lengths.max())

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.lengths[self.neighbors(X, 1)[1][:, 0]]
