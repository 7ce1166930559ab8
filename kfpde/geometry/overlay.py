"""Shapes laid over one another, with every face that parts two of them or one from the outside."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kfpde.geometry.combination import _ACROSS, _ALONG, _ASKEW, Combination, Solid
from kfpde.geometry.curves import Curves
from kfpde.geometry.faces import Faces
from kfpde.geometry.search import distinct_rows, expand
from kfpde.geometry.surfaces import triangles

OUTSIDE = -1


class Walls(NamedTuple):
    """The leaves' pieces of boundary, cut into new ones wherever another region lies beside them.

    The interfaces come first. New piece k lies on the leaves' piece `origin[k]`, and its normal
    points from the region `sides[k, 0]` into `sides[k, 1]`. `listed` has the overlay's number for
    each of the `faces` in its role, in rising order.
    """

    faces: Faces
    listed: np.ndarray
    origin: np.ndarray
    sides: np.ndarray


class Overlay(Combination):
    """The union of the shapes. A place belongs to the last of them that holds it."""

    def __init__(self, shapes: Sequence[Solid]) -> None:
        self._terms = [("|", shape) for shape in shapes]
        self.axes = shapes[0].axes
        parts = [shape._signed_leaves() for shape in shapes]
        self._leaves = [leaf for leaves, _ in parts for leaf in leaves]
        self._signs = [sign for _, signs in parts for sign in signs]
        self._measure_leaves()

    @cached_property
    def walls(self) -> Walls:
        faces, count = self._faces, len(self._faces.piece)
        role, face = np.divmod(self._found(), count)
        origin, role = np.unique([faces.piece[face], role], axis=1)
        outer, inner = np.divmod(role, len(self._terms))
        order = np.argsort(outer == 0, kind="stable")
        origin, role, sides = origin[order], role[order], np.column_stack([inner, outer - 1])[order]
        # Each new piece takes all the faces of its origin; `survives` tells where they count.
        sizes = np.bincount(faces.piece)
        piece, rank = expand(sizes[origin])
        face = np.argsort(faces.piece, kind="stable")[
            (sizes.cumsum() - sizes)[origin[piece]] + rank
        ]
        listed = face + count * role[piece]
        order = np.argsort(listed)
        own = Faces(*(each[face[order]] for each in faces))._replace(piece=piece[order])
        return Walls(own, listed[order], origin, sides)

    @property
    def wall_families(self) -> np.ndarray:
        kinds = np.column_stack([self._family[self.walls.origin], self.walls.sides])
        return distinct_rows(kinds)[1]

    def wall_curves(self) -> Curves:
        listed = self._edges.faces
        own = np.searchsorted(self.walls.listed, listed)
        return self._edges._replace(faces=np.where(listed < 0, -1, own))

    def wall_survives(self, wall: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Whether these of the walls' faces have their own two regions beside them at X."""
        role, face = np.divmod(self.walls.listed[wall], len(self._faces.piece))
        aside = _ALONG * self._tolerance * _ASKEW[: len(self.axes)]
        one, other = (self._roles(face, self._faces.project(face, X + s)) for s in (aside, -aside))
        return (one == role) & (other == role)

    def _found(self) -> np.ndarray:
        """At least one face of each piece, in each role that the piece has somewhere."""
        faces, count = self._faces, len(self._faces.piece)
        if len(self.axes) == 2:
            return self._edges.faces.ravel()
        if len(self.axes) == 1:
            face, X, on_edges = np.arange(count), faces.corners[:, 0], np.zeros(0, dtype=np.int64)
        else:
            tiles, face = triangles(faces)
            X, on_edges = faces.project(face, tiles.mean(axis=1)), self._edges.faces.ravel()
        aside = _ALONG * self._tolerance * _ASKEW[: len(self.axes)]
        one, other = (self._roles(face, faces.project(face, X + s)) for s in (aside, -aside))
        listed = np.concatenate([on_edges, (face + count * one)[one == other]])
        return listed[listed >= 0]

    def _roles(self, face: np.ndarray, X: np.ndarray) -> np.ndarray:
        step = _ACROSS * self._tolerance * self._faces.normals_at(face, X)
        owner = self._owner[face]
        # Whether an earlier leaf has a face here that looks the same way, or the opposite way.
        along, against = np.zeros((2, len(X)), dtype=bool)

        def leaf_sides() -> Iterator[np.ndarray]:
            for leaf, side in enumerate(self._leaf_sides(np.concatenate([X - step, X + step]), 0)):
                pair, own = side.reshape(2, -1), self._signs[leaf] * np.array([[1], [-1]])
                along[(owner > leaf) & (pair == own).all(axis=0)] = True
                against[(owner > leaf) & (pair == -own).all(axis=0)] = True
                pair[:, owner == leaf] = own
                yield pair

        labels, sides = np.full((2, len(X)), OUTSIDE), leaf_sides()
        for number, (_, term) in enumerate(self._terms):
            side = term._fold(sides) if isinstance(term, Combination) else next(sides)
            labels[side > 0] = number
        inner, outer = labels
        owned = (inner != OUTSIDE) & (inner != outer) & ~along & ~(against & (outer != OUTSIDE))
        return np.where(owned, inner + len(self._terms) * (outer + 1), -1)
