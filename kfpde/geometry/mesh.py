"""Regions bounded by a closed surface of flat facets."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import checks
from kfpde.geometry.combination import Solid
from kfpde.geometry.curves import Curves, segments
from kfpde.geometry.domain import Domain, State
from kfpde.geometry.faces import SMOOTH, area_vectors, flat_faces
from kfpde.geometry.locator import Locator
from kfpde.geometry.points import as_points
from kfpde.geometry.search import components, distinct_rows, dots, normalized, norms
from kfpde.geometry.shape import Shape, side_at_depth


class Mesh(Solid, Shape):
    """What `read_mesh` returns: the region inside `facets`, which may face either way.

    A facet is a row of as many vertex numbers as there are axes. `parts` maps names to facets.
    """

    # Mesh files often hold single precision.
    _precision = 2e-7

    def __init__(
        self, vertices: Any, facets: Any, parts: Mapping[str, Any] | None = None, axes: Any = None
    ) -> None:
        self.facets = checks.frozen(facets, np.int64)
        if self.facets.ndim != 2 or not self.facets.size or self.facets.shape[1] > 3:
            raise ProblemError("A mesh needs facets: rows of one, two or three vertex numbers.")
        self.axes = checks.axis_names(axes, self.facets.shape[1])
        self.vertices = checks.frozen(as_points(vertices, len(self.axes), "The mesh's vertices"))
        if not 0 <= self.facets.min() <= self.facets.max() < len(self.vertices):
            raise ProblemError(f"The facets must number the {len(self.vertices)} vertices from 0.")
        self._check_closed()
        self.bounds = checks.bounds_of(self.vertices[self.facets.ravel()], self.axes)
        self._names, self._tags = checks.memberships(parts or {}, len(self.facets), "facets")
        kept, normal = self._oriented()
        sides, pairs = _neighbors(self.facets[kept])
        tag = distinct_rows(self._tags[kept])[1]
        smooth = (dots(*normal[pairs.T]) > SMOOTH) & (tag[pairs[:, 0]] == tag[pairs[:, 1]])
        piece = components(len(kept), *pairs[smooth].T)
        self._creases, self._crease_faces = sides[~smooth], pairs[~smooth]
        self._faces = flat_faces(self.vertices[self.facets[kept]], normal, piece)
        self._pieces = {"boundary": tuple(range(piece.max() + 1))}
        for name, members in zip(self._names, self._tags[kept].T, strict=True):
            if members.any():
                self._pieces[name] = tuple(np.unique(piece[members]).tolist())

    def __repr__(self) -> str:
        return f"Mesh({len(self.facets):,} facets over {', '.join(self.axes)})"

    def to_state(self) -> State:
        header = {"kind": "mesh", "axes": list(self.axes), "names": self._names}
        return header, {"vertices": self.vertices, "facets": self.facets, "tags": self._tags}

    def _side(self, X: np.ndarray, tolerance: float) -> np.ndarray:
        return self._locator.side(X, tolerance)

    def _curves(self) -> Curves:
        if len(self.axes) == 2:
            return segments(self._faces.corners, np.arange(len(self._faces.piece))[:, None])
        return segments(self.vertices[self._creases], self._crease_faces)

    def _check_closed(self) -> None:
        sides = _sides_of(self.facets)
        first, label = distinct_rows(sides)
        loose = sides[first[np.bincount(label) % 2 == 1]]
        if len(loose):
            place = self.vertices[loose[0] if loose.size else self.facets[0]].mean(axis=0)
            raise ProblemError(
                f"The surface is not closed: it has {len(loose):,} loose edges or ends, one at "
                f"{checks.location(place)}. Fill its holes in a mesh editor, or mesh the region "
                "itself and save those cells too."
            )

    def _oriented(self) -> tuple[np.ndarray, np.ndarray]:
        """The facets that have the region on just one side, and their outward normals."""
        corners = self.vertices[self.facets]
        area = area_vectors(corners)
        longest = norms(corners - np.roll(corners, 1, axis=1)).max(axis=1)
        kept = np.flatnonzero(norms(area) > 1e-12 * longest ** (len(self.axes) - 1))
        corners, normal = corners[kept], normalized(area[kept])
        outward = np.zeros(len(kept))
        if len(kept):
            self._locator = Locator(flat_faces(corners, normal, kept))
            middle, step = corners.mean(axis=1), self._tolerance * normal
            outward = (self._side(middle - step, 0) - self._side(middle + step, 0)) / 2
        if not outward.any():
            raise ProblemError("The mesh is empty: it encloses nothing. Mesh a solid region.")
        return kept[outward != 0], (normal * outward[:, None])[outward != 0]


class BoxMesh(Mesh):
    """A box, as set operations need it."""

    _precision = Shape._precision

    def __init__(self, box: Domain) -> None:
        self.axes, self.bounds, self._pieces = box.axes, box.bounds, box._pieces
        dimension = len(box.axes)
        bits = np.array(list(itertools.product((0, 1), repeat=dimension)))
        self.vertices = np.where(bits, box.bounds[1], box.bounds[0])
        sides = np.array([np.flatnonzero(row == end) for row in bits.T for end in (0, 1)])
        halves = [[0, 1, 3], [0, 2, 3]] if dimension == 3 else [list(range(dimension))]
        facets = sides[:, halves].reshape(-1, dimension)
        piece = np.repeat(np.arange(len(sides)), len(halves))
        normal = np.eye(dimension)[piece // 2] * (2 * (piece % 2) - 1)[:, None]
        self._faces = flat_faces(self.vertices[facets], normal, piece)
        sides, pairs = _neighbors(facets)
        sharp = piece[pairs[:, 0]] != piece[pairs[:, 1]]
        self._creases, self._crease_faces = sides[sharp], pairs[sharp]

    def _side(self, X: np.ndarray, tolerance: float) -> np.ndarray:
        depth = np.full(len(X), np.inf)
        for column, (low, high) in zip(X.T, self.bounds.T, strict=True):
            depth = np.minimum(depth, np.minimum(column - low, high - column))
        return side_at_depth(depth, tolerance)


def _sides_of(facets: np.ndarray) -> np.ndarray:
    """Each facet's vertices less one, sorted; row k belongs to facet k modulo their number."""
    ordered = np.sort(facets, axis=1)
    return np.concatenate([np.delete(ordered, k, axis=1) for k in range(facets.shape[1])])


def _neighbors(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sides that two facets share, and those facets."""
    sides = _sides_of(facets)
    if facets.shape[1] == 1:
        return sides[:0], np.zeros((0, 2), dtype=np.int64)
    order = np.lexsort(sides.T)
    shared = np.flatnonzero((sides[order[1:]] == sides[order[:-1]]).all(axis=1))
    return sides[order[shared]], np.column_stack([order[shared], order[shared + 1]]) % len(facets)
