"""Intervals, discs and balls, on any number of axes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from kfpde.errors import ProblemError
from kfpde.geometry import checks
from kfpde.geometry.combination import Solid
from kfpde.geometry.counts import widest_gaps
from kfpde.geometry.cubature import sobol
from kfpde.geometry.curves import Curves, circles, segments
from kfpde.geometry.domain import State
from kfpde.geometry.faces import Faces, flat_faces
from kfpde.geometry.lattice import Spacing, check_capacity
from kfpde.geometry.points import Contacts, Points
from kfpde.geometry.search import normalized, norms, thin
from kfpde.geometry.shape import Shape, side_at_depth
from kfpde.geometry.territory import Territory

# Quasi-random candidates for each point of a ball of more than three axes.
_CANDIDATES = 4


def sphere_area(dimension: int) -> float:
    """Of the unit sphere in a space of so many axes."""
    return 2 * math.pi ** (dimension / 2) / math.gamma(dimension / 2)


def directions(U: np.ndarray) -> np.ndarray:
    """Unit vectors, which are evenly spread if the rows of U are so in the unit cube."""
    return normalized(ndtri(np.clip(U, 1e-15, 1 - 1e-15)))


class Ball(Solid, Shape):
    """An interval, a disc or a ball on any number of axes.

    Args:
        center: a coordinate for each axis.
        radius: a positive number.
        name: the name of its surface, as a part of the boundary.
        axes: the axes' names, by default x, y, z, or with more than three x1, x2, ...

    Examples:
        >>> import kfpde as kf
        >>> kf.Ball((0, 0), 1.0, name="rim").parts
        ('boundary', 'rim')
    """

    def __new__(
        cls, center: Any = (), radius: Any = None, name: Any = "ball", axes: Any = None
    ) -> Any:
        is_high = checks.real_array(center, "The centre").size > 3
        return super().__new__(_HighBall if is_high else cls)

    def __init__(self, center: Any, radius: float, name: str = "ball", axes: Any = None) -> None:
        self.center = checks.frozen(np.atleast_1d(checks.real_array(center, "The centre")))
        dimension = len(self.center)
        if self.center.ndim > 1 or not dimension or not np.isfinite(self.center).all():
            raise ProblemError(f"The centre is {center!r:.60}. Give a finite number for each axis.")
        size = checks.real_array(radius, "The radius")
        if size.ndim or not 0 < size < np.inf:
            raise ProblemError(f"The radius is {radius!r:.60}. Give one positive, finite number.")
        self.radius, self._name = float(size), checks.part_name(name)
        if axes is None and dimension > 3:
            axes = [f"x{k + 1}" for k in range(dimension)]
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
        count = len(self.axes)
        return sphere_area(count) / count / 2**count

    def _side(self, X: np.ndarray, tolerance: float) -> np.ndarray:
        return side_at_depth(self.radius - norms(X - self.center), tolerance)

    def _curves(self) -> Curves:
        faces = np.zeros((1, 2), dtype=np.int64)
        if len(self.axes) == 3:
            return segments(np.zeros((0, 2, 3)), faces[:0])
        return circles(self.center[None], self.radius * np.eye(2)[None], faces[:, :1])


class _HighBall(Ball):
    """Beyond three axes a lattice all but misses a ball, so its points are quasi-random."""

    def thin_gap(self, points: Points, scales: Any) -> np.ndarray | None:
        return None

    @property
    def _area(self) -> float:
        return sphere_area(len(self.axes)) * self.radius ** (len(self.axes) - 1)

    def _spread(self, U: np.ndarray, reach: float | None) -> np.ndarray:
        """From the unit cube to the ball of this share of the radius, or else to the sphere."""
        share = 1.0 if reach is None else reach * U[:, -1:] ** (1 / len(self.axes))
        return self.center + self.radius * share * directions(U[:, :-1])

    def _candidates(self, count: int, reach: float | None, rng: np.random.Generator) -> np.ndarray:
        U = sobol(len(self.axes) + 1, _CANDIDATES * count + 16)
        return self._spread((U + rng.random(U.shape[1])) % 1, reach)

    def _on_sphere(self, X: np.ndarray) -> Points:
        index = np.arange(len(X))
        return self._points(X, Contacts(index, 0 * index, normalized(X - self.center)))

    def _draw_boundary(self, count: int, rng: np.random.Generator) -> Points:
        return self._on_sphere(self._spread(rng.random((count, len(self.axes) + 1)), None))

    def _draw_inside(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._spread(rng.random((count, len(self.axes) + 1)), 1.0)

    def _sample_even(self, count: int, scales: np.ndarray, rng: np.random.Generator) -> Points:
        return self._evenly(count, None, scales, rng)

    def _sample_uniform(
        self, count: int, on_boundary: int | None, rng: np.random.Generator
    ) -> Points:
        return self._evenly(count, on_boundary, self._natural_scales, rng)

    def _sample_steps(self, steps: np.ndarray, rng: np.random.Generator) -> Points:
        return self._evenly(round(self._lattice_count(steps)), None, steps, rng)

    def _lattice_count(self, steps: np.ndarray) -> float:
        check_capacity(count := self.fill * np.prod(self._extent / steps + 1))
        return max(float(count), 4.0 * len(self.axes))

    def _layers(self, count: int) -> tuple[int, float]:
        """How many of the points go on the sphere, and how far out the others reach."""
        dimension = len(self.axes)
        step = 2 / max((count / self.fill) ** (1 / dimension) - 1, 4)
        reach = 1 - step / 2
        return round(count * min(1 - (reach / (2 - reach)) ** dimension, 0.6)), reach

    def _evenly(
        self, count: int, on_boundary: int | None, scales: np.ndarray, rng: np.random.Generator
    ) -> Points:
        natural, reach = self._layers(count)
        on_boundary = natural if on_boundary is None else on_boundary
        X = self._candidates(on_boundary, None, rng)
        rim = X[np.append(0, widest_gaps(X[:1] / scales, X / scales, on_boundary))[:on_boundary]]
        X = self._candidates(count - len(rim), reach, rng)
        taken = np.vstack([rim, self.center])
        inner = X[widest_gaps(taken / scales, X / scales, count - len(taken))]
        return self._on_sphere(rim)._with_interior(
            np.vstack([self.center, inner])[: count - len(rim)]
        )

    def _sample_graded(
        self,
        spacing: Spacing,
        scales: np.ndarray,
        rng: np.random.Generator,
        territory: Territory | None = None,
    ) -> Points:
        sizes = spacing(self._draw_inside(256, rng))
        typical = np.mean(sizes ** -len(self.axes)) ** (-1 / len(self.axes))
        count = round(self._lattice_count(typical * scales))
        on_boundary, reach = self._layers(count)
        X, Y = self._candidates(on_boundary, None, rng), self._candidates(count, reach, rng)
        rim = X[thin(X / scales, 0.8 * spacing(X))]
        return self._on_sphere(rim)._with_interior(
            Y[thin(Y / scales, 0.8 * spacing(Y), rim / scales)]
        )
