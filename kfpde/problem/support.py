"""The points, and the pieces of boundary, that belong to one region."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from kfpde.geometry import Domain, Points, Regions
from kfpde.geometry.regions import region_of, regions_of

# Every rule asks for the same points, and locating them is the costly part.
_MEMBERS: WeakKeyDictionary[Points, tuple[Regions, np.ndarray]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Support:
    """Where a rule can hold: in `region`, and of its interfaces only on the pieces `walls`.

    The rule of an interface has the region `beyond` it too, into which its normals point.
    """

    regions: Regions
    region: str
    walls: tuple[int, ...] = ()
    beyond: str | None = None

    def holds(self, points: Points) -> np.ndarray:
        """A mask of the region's points."""
        if points not in _MEMBERS or _MEMBERS[points][0] is not self.regions:
            _MEMBERS[points] = self.regions, self.regions.members(points)
        return _MEMBERS[points][1][self.regions.number(self.region)]

    def bounds(self, points: Points) -> np.ndarray:
        """A mask of the contacts that bound the region, in space or in time."""
        own = self.regions.own_contacts(points, self.region)
        return own & self.holds(points)[points.contacts.index]

    def own_points(self, points: Points) -> tuple[np.ndarray, Points]:
        """The indices of the region's points, and those points with the contacts that bound it."""
        contacts = [each[self.bounds(points)] for each in points.contacts]
        index = np.flatnonzero(self.holds(points))
        return index, Points(points.axes, points.coordinates, contacts, points.parts).select(index)

    def open_to(self, points: Points) -> np.ndarray:
        """A mask of the contacts at which the rule can hold."""
        return self.bounds(points) & (points._is_outer() | self.on_walls(points))

    def on_walls(self, points: Points) -> np.ndarray:
        return np.isin(points.contacts.piece, self.walls)

    def just_inside(self, points: Points) -> np.ndarray:
        """The coordinates, off the interfaces by a hair: data that jump there take this side."""
        index, _, normal = points.contacts
        inner, X = self.bounds(points) & ~points._is_outer(), points.coordinates.copy()
        np.subtract.at(X[:, : normal.shape[1]], index[inner], hair(self.regions) * normal[inner])
        return X


def support_of(field: str, domain: Domain) -> Support | None:
    """Where the solver's field of this name lives, if that is a region."""
    regions, region = regions_of(domain), region_of(field)
    return None if regions is None or region is None else Support(regions, region)


def hair(regions: Regions) -> float:
    """A length that is far above the rounding of the coordinates, and changes no smooth data."""
    return 256 * float(np.spacing(np.abs(regions.bounds).max()))
