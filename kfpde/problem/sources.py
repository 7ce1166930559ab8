"""A point source as a narrow bump, which acts like the point wherever it is seen from outside.

The bump has unit mass and no moments of orders one to three. Beyond its radius it gives the exact
field of a point in conduction, elasticity, Stokes flow and bending, and else one of fourth order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain, SpaceTime
from kfpde.geometry.checks import location
from kfpde.geometry.regions import regions_of
from kfpde.geometry.search import normalized, norms

# The radius, as a share of the shortest side or of the reach, unless something is in the way.
_USUAL_RADIUS = 0.02
# A place with less room than this share of that side is on the boundary.
_LEAST_RADIUS = 2e-5
# The radius holds so many standard deviations, which leave out under 1e-5 of the mass.
_DEVIATIONS = 5.5
_PROBES = 1024


@dataclass(frozen=True)
class Source:
    """The input that stands for one `kf.delta`."""

    place: tuple[float, ...]
    radius: float | None

    def __str__(self) -> str:
        return f"kf.delta at {location(np.array(self.place))}"


class Bump(NamedTuple):
    """It spreads over space, or if `is_on_surface` over a boundary or an interface.

    That of a source with a closed form has no `mass`, and only draws points to a boundary near by.
    """

    center: np.ndarray
    radius: float
    is_on_surface: bool
    mass: float = 1.0

    @property
    def deviation(self) -> float:
        return self.radius / _DEVIATIONS

    def distances(self, X: np.ndarray) -> np.ndarray:
        return norms(X[:, : len(self.center)] - self.center)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        dimension = len(self.center) - self.is_on_surface
        half_square = (self.distances(X) / self.deviation) ** 2 / 2
        peak = self.mass * (math.sqrt(2 * math.pi) * self.deviation) ** -dimension
        return peak * np.exp(-half_square) * (1 + dimension / 2 - half_square)


class Bumps:
    """The bump of each source, which keeps clear of the boundary, of interfaces and of `points`."""

    def __init__(self, domain: Domain, points: Sequence[np.ndarray], reach: float = np.inf) -> None:
        self._space = domain.space if isinstance(domain, SpaceTime) else domain
        self._points, self._reach, self._known = points, reach, dict[Source, Bump]()

    def __getitem__(self, source: Source) -> Bump:
        if source not in self._known:
            self._known[source] = self._fitted(source)
        return self._known[source]

    def empty(self, source: Source) -> None:
        """Leave a bump with no mass, whose deviation is about its distance from the boundary."""
        center, room = np.array(source.place), float(np.ptp(self._space.bounds, axis=0).max())
        while room > self[source].radius and not self._has_room(center, room):
            room *= 0.8
        self._known[source] = Bump(center, _DEVIATIONS * room, False, 0.0)

    def _fitted(self, source: Source) -> Bump:
        space, center = self._space, np.array(source.place)
        if not space.contains([center])[0]:
            raise ProblemError(
                f"The source {source} is outside the domain. Check its units, and that its "
                f"coordinates are {', '.join(space.axes)}."
            )
        side = min(float(np.ptp(space.bounds, axis=0).min()), self._reach)
        wanted, least = source.radius or _USUAL_RADIUS * side, _LEAST_RADIUS * side
        gaps = [norms(X[:, : len(center)] - center) for X in self._points]
        if source.radius is None:
            wanted = min([wanted, *(each[each > least].min(initial=np.inf) for each in gaps)])
        room = wanted
        while room >= least and not self._has_room(center, room):
            room *= 0.8
        if source.radius is not None and least <= room < wanted:
            raise ProblemError(
                f"The source {source} has the radius {wanted:g}, which reaches a boundary or an "
                f"interface. Give one of {room:.2g} at most, or leave it out."
            )
        return (
            Bump(center, wanted, True) if room < min(least, wanted) else Bump(center, room, False)
        )

    def _has_room(self, center: np.ndarray, radius: float) -> bool:
        rng = np.random.default_rng(0)
        reach = np.minimum(rng.uniform(0, 1.5, (_PROBES, 1)), 1)
        X = center + radius * reach * normalized(rng.normal(size=(_PROBES, len(center))))
        if (regions := regions_of(self._space)) is None:
            return bool(self._space.contains(X).all())
        return any(regions.region(name).contains(X).all() for name in regions.regions)
