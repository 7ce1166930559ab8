"""How far apart a set of points is, place by place."""

from __future__ import annotations

import math

import numpy as np

from kfpde.geometry.search import nearest


def local_spacing(X: np.ndarray) -> np.ndarray:
    """The side of the cube that each point has to itself, on average over its neighbours."""
    dimension = X.shape[1]
    distances, index = nearest(X, X, 3**dimension + 2)
    ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
    lengths = distances[:, -1] * (ball / (distances.shape[1] - 0.5)) ** (1 / dimension)
    # At the boundary half of the ball is empty, so the lower values are the true ones.
    rank = index.shape[1] // 4
    return np.maximum(np.partition(lengths[index], rank, axis=1)[:, rank], 1e-12 * lengths.max())
