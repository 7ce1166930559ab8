"""Boxes in any number of dimensions, sampled by tensor lattices."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import checks
from kfpde.geometry.combination import Solid
from kfpde.geometry.domain import State, within_bounds
from kfpde.geometry.lattice import (
    Spacing,
    check_capacity,
    graded_cells,
    lattice_counts,
    refine,
    tensor,
)
from kfpde.geometry.mesh import BoxMesh
from kfpde.geometry.points import Contacts, Points
from kfpde.geometry.shape import Shape
from kfpde.geometry.territory import Territory
from kfpde.geometry.usage import usage


class Box(Solid):
    """A product of intervals. Its faces are the parts "x_min", "x_max", and so on.

    Args:
        name: makes the faces `name_x_min`, ..., and `name` all of them.
        **ranges: a (low, high) for each axis, under the axis's name.

    Examples:
        >>> import kfpde as kf
        >>> kf.Box(x=(0, 1), y=(0, 2)).parts
        ('boundary', 'x_min', 'x_max', 'y_min', 'y_max')
    """

    @usage("Name each axis: kf.Box(x=(0, 1), y=(0, 1)).")
    def __init__(self, /, *, name: str | None = None, **ranges: Any) -> None:
        if not ranges:
            raise ProblemError("A box needs at least one axis: kf.Box(x=(0, 1)).")
        self.axes = checks.axis_names(ranges, len(ranges))
        self.bounds = checks.frozen(np.transpose([checks.axis_range(*r) for r in ranges.items()]))
        self._name = name
        faces = [f"{axis}_{end}" for axis in self.axes for end in ("min", "max")]
        self._pieces = {"boundary": tuple(range(len(faces)))}
        if name is not None:
            self._pieces[checks.part_name(name)] = self._pieces["boundary"]
            faces = [f"{name}_{face}" for face in faces]
        self._pieces |= {face: (piece,) for piece, face in enumerate(faces)}

    def __repr__(self) -> str:
        ranges = [f"{axis}=({low:g}, {high:g})" for axis, (low, high) in self._ranges.items()]
        return f"Box({', '.join(ranges + ([f'name={self._name!r}'] if self._name else []))})"

    def to_state(self) -> State:
        header = {"kind": "box", "axes": list(self.axes), "name": self._name}
        return header, {"bounds": self.bounds}

    def thin_gap(self, points: Points, scales: Any) -> np.ndarray | None:
        return None

    @property
    def _ranges(self) -> dict[str, np.ndarray]:
        return dict(zip(self.axes, self.bounds.T, strict=True))

    @property
    def fill(self) -> float:
        return 1.0

    @property
    def _area(self) -> float:
        return float(2 * (self._extent.prod() / self._extent).sum())

    def _signed_leaves(self) -> tuple[list[Shape], list[int]]:
        return [BoxMesh(self)], [1]

    def _contains(self, X: np.ndarray) -> np.ndarray:
        return within_bounds(X, self.bounds)

    def _draw_inside(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._draw_in_bounds(count, rng)

    def _with_faces(self, X: np.ndarray) -> Points:
        """Points whose contacts are read off coordinates that equal a bound exactly."""
        faces = [
            np.flatnonzero(X[:, axis] == end)
            for axis, ends in enumerate(self.bounds.T)
            for end in ends
        ]
        index = np.concatenate(faces)
        order = np.argsort(index, kind="stable")
        piece = np.repeat(np.arange(len(faces)), [len(face) for face in faces])[order]
        normal = np.zeros((len(piece), len(self.axes)))
        normal[np.arange(len(piece)), piece // 2] = 2 * (piece % 2) - 1
        return self._points(X, Contacts(index[order], piece, normal))

    def _lattice(self, counts: np.ndarray) -> Points:
        check_capacity(np.prod(counts, dtype=float))
        ticks = [np.linspace(a, b, int(n)) for a, b, n in zip(*self.bounds, counts, strict=True)]
        return self._with_faces(tensor(ticks))

    def _sample_even(self, count: int, scales: np.ndarray, rng: np.random.Generator) -> Points:
        check_capacity(3.0 ** len(self.axes))
        return self._lattice(lattice_counts(self._extent / scales, count))

    def _sample_share(self, M: int, scales: np.ndarray, seed: int, territory: Territory) -> Points:
        counts = lattice_counts(self._extent / scales, M)
        ticks = [np.linspace(a, b, int(n)) for a, b, n in zip(*self.bounds, counts, strict=True)]
        inner = [each[1:-1] for each in ticks]
        faces = [[*inner[:k], each[[0, -1]], *ticks[k + 1 :]] for k, each in enumerate(ticks)]
        sides = zip(inner, *territory.box, strict=True)
        own = [each[(low <= each) & (each < high)] for each, low, high in sides]
        check_capacity(np.prod([len(each) for each in own], dtype=float))
        return self._with_faces(np.concatenate([tensor(each) for each in (*faces, own)]))

    def _sample_uniform(
        self, count: int, on_boundary: int | None, rng: np.random.Generator
    ) -> Points:
        if count >= 3 ** len(self.axes):
            return super()._sample_uniform(count, on_boundary, rng)
        # No lattice is this small, as soon happens in many dimensions.
        return self._sample_random(count, count // 2 if on_boundary is None else on_boundary, rng)

    def _sample_random(
        self, count: int, on_boundary: int | None, rng: np.random.Generator
    ) -> Points:
        if on_boundary is None and count < 3 ** len(self.axes):
            on_boundary = count // 2
        return super()._sample_random(count, on_boundary, rng)

    def _sample_steps(self, steps: np.ndarray, rng: np.random.Generator) -> Points:
        return self._lattice(np.maximum(np.round(self._extent / steps), 2) + 1)

    def _sample_graded(
        self,
        spacing: Spacing,
        scales: np.ndarray,
        rng: np.random.Generator,
        territory: Territory | None = None,
    ) -> Points:
        cells, relative = graded_cells(self._extent / scales, spacing, self._draw_inside(256, rng))
        # Every face refines the same lattice, so the points of neighbouring faces line up.
        faces = itertools.product((0, 1, None), repeat=len(self.axes))
        points = [self._refine_face(ends, cells, relative, territory) for ends in faces]
        return self._with_faces(np.concatenate(points))

    def _refine_face(
        self,
        ends: tuple[int | None, ...],
        cells: np.ndarray,
        spacing: Spacing,
        territory: Territory | None,
    ) -> np.ndarray:
        """Points inside the face that lies at ends[k] of axis k, or spans it where that is None."""
        free = [axis for axis, end in enumerate(ends) if end is None]
        corner = np.array([[self.bounds[end or 0, axis] for axis, end in enumerate(ends)]])

        def place(ticks: np.ndarray) -> np.ndarray:
            X = corner.repeat(len(ticks), axis=0)
            X[:, free] += ticks * (self._extent / cells)[free]
            return X

        survey = None
        if territory is not None and len(free) == len(ends):
            lattice = {"origin": self.bounds[0], "steps": self._extent / cells}
            survey = functools.partial(territory.meets_cells, **lattice)
        return (
            place(refine(cells[free], lambda t: spacing(place(t)), survey)[0]) if free else corner
        )

    def _draw_boundary(self, count: int, rng: np.random.Generator) -> Points:
        if len(self.axes) == 1:
            return self._with_faces(self.bounds[:count])
        areas = np.repeat(1 / self._extent, 2)
        piece = rng.choice(len(areas), count, p=areas / areas.sum())
        X = self._draw_inside(count, rng)
        X[np.arange(count), piece // 2] = self.bounds[piece % 2, piece // 2]
        return self._with_faces(X)
