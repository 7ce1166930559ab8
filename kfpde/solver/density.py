"""How far apart a set of points is, place by place."""

from __future__ import annotations

import math

import numpy as np
from pykdtree.kdtree import KDTree

from kfpde.factor.pattern import nearest
from kfpde.geometry import Points
from kfpde.solver.run import Kernels, Run


class Spacing:
    """A length in x / scales at each of some points, and elsewhere that of the nearest."""

    def __init__(
        self, X: np.ndarray, scales: np.ndarray, lengths: np.ndarray | None = None
    ) -> None:
        self.X, self.scales = X, scales
        self._tree = KDTree((X - X[0]) / scales)
        self.lengths = self._measured() if lengths is None else lengths

    def neighbors(self, X: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        return nearest(self._tree, (X - self.X[0]) / self.scales, count)

    def _measured(self) -> np.ndarray:
        """The side of the cube that each point has to itself, on average over its neighbours."""
        dimension = self.X.shape[1]
        distances, index = self.neighbors(self.X, 3**dimension + 2)
        ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
        lengths = distances[:, -1] * (ball / (distances.shape[1] - 0.5)) ** (1 / dimension)
        # At the boundary half of the ball is empty, so the lower values are the true ones.
        return np.maximum(np.quantile(lengths[index], 0.25, axis=1), 1e-12 * lengths.max())

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.lengths[self.neighbors(X, 1)[1][:, 0]]


def fewer_points(run: Run, points: Points, kernels: Kernels, ratio: float) -> int | Points:
    """1 / ratio as many points, spread in the same way."""
    X = points.coordinates

    def evenness(scales: np.ndarray) -> float:
        spacing = Spacing(X, scales, np.zeros(0))
        gaps = spacing.neighbors(X[:: len(X) // 500 + 1], 2)[0][:, -1]
        return float(np.median(gaps) * np.exp(np.mean(np.log(scales))))

    scales = max([run.scales(kernels), run.extents, np.ones(X.shape[1])], key=evenness)
    spacing, count, seed = Spacing(X, scales), max(round(len(X) / ratio), 1), run.settings.seed
    low, high = np.quantile(spacing.lengths, [0.02, 0.98])
    if high < 2.5 * low:
        return run.domain.sample_scaled(count, scales, seed)
    widening = ratio ** (1 / X.shape[1])
    first = run.domain.sample_graded(lambda Y: widening * spacing(Y), scales, seed)
    widening *= (len(first) / count) ** (1 / X.shape[1])
    return run.domain.sample_graded(lambda Y: widening * spacing(Y), scales, seed)
