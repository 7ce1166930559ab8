"""Uneven points: fewer that are spread like given ones, or drawn together at singularities."""

from __future__ import annotations

import numpy as np

from kfpde.geometry import Points
from kfpde.kernels.ranks import ALONE, Ranks
from kfpde.nonlinear.context import Kernels, SolveContext, count_of
from kfpde.nonlinear.division import graded_sample
from kfpde.nonlinear.rounding_floor import least_spacing
from kfpde.nonlinear.spacing import Spacing
from kfpde.nonlinear.spots import spots_of

# Points draw together within this share of a spot's reach.
_GRADED = 0.3
# The points at which a rank shows the others its spacing.
_SHOWN = 5000
# Random points are about equally even in any scales.
_AS_EVEN = 0.85


def fewer_points(
    context: SolveContext, points: Points, kernels: Kernels, ratio: float, ranks: Ranks = ALONE
) -> int | Points:
    """1 / ratio as many points as all `ranks` have, spread in the same way."""
    X, own_scales = points.coordinates, context.scales(kernels)

    def evenness(scales: np.ndarray) -> float:
        spacing = Spacing(X, scales)
        gaps = ranks.joined(spacing.neighbors(X[:: len(X) // 500 + 1], 2)[0][:, -1])
        return float(np.median(gaps) * np.exp(np.mean(np.log(scales))))

    scales = max([own_scales, context.extents, np.ones(X.shape[1])], key=evenness)
    count, seed = max(round(int(ranks.sum(len(X))) / ratio), 1), context.settings.seed
    spacing = Spacing(X, scales)
    if ranks.size > 1:
        drawn = np.random.default_rng(0).integers(len(X), size=_SHOWN)
        lengths, spacing = spacing.lengths[drawn], Spacing(ranks.joined(X[drawn]), scales)
        spacing.lengths = ranks.joined(lengths)
    low, high = np.quantile(spacing.lengths, [0.02, 0.98])
    if high < 2.5 * low:
        if ranks.size == 1:
            return context.domain.sample_scaled(count, scales, seed)
        if evenness(own_scales) > _AS_EVEN * evenness(scales):
            return count  # Of which each rank places only its own.
    widening = ratio ** (1 / X.shape[1])
    first = graded_sample(context, kernels, lambda Y: widening * spacing(Y), scales, count)
    widening *= (count_of(first) / count) ** (1 / X.shape[1])
    return graded_sample(context, kernels, lambda Y: widening * spacing(Y), scales, count)


def graded_points(context: SolveContext, kernels: Kernels, count: int) -> int | Points:
    """At most `count` points, closer together at the kernels' spots. Without any, the count."""
    spots = spots_of(kernels)
    if not spots or context.domain.time_axis or context.domain.size:
        return count
    scales, least = context.scales(kernels), max(map(least_spacing, kernels.values()))
    cells, dimension = context.extents / scales, len(scales)
    # Along an edge every halving of the spacing costs more points than the one before.
    power = 1.0 if all(len(spot.frame) == dimension for spot in spots) else 0.5

    def sample(step: float) -> Points:
        finest = max(step * min((2 * step / cells.max()) ** power, 0.5), 1.5 * least)

        def spacing(X: np.ndarray) -> np.ndarray:
            closest = np.min([spot.distances(X) for spot in spots], axis=0)
            return np.clip(step * (closest / _GRADED) ** power, min(finest, step), step)

        return graded_sample(context, kernels, spacing, scales, count)

    step, best = (1.5 * context.domain.fill * cells.prod() / count) ** (1 / dimension), None
    for _ in range(8):
        size = count_of(points := sample(step))
        if size <= count and (best is None or size > count_of(best)):
            best = points
        if 0.85 * count < size <= count:
            break
        step *= (size / (0.93 * count)) ** (1 / dimension)
    return count if best is None else best
