"""More points round each source, where those given would miss its bump."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain, Points, SpaceTime
from kfpde.geometry.checks import location
from kfpde.geometry.search import nearest
from kfpde.geometry.spacing import local_spacing
from kfpde.problem.sources import Bump

# In a bump's deviations: the spacing within it, and how far out that holds.
_SPACING, _CORE = 0.6, 3.5
# How much the spacing grows over a unit of distance beyond.
_GRADING = 0.25
# Points that are at most this much too far apart are left as they are.
_TOLERATED = 1.5


def resolving(bumps: Sequence[Bump], points: Points, domain: Domain) -> Points:
    """The points, with graded ones in their place wherever a bump needs them closer."""
    if not (bumps := [each for each in bumps if each.mass or not domain.size]):
        return points
    space = domain.space if isinstance(domain, SpaceTime) else domain
    places = np.unique(points.coordinates[:, : len(space.axes)], axis=0)
    spacing = local_spacing(places)
    centers = np.array([bump.center for bump in bumps])
    distance, closest = (each[:, 0] for each in nearest(places, centers))
    is_missed = np.maximum(spacing[closest], distance) > _TOLERATED * _wanted(bumps, centers)
    if not is_missed.any():
        return points
    if domain.size:
        k = np.argmax(is_missed)
        raise ProblemError(
            f"The cloud's points are too far apart for the source at {location(centers[k])}. Add "
            f"points there, or give kf.delta radius={10 * spacing[closest[k]]:.2g} or more."
        )

    def present(X: np.ndarray) -> np.ndarray:
        return spacing[nearest(places, X)[1][:, 0]]

    def is_replaced(X: np.ndarray) -> np.ndarray:
        return _wanted(bumps, X) < present(X[:, : len(space.axes)])

    widest = float(np.quantile(spacing, 0.9))
    graded = space.sample_graded(lambda X: np.minimum(_wanted(bumps, X), widest), 1.0)
    new = graded.select(is_replaced(graded.coordinates))
    X = points.coordinates[:, : len(space.axes)]
    is_clear = nearest(new.coordinates, X)[0][:, 0] > 0.5 * present(X)
    if isinstance(domain, SpaceTime):
        new = domain._repeated(new, _instants(points, domain))
    return points.select(~is_replaced(X) & is_clear).joined(new)


def _wanted(bumps: Sequence[Bump], X: np.ndarray) -> np.ndarray:
    spacing = np.full(len(X), np.inf)
    for bump in bumps:
        beyond = np.maximum(bump.distances(X) - _CORE * bump.deviation, 0)
        spacing = np.minimum(spacing, _SPACING * bump.deviation + _GRADING * beyond)
    return spacing


def _instants(points: Points, domain: SpaceTime) -> np.ndarray:
    """Those of the points if they lie in layers, or else as many as a lattice would have."""
    times = np.unique(points.coordinates[:, -1])
    if 3 * len(times) <= len(points):
        return times
    return np.linspace(*domain.interval, round(len(points) ** (1 / len(domain.axes))) + 1)
