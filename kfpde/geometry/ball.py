"""Intervals, discs and balls."""

from __future__ import annotations

from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import checks
from kfpde.geometry.curves import Curves, circles, segments
from kfpde.geometry.domain import State
from kfpde.geometry.faces import Faces, flat_faces
from kfpde.geometry.search import norms
from kfpde.geometry.shape import Shape, side_at_depth


class Ball(Shape):
    """An interval, a disc or a ball.

    Args:
        center: a coordinate for each axis.
        radius: a positive number.
        name: the name of its surface, as a part of the boundary.
        axes: the axes' names, by default x, y, z.

    Examples:
        >>> import kfpde as kf
        >>> kf.Ball((0, 0), 1.0, name="rim").parts
        ('boundary', 'rim')
    """

    def __init__(self, center: Any, radius: float, name: str = "ball", axes: Any = None) -> None:
        self.center = checks.frozen(np.atleast_1d(checks.real_array(center, "The centre")))
        dimension = len(self.center)
        if self.center.ndim > 1 or not 1 <= dimension <= 3 or not np.isfinite(self.center).all():
            raise ProblemError(f"The centre is {center!r:.60}. Give one to three finite numbers.")
        size = checks.real_array(radius, "The radius")
        if size.ndim or not 0 < size < np.inf:
            raise ProblemError(f"The radius is {radius!r:.60}. Give one positive, finite number.")
        self.radius, self._name = float(size), checks.part_name(name)
        self.axes = checks.axis_names(axes, dimension)
        self.bounds = checks.bounds_of(self.center + np.array([[-size], [size]]), self.axes)
        if dimension == 1:
            self._faces = flat_faces(self.bounds[:, None], np.array([[-1], [1]]), np.arange(2))
        else:
            self._faces = Faces(
                corners=self.bounds[None, [0, 1, 1][:dimension]],
                normal=np.zeros((1, dimension)),
                radius=np.array([self.radius]),
                center=self.center[None],
                piece=np.arange(1),
            )
        self._pieces = dict.fromkeys(("boundary", name), tuple(self._faces.piece.tolist()))

    def __repr__(self) -> str:
        return f"Ball({checks.location(self.center)}, {self.radius:g}, name={self._name!r})"

    def to_state(self) -> State:
        header = {"kind": "ball", "axes": list(self.axes), "name": self._name}
        return header | {"radius": self.radius}, {"center": self.center}

    @property
    def fill(self) -> float:
        return (1.0, np.pi / 4, np.pi / 6)[len(self.axes) - 1]

    def _side(self, X: np.ndarray, tolerance: float) -> np.ndarray:
        return side_at_depth(self.radius - norms(X - self.center), tolerance)

    def _curves(self) -> Curves:
        faces = np.zeros((1, 2), dtype=np.int64)
        if len(self.axes) == 3:
            return segments(np.zeros((0, 2, 3)), faces[:0])
        return circles(self.center[None], self.radius * np.eye(2)[None], faces[:, :1])
