"""Sampling any region that is bounded by faces: corners, then curves, surfaces and the inside."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from kfpde.geometry.checks import generator
from kfpde.geometry.curves import Curves, Ruler, segments
from kfpde.geometry.domain import Domain
from kfpde.geometry.faces import Faces
from kfpde.geometry.gaps import clear_of_boundary
from kfpde.geometry.lattice import Spacing, graded_cells, refine
from kfpde.geometry.outline import Outline
from kfpde.geometry.points import Contacts, Points
from kfpde.geometry.search import clearance, nearest, norms
from kfpde.geometry.surfaces import Surface
from kfpde.geometry.territory import Territory

# How fast the spacing widens with the distance from a small hole.
_GROWTH = 0.5


def side_at_depth(depth: np.ndarray, tolerance: float) -> np.ndarray:
    """`Shape._side` of points that lie so deep inside."""
    return (depth >= tolerance).astype(np.int8) - (depth < -tolerance)


class Shape(Domain):
    """A region of one to three dimensions with an exact boundary."""

    _faces: Faces
    # Lengths below this share of the shape's size are rounding.
    _precision = 1e-9

    @abstractmethod
    def _side(self, X: np.ndarray, tolerance: float) -> np.ndarray:
        """1 inside, -1 outside, 0 within the tolerance of the boundary."""

    @abstractmethod
    def _curves(self) -> Curves:
        """The boundary in two dimensions, or its edges in three."""

    def _survives(self, face: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Whether points of the faces are on the boundary."""
        return np.ones(len(X), dtype=bool)

    @property
    def _family(self) -> np.ndarray:
        """Pieces of one family need no point where they meet without a corner."""
        return np.arange(self._faces.piece.max() + 1)

    @cached_property
    def _tolerance(self) -> float:
        rounding = 16 * np.spacing(np.abs(self.bounds).max())
        return float(self._precision * self._extent.min() + rounding)

    @cached_property
    def _outline(self) -> Outline:
        return Outline(self._curves(), self._faces, self._family, 2 * self._tolerance)

    @cached_property
    def _surface(self) -> Surface:
        return Surface(self._faces, self.bounds, self._survives)

    @cached_property
    def _ends(self) -> Points:
        """The boundary in one dimension, from left to right."""
        X = self._faces.corners[:, 0]
        face = np.argsort(X[:, 0])
        face = face[self._survives(face, X[face])]
        return self._on_faces(X[face], face)

    @cached_property
    def _area(self) -> float:
        if len(self.axes) == 3:
            return self._surface.draw(10_000, np.random.default_rng(0)).area
        return float(self._outline.curves.lengths.sum() if len(self.axes) == 2 else len(self._ends))

    def _contains(self, X: np.ndarray) -> np.ndarray:
        return self._side(X, self._tolerance) >= 0

    def _on_faces(self, X: np.ndarray, face: np.ndarray) -> Points:
        normal = self._faces.normals_at(face, X)
        return self._points(X, Contacts(np.arange(len(X)), self._faces.piece[face], normal))

    def _draw_boundary(self, count: int, rng: np.random.Generator) -> Points:
        if len(self.axes) == 1:
            return self._ends.select(slice(count))
        if len(self.axes) == 3:
            drawn = self._surface.draw(count, rng)
            return self._on_faces(drawn.points, drawn.face)
        curves = self._outline.curves
        curve = rng.choice(curves.rows, count, p=curves.lengths / self._area)
        return self._on_faces(curves.at(curve, rng.random(count)), curves.faces[curve, 0])

    def _sample_steps(self, steps: np.ndarray, rng: np.random.Generator) -> Points:
        return self._sample_cells(np.maximum(np.round(self._extent / steps), 2), None, rng)

    def _sample_even(self, count: int, scales: np.ndarray, rng: np.random.Generator) -> Points:
        return self._fitted(count, scales, rng, None)

    def _sample_share(self, M: int, scales: np.ndarray, seed: int, territory: Territory) -> Points:
        if len(self.axes) > 3:
            return super()._sample_share(M, scales, seed, territory)
        return self._fitted(M, scales, generator(seed), territory)

    def _fitted(
        self, count: int, scales: np.ndarray, rng: np.random.Generator, territory: Territory | None
    ) -> Points:
        steps_of: dict[int, np.ndarray] = {}
        size: Callable[[Points], int] = len if territory is None else territory.count

        def build(steps: np.ndarray, resolve_holes: bool) -> Points:
            cells = np.round(self._extent / steps)
            points = self._sample_cells(cells, None, rng, resolve_holes, territory)
            steps_of[size(points)] = steps
            return points

        points = self._fit(lambda steps: build(steps, True), count, scales, size=size)
        steps = steps_of[size(points)]
        starved = self.fill * np.prod(self._extent / steps + 1) < count / 2
        if starved and self._resolving_holes(steps, None) is not None:
            # Small holes must not take the points that the rest needs: exceed the count instead.
            plain = self._fit(lambda s: build(s, False), max(count // 2, 1), scales, size=size)
            if (wider := steps_of[size(plain)]).prod() < steps.prod():
                return build(wider, True)
        return points

    def _sample_graded(
        self,
        spacing: Spacing,
        scales: np.ndarray,
        rng: np.random.Generator,
        territory: Territory | None = None,
    ) -> Points:
        cells, relative = graded_cells(self._extent / scales, spacing, self._draw_inside(256, rng))
        return self._sample_cells(cells, relative, rng, territory=territory)

    def _sample_cells(
        self,
        cells: np.ndarray,
        spacing: Spacing | None,
        rng: np.random.Generator,
        resolve_holes: bool = True,
        territory: Territory | None = None,
    ) -> Points:
        """Points on a lattice of so many cells, refined where `spacing`, in cells, is below 1."""
        steps = self._extent / cells
        if resolve_holes:
            spacing = self._resolving_holes(steps, spacing)

        def density(X: np.ndarray, along: np.ndarray) -> np.ndarray:
            return norms(along / steps) / (spacing(X) if spacing else 1)

        if len(cells) == 1:
            ends = np.stack([self._ends.coordinates[:-1], self._ends.coordinates[1:]], axis=1)
            ends = ends[self._contains(ends.mean(axis=1))]
            spans = segments(ends, np.zeros((len(ends), 0), dtype=np.int64))
            return self._ends._with_interior(spans.at(*Ruler(spans, density).divide(spans.rows)))
        edges = self._outline.sample(density)
        rim = self._points(*edges)
        if len(cells) == 3:
            rim = rim.joined(self._on_faces(*self._surface.sample(steps, spacing, edges, rng)))
        return rim._with_interior(self._interior(rim, cells, spacing, territory))

    def _fine_spots(self, steps: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Sets of places that the steps would miss, each place with the spacing that it needs."""
        if len(steps) == 1:
            return []
        on_curves = self._outline.fine_spots(steps)
        return [on_curves, self._surface.fine_spots(steps)] if len(steps) == 3 else [on_curves]

    def _resolving_holes(self, steps: np.ndarray, spacing: Spacing | None) -> Spacing | None:
        """`spacing`, made finer round holes that the steps would miss."""
        if not (found := self._fine_spots(steps)):
            return spacing
        spots, sizes = map(np.concatenate, zip(*found, strict=True))
        if not len(spots):
            return spacing
        spots = (spots - self.bounds[0]) / steps

        def resolved(X: np.ndarray) -> np.ndarray:
            size = np.array(spacing(X)) if spacing else np.ones(len(X))
            ticks = (X - self.bounds[0]) / steps
            near = np.flatnonzero(clearance(spots, ticks, 1 / _GROWTH) < np.inf)
            distance, spot = nearest(spots, ticks[near], 2)
            size[near] = np.minimum(size[near], (sizes[spot] + _GROWTH * distance).min(axis=1))
            return size

        return resolved

    def _interior(
        self, rim: Points, cells: np.ndarray, spacing: Spacing | None, territory: Territory | None
    ) -> np.ndarray:
        """The lattice's points that are inside, in the territory, and clear of those of `rim`."""
        origin, steps = self.bounds[0], self._extent / cells
        rim_ticks = (rim.coordinates - origin) / steps
        # The boundary strays up to a spacing from its points, and half a spacing must stay free.
        margin = 1.5 * (spacing(rim.coordinates) if spacing else np.ones(len(rim)))

        def survey(centers: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
            distance, index = nearest(rim_ticks, centers)
            far = distance[:, 0] > size * np.sqrt(len(cells)) / 2 + margin[index[:, 0]]
            deep = far.copy()
            deep[far] = self._contains(origin + centers[far] * steps)
            if territory is None:
                return deep | ~far, deep
            # Cells across the territory's edge are surveyed again, so that none grows beyond it.
            meets, is_within = territory.meets_cells(centers, size, origin, steps)
            return (deep | ~far) & meets, deep & is_within

        local = None if spacing is None else lambda ticks: spacing(origin + ticks * steps)
        ticks, keep = refine(cells, local, survey)
        X = origin + ticks * steps
        shallow = np.flatnonzero(~keep & (ticks < cells).all(axis=1))
        shallow = shallow[self._contains(X[shallow])]
        size = spacing(X[shallow]) if spacing else 1.0
        keep[shallow] = clear_of_boundary(rim, X[shallow], steps, size)
        return X.compress(keep if territory is None else keep & territory.holds(X), axis=0)
