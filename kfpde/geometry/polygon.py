"""Polygons that do not cross themselves, with a part for each edge."""

from __future__ import annotations

from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import checks
from kfpde.geometry.combination import Solid
from kfpde.geometry.curves import Curves, segments
from kfpde.geometry.domain import State
from kfpde.geometry.faces import area_vectors, flat_faces
from kfpde.geometry.locator import Locator
from kfpde.geometry.points import as_points
from kfpde.geometry.search import dots, normalized, norms, overlap_batches
from kfpde.geometry.shape import Shape


class Polygon(Solid, Shape):
    """The region inside a closed chain of straight edges.

    Args:
        vertices: rows of two coordinates, in order, either way round.
        name: the part `name_k` is the edge from vertex k to the next, and `name` is all of them.
        axes: the axes' names, by default x, y.

    Examples:
        >>> import kfpde as kf
        >>> kf.Polygon([(0, 0), (1, 0), (0, 1)], name="wall").parts
        ('boundary', 'wall', 'wall_0', 'wall_1', 'wall_2')
    """

    def __init__(self, vertices: Any, name: str = "polygon", axes: Any = None) -> None:
        self.vertices = checks.frozen(as_points(vertices, 2, "vertices"))
        self.axes, self._name = checks.axis_names(axes, 2), checks.part_name(name)
        if len(self.vertices) < 3 or not np.ptp(self.vertices, axis=0).all():
            raise ProblemError("The polygon is empty. Give three or more vertices, not in a line.")
        self.bounds = checks.bounds_of(self.vertices, self.axes)
        lengths = norms(np.roll(self.vertices, -1, axis=0) - self.vertices)
        edges = np.flatnonzero(lengths > 4 * self._tolerance)
        ends = np.stack([self.vertices[edges], self.vertices[np.roll(edges, -1)]], axis=1)
        outward = area_vectors(ends)
        turning = np.sign(dots(ends[:, 0] - self.bounds[0], outward).sum()) or 1
        self._faces = flat_faces(ends, turning * normalized(outward), edges)
        self._check_simple()
        self._locator = Locator(self._faces)
        self._pieces = dict.fromkeys(("boundary", name), tuple(edges.tolist()))
        self._pieces |= {f"{name}_{edge}": (edge,) for edge in edges.tolist()}

    def __repr__(self) -> str:
        return f"Polygon({len(self._faces.piece):,} vertices, name={self._name!r})"

    def to_state(self) -> State:
        header = {"kind": "polygon", "axes": list(self.axes), "name": self._name}
        return header, {"vertices": self.vertices}

    @property
    def _family(self) -> np.ndarray:
        return np.zeros(len(self.vertices), dtype=np.int64)

    def _side(self, X: np.ndarray, tolerance: float) -> np.ndarray:
        return self._locator.side(X, tolerance)

    def _curves(self) -> Curves:
        return segments(self._faces.corners, np.arange(len(self._faces.piece))[:, None])

    def _check_simple(self) -> None:
        faces, tolerance = self._faces, self._tolerance
        ends, count = faces.corners, len(faces.piece)
        if count < 3:
            raise ProblemError("The polygon is empty. Give three or more different vertices.")
        for one, other in overlap_batches(*faces.boxes(tolerance), *faces.boxes(0)):
            heights = dots(ends[one] - ends[other, :1], faces.normal[other, None])
            across = dots(ends[other] - ends[one, :1], faces.normal[one, None])
            crosses = np.maximum(heights.prod(axis=1), across.prod(axis=1)) < 0
            crosses &= np.abs(np.c_[heights, across]).min(axis=1) > tolerance
            touches = (np.abs(heights[:, 0]) <= tolerance) & ((one - other) % count > 1)
            touches &= faces.covers(other, ends[one, 0], tolerance)
            if (crosses | touches).any():
                pair = np.argmax(crosses | touches)
                first, second = sorted(faces.piece[[one[pair], other[pair]]])
                raise ProblemError(
                    f"The polygon {'crosses' if crosses[pair] else 'touches'} itself: its edges "
                    f"{first} and {second} meet. List the vertices in order round the outline, "
                    "and cut holes by subtracting shapes: a - b."
                )
