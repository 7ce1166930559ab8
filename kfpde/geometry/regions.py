"""A domain in named regions, whose points conform to the interfaces between them."""

from __future__ import annotations

import functools
import operator

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import checks
from kfpde.geometry.combination import Solid
from kfpde.geometry.curves import Curves
from kfpde.geometry.domain import Domain, State
from kfpde.geometry.faces import Faces
from kfpde.geometry.gaps import find_thin_gap
from kfpde.geometry.lattice import Spacing
from kfpde.geometry.overlay import OUTSIDE, Overlay
from kfpde.geometry.points import Contacts, Points
from kfpde.geometry.shape import Shape
from kfpde.geometry.spacetime import SpaceTime
from kfpde.geometry.territory import Territory
from kfpde.geometry.usage import usage

# However small a region is, it has this many spacings along its longest side.
_FEWEST_SPACINGS = 5
# Coordinates read from a file, or held in float32, miss a boundary by this share of an axis.
_ROUNDING = 2e-5


class Regions(Shape):
    """The union of some shapes, in named regions. A later one is cut out of the earlier ones.

    The outer boundary keeps the shapes' parts, and `.regions` lists the names. Fields may have
    kinks and jumps where regions touch.

    Args:
        **regions: under each name a box, ball, polygon or mesh, or a combination of them.

    Examples:
        >>> import kfpde as kf
        >>> rod = kf.Regions(steel=kf.Box(x=(0, 2), y=(0, 1)), copper=kf.Ball((1, 0.5), 0.3))
        >>> rod.regions
        ('steel', 'copper')
        >>> rod.region("steel").contains([[0.1, 0.5], [1.0, 0.5]]).tolist()
        [True, False]
    """

    @usage("Name each region: kf.Regions(steel=box, copper=ball).")
    def __init__(self, /, **regions: Domain) -> None:
        self.regions, self._shapes = tuple(regions), regions
        self._overlay = Overlay(_checked_shapes(regions))
        self.axes, self._tolerance = self._overlay.axes, self._overlay._tolerance
        boxes = np.array([shape.bounds for shape in regions.values()])
        self.bounds = checks.frozen([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
        walls = self._overlay.walls
        # Each interface has a second piece, for its other side. Those are numbered first.
        self._mirrored = int((walls.sides[:, 1] != OUTSIDE).sum())
        self.sides = np.concatenate([walls.sides[: self._mirrored, ::-1], walls.sides])
        self._faces: Faces = walls.faces._replace(piece=walls.faces.piece + self._mirrored)
        self._pieces = self._outer_parts()
        for number, name in enumerate(regions):
            if number not in self.sides[:, 0]:
                raise ProblemError(
                    f"Nothing is left of the region {name!r}, since later ones cover it. List the "
                    "surrounding region first, and then what is cut out of it."
                )
            if name in self._pieces:
                raise ProblemError(
                    f"{name!r} names both a region and a part of the boundary. Rename one of them."
                )
        self._own: dict[str, Domain] = {}
        self._unions: dict[tuple[str, ...], Domain] = {}

    def __repr__(self) -> str:
        return f"Regions({', '.join(f'{name}={each!r}' for name, each in self._shapes.items())})"

    def to_state(self) -> State:
        header, arrays = self._overlay.to_state()
        terms = [
            [name, each] for name, (_, each) in zip(self.regions, header["terms"], strict=True)
        ]
        return {"kind": "regions", "terms": terms}, arrays

    def region(self, name: str) -> Domain:
        if name not in self._own:
            later = self.regions[self.number(name) + 1 :]
            own = shape = self._shapes[name]
            for other in map(self._shapes.__getitem__, later):
                start = np.maximum(shape.bounds[0], other.bounds[0])
                if (np.minimum(shape.bounds[1], other.bounds[1]) > start + self._tolerance).all():
                    own = own - other
            self._own[name] = own
        return self._own[name]

    def only(self, names: tuple[str, ...]) -> Domain:
        """The union of some of the regions."""
        if names not in self._unions:
            self._unions[names] = functools.reduce(operator.or_, map(self.region, names))
        return self._unions[names]

    def number(self, name: str) -> int:
        """The region's place in `regions`."""
        if name not in self.regions:
            raise ProblemError(
                f"There is no region {name!r}. Choose from: {', '.join(self.regions)}."
            )
        return self.regions.index(name)

    def pieces_between(self, one: str, other: str) -> tuple[int, ...]:
        """The pieces on which these regions touch, with normals from the one into the other."""
        pair = self.number(one), self.number(other)
        return tuple(np.flatnonzero((self.sides == pair).all(axis=1)).tolist())

    def is_bounded_by(self, region: str, part: str) -> bool:
        return self.number(region) in self.sides[list(self._pieces[part]), 0]

    def locate(
        self, X: np.ndarray, among: tuple[str, ...] | None = None, first: str | None = None
    ) -> np.ndarray:
        """The number of each point's region, or -1. Columns beyond those of space are ignored.

        Only the regions `among` count. On an interface it is `first`, or else the later region.
        """
        names = sorted(self.regions if among is None else among, key=self.number, reverse=True)
        names.sort(key=lambda name: name != first)
        X, found = X[:, : len(self.axes)], np.full(len(X), OUTSIDE)
        margins = np.diag(_ROUNDING * self._extent)
        for shift in (0.0, *margins, *-margins):
            for name in names:
                if len(rows := np.flatnonzero(found == OUTSIDE)):
                    inside = self.region(name)._contains(np.clip(X[rows] + shift, *self.bounds))
                    found[rows[inside]] = self.number(name)
        return found

    def members(self, points: Points) -> np.ndarray:
        """For each region, a mask of its points. A point on an interface is in all that meet."""
        index, piece, _ = points.contacts
        of_space = piece < len(self.sides)
        members = np.zeros((len(self.regions), len(points)), dtype=bool)
        members[self.sides[piece[of_space], 0], index[of_space]] = True
        rest = np.flatnonzero(~members.any(axis=0))
        found = self.locate(points.coordinates[rest])
        members[found, rest] = found != OUTSIDE
        return members

    def own_contacts(self, points: Points, name: str) -> np.ndarray:
        """A mask of the contacts that bound this region, or that belong to an instant."""
        piece = points.contacts.piece
        inner = self.sides[np.minimum(piece, len(self.sides) - 1), 0]
        return (piece >= len(self.sides)) | (inner == self.number(name))

    def thin_layer(self, points: Points, scales: np.ndarray) -> tuple[str, np.ndarray] | None:
        """A region that faces itself across too few spacings of another, and where it does."""
        for name in self.regions:
            own = self.own_contacts(points, name) & (points.contacts.piece < 2 * self._mirrored)
            walls = Contacts(*(each[own] for each in points.contacts))
            parts = {"boundary": tuple(range(2 * self._mirrored))}
            gap = find_thin_gap(Points(points.axes, points.coordinates, walls, parts), scales)
            if gap is not None:
                return name, gap
        return None

    @functools.cached_property
    def _family(self) -> np.ndarray:  # type: ignore[override]
        return np.pad(self._overlay.wall_families, (self._mirrored, 0))

    def _outer_parts(self) -> dict[str, tuple[int, ...]]:
        overlay, parts = self._overlay, dict[str, list[int]]()
        origin = overlay.walls.origin[self._mirrored :]
        for leaf, offset in zip(overlay._leaves, overlay._offsets, strict=False):
            for name, numbers in leaf._pieces.items():
                own = np.flatnonzero(np.isin(origin - offset, numbers)) + 2 * self._mirrored
                parts.setdefault(name, []).extend(own.tolist())
        return {name: tuple(sorted(numbers)) for name, numbers in parts.items() if numbers}

    def _side(self, X: np.ndarray, tolerance: float) -> np.ndarray:
        return self._overlay._side(X, tolerance)

    def _contains(self, X: np.ndarray) -> np.ndarray:
        return self._overlay._contains(X)

    def _curves(self) -> Curves:
        return self._overlay.wall_curves()

    def _survives(self, face: np.ndarray, X: np.ndarray) -> np.ndarray:
        return self._overlay.wall_survives(face, X)

    def _fine_spots(self, steps: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        found = super()._fine_spots(steps)
        for region in map(self.region, self.regions):
            if (size := (region._extent / steps).max() / _FEWEST_SPACINGS) < 1:
                spots = region.sample_inside(8 * 4 ** len(steps))
                found.append((spots, np.full(len(spots), size)))
        return found

    def _sample_cells(
        self,
        cells: np.ndarray,
        spacing: Spacing | None,
        rng: np.random.Generator,
        resolve_holes: bool = True,
        territory: Territory | None = None,
    ) -> Points:
        points = super()._sample_cells(cells, spacing, rng, resolve_holes, territory)
        return self._with_other_sides(points)

    def _draw_boundary(self, count: int, rng: np.random.Generator) -> Points:
        return self._with_other_sides(super()._draw_boundary(count, rng))

    def _with_other_sides(self, points: Points) -> Points:
        """The points, with each contact on an interface repeated as its other side sees it."""
        index, piece, normal = points.contacts
        shared = piece < 2 * self._mirrored
        index = np.concatenate([index, index[shared]])
        piece = np.concatenate([piece, piece[shared] - self._mirrored])
        normal = np.concatenate([normal, 0.0 - normal[shared]])
        order = np.argsort(index, kind="stable")
        return self._points(points.coordinates, Contacts(index[order], piece[order], normal[order]))


def regions_of(domain: Domain) -> Regions | None:
    """The domain's space, if that is in regions."""
    space = domain.space if isinstance(domain, SpaceTime) else domain
    return space if isinstance(space, Regions) else None


def in_region(name: str, region: str | None) -> str:
    """The solver's name for a field within a region. No name of the user's can look like it."""
    return name if region is None else f"{region}'s {name}"


def region_of(name: str) -> str | None:
    return name.rpartition("'s ")[0] or None


def without_region(name: str) -> str:
    return name.rpartition("'s ")[2]


def _checked_shapes(regions: dict[str, Domain]) -> list[Solid]:
    if not regions:
        raise ProblemError("There is no region. Name each: kf.Regions(steel=box, copper=ball).")
    first, solids = next(iter(regions.values())), []
    for name, shape in regions.items():
        checks.part_name(name)
        if not isinstance(shape, Solid):
            raise ProblemError(
                f"The region {name!r} is {shape!r:.80}. Give a box, ball, polygon or mesh, or a "
                "combination of them. Add time afterwards: kf.SpaceTime(kf.Regions(...), t=...)."
            )
        if shape.axes != first.axes:
            raise ProblemError(
                f"The region {name!r} has the axes {shape.axes}, and the first has {first.axes}. "
                "Give all the same axes in the same order; balls and polygons take axes=."
            )
        solids.append(shape)
    if len(first.axes) > 3:
        raise ProblemError(
            f"Regions take one to three axes, not {len(first.axes)}. Name the regions in space, "
            "then add time with kf.SpaceTime."
        )
    return solids
