"""How far apart a set of points is, place by place, and how it should be near a singularity."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from pykdtree.kdtree import KDTree

from kfpde.factor.pattern import nearest
from kfpde.geometry import Points
from kfpde.kernels.covariance import radial
from kfpde.kernels.distortion import Spot
from kfpde.solver.floor import least_spacing
from kfpde.solver.run import Kernels, Run

# Points draw together within this share of a spot's reach.
_GRADED = 0.3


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


def spots_of(kernels: Kernels) -> tuple[Spot, ...]:
    """The kernels that have any spots all have the same."""
    return max((kernel.spots for kernel in kernels.values()), key=len)


def graded_points(run: Run, kernels: Kernels, count: int) -> int | Points:
    """At most `count` points, closer together at the kernels' spots. Without any, the count."""
    spots = spots_of(kernels)
    if not spots or run.domain.time_axis or run.domain.size:
        return count
    scales, least = run.scales(kernels), max(map(least_spacing, kernels.values()))
    cells, dimension = run.extents / scales, len(scales)
    # Along an edge every halving of the spacing costs more points than the one before.
    power = 1.0 if all(len(spot.frame) == dimension for spot in spots) else 0.5

    def sample(step: float) -> Points:
        finest = max(step * min((2 * step / cells.max()) ** power, 0.5), 1.5 * least)

        def spacing(X: np.ndarray) -> np.ndarray:
            closest = np.min([spot.distances(X) for spot in spots], axis=0)
            return np.clip(step * (closest / _GRADED) ** power, min(finest, step), step)

        return run.domain.sample_graded(spacing, scales, run.settings.seed)

    step, best = (1.5 * run.domain.fill * cells.prod() / count) ** (1 / dimension), None
    for _ in range(8):
        points = sample(step)
        if len(points) <= count and (best is None or len(points) > len(best)):
            best = points
        if 0.85 * count < len(points) <= count:
            break
        step *= (len(points) / (0.93 * count)) ** (1 / dimension)
    return count if best is None else best


def focused(run: Run, kernels: Kernels, points: Points) -> Kernels:
    """The kernels, with each spot's core as wide as the spacing of these points there.

    A wider core leaves the singularity its cost. A narrower one, or a higher power, would admit
    unbounded solutions of the equation, which the points are too far away to rule out.
    """
    if not (spots := spots_of(kernels)):
        return kernels
    X, scales = points.coordinates, run.scales(kernels)
    spacing = Spacing(X, scales, np.zeros(0))

    def step_at(some: np.ndarray) -> float:
        return float(np.median(spacing.neighbors(some, 2 * X.shape[1] + 2)[0][:, -1])) / 2**0.5

    usual = step_at(run.domain.sample_inside(100))

    def fitted(spot: Spot) -> Spot:
        distances = spot.distances(X)
        step = step_at(X[distances <= distances.min() + 1e-6])
        grading = float(np.clip(np.log(usual / step) / np.log(8), 0, 1))
        core = (0.7 + 0.3 * grading) * step * float(np.linalg.norm(spot.frame[0] * scales))
        return spot._replace(core=min(float(f"{core:.3g}"), 1.0), power=round(2 + grading / 2, 1))

    spots = tuple(map(fitted, spots))
    return {
        name: dataclasses.replace(radial(kernel), spots=spots) if kernel.spots else kernel
        for name, kernel in kernels.items()
    }
