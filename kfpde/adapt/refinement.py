"""More points where the finest innovations are large. It knows nothing of corners or fronts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.geometry import Domain, Points
from kfpde.geometry.lattice import Spacing
from kfpde.geometry.search import nearest
from kfpde.kernels.kdtree import KDTree

# How much the spacing may grow over a unit of distance.
_GRADING = 0.25
# The most that the spacing changes by from one level to the next.
_MOST_SHRINKING, _MOST_WIDENING = 16.0, 1.3
# Of the domain's longest side. Closer points cannot be triangulated.
_LEAST_SPACING = 3e-7
# The share of the points that have a large indicator, if the solution is smooth all over.
_SPREAD = 0.3
# In spacings: the longest maximin length of a point that is among the finest.
FINEST = 1.6

# A mixed degree needs no triangles, but its points must lie clear of the boundary's tolerance.
LEAST_IF_MIXED = 2e-8
# A high degree's parents must stay clear of a singularity, so its spacing grows more slowly.
_GENTLE_GRADING = 0.1
# The powers of the spacing that an indicator falls with under a mixed degree.
_SINGULAR_ORDER, _HIGH_ORDER = 2.0, 12.0
# Beside a singularity the indicator is large too. Followed far, it would fill a plateau.
_MOST_IF_SMOOTH, _MIXED_WIDENING, _MIXED_GENERAL = 2.0, 1.5, 0.2


class Greed(NamedTuple):
    """How far an indicator is followed.

    It is expected to fall with the power `order` of the spacing. Even the widest points multiply
    by the power `general` of the growth.
    """

    order: float
    general: float


# Until the levels agree, an indicator misses what they do not yet show, like the wake of a body.
WARY, GREEDY = Greed(4.0, 0.5), Greed(2.5, 0.3)


def indicators(
    X: np.ndarray, spacing: np.ndarray, lengths: np.ndarray, details: np.ndarray
) -> np.ndarray:
    """By point, the share of the error that the finest `details` round it stand for."""
    finest = np.flatnonzero((lengths <= FINEST * spacing) & np.isfinite(details))
    if not len(finest):
        return np.ones(len(X))
    # Halfway from the RMS to the energy norm, since a rough spot spoils the solution far away too.
    sizes = (details * spacing ** ((X.shape[1] - 1) / 2))[finest]
    return sizes[nearest(X[finest], X, 2 ** X.shape[1])[1]].max(axis=1)


def is_spread(indicator: np.ndarray) -> bool:
    """Whether so much of the domain shares the error that grading would gain little."""
    return bool(np.mean(indicator > 0.1 * indicator.max()) > _SPREAD)


def refined(
    domain: Domain,
    points: np.ndarray,
    scales: np.ndarray,
    spacing: np.ndarray,
    indicator: np.ndarray,
    count: float,
    most: float,
    greed: Greed,
    seed: int,
) -> Points:
    """About `count` points that even out the indicator. Spacings are in x / scales."""
    X, dimension = points / scales, points.shape[1]
    least = _LEAST_SPACING * np.ptp(X, axis=0).max()
    widest = _widest(spacing, dimension) * (len(X) / count) ** (greed.general / dimension)
    steps = np.log(np.maximum(indicator / (indicator.max() + 1e-300), 1e-12)) / greed.order

    def wanted(level: float) -> np.ndarray:
        shrinking = np.exp(np.clip(steps + level, -np.log(_MOST_WIDENING), np.log(_MOST_SHRINKING)))
        return np.clip(spacing / shrinking, least, widest)

    def level_for(count: float) -> float:
        low, high = 0.0, np.log(_MOST_SHRINKING) - steps.min()
        for _ in range(20):
            middle = (low + high) / 2
            too_many = np.sum((spacing / wanted(middle)) ** dimension) > count
            low, high = (low, middle) if too_many else (middle, high)
        return low

    asked = count = min(count, 0.93 * most)
    for tries in range(12):
        graded = _graded(X, wanted(level_for(asked)), _GRADING)
        found = domain.sample_graded(lambda Y: graded(Y / scales), scales, seed)  # noqa: B023
        is_near = 0.85 * count <= len(found) <= 1.1 * count
        if len(found) <= most and (is_near or (tries >= 3 and len(found) <= 1.25 * count)):
            break
        gained = max(len(found) - len(X), 0.1 * (count - len(X)))
        asked = len(X) + (asked - len(X)) * (count - len(X)) / gained
    return found


def refined_for_mixed_degree(
    domain: Domain,
    points: np.ndarray,
    scales: np.ndarray,
    spacing: np.ndarray,
    indicator: np.ndarray,
    is_singular: np.ndarray,
    count: float,
    seed: int,
) -> Points | None:
    """Up to `count` points, in cones round the singular places. None if those alone take more."""
    X, dimension = points / scales, points.shape[1]
    least = LEAST_IF_MIXED * np.ptp(X, axis=0).max()
    widest = _widest(spacing, dimension) * (len(X) / count) ** (_MIXED_GENERAL / dimension)
    logs = np.log(np.maximum(indicator / (indicator.max() + 1e-300), 1e-14))
    orders = np.where(is_singular, _SINGULAR_ORDER, _HIGH_ORDER)
    most = np.where(is_singular, _MOST_SHRINKING, _MOST_IF_SMOOTH)
    low, high, best = -10.0, 40.0, None
    for _ in range(10):
        level = (low + high) / 2
        shrinking = np.clip(np.exp((logs + level) / orders), 1 / _MIXED_WIDENING, most)
        graded = _graded(X, np.clip(spacing / shrinking, least, widest), _GENTLE_GRADING)
        found = domain.sample_graded(lambda Y: graded(Y / scales), scales, seed)  # noqa: B023
        low, high, best = (low, level, best) if len(found) > count else (level, high, found)
        if 0.87 * count < len(found) <= count:
            break
    return best


def _widest(spacing: np.ndarray, dimension: int) -> float:
    return float(np.quantile(spacing, 0.7, weights=spacing**dimension, method="inverted_cdf"))


def _graded(X: np.ndarray, spacing: np.ndarray, grading: float) -> Spacing:
    """The spacing anywhere: that of the nearest point, or less if a finer point is close."""
    octaves = np.floor(2 * np.log2(spacing / spacing.max()))
    groups = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
    trees = [KDTree(X[group]) for group in groups]

    def at(Y: np.ndarray) -> np.ndarray:
        least = np.full(len(Y), spacing.max())
        for group, tree in zip(groups, trees, strict=True):
            distance, index = tree.query(np.ascontiguousarray(Y))
            least = np.minimum(least, spacing[group[index]] + grading * distance)
        return least

    return at
