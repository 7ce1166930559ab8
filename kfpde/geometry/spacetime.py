"""A region of space over an interval of time."""

from __future__ import annotations

from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import checks
from kfpde.geometry.box import Box
from kfpde.geometry.domain import Domain, State, within_bounds
from kfpde.geometry.instants import graded_layers, product
from kfpde.geometry.lattice import (
    NUDGE,
    Spacing,
    check_capacity,
    even_step,
    fewest_across,
    graded_cells,
)
from kfpde.geometry.points import Contacts, Points
from kfpde.geometry.territory import Territory
from kfpde.geometry.usage import usage


class SpaceTime(Domain):
    """A domain over an interval of time.

    "initial" is the first instant, and "boundary" is only the sides. "final" is the last instant,
    for a problem that runs backwards from there.

    Args:
        space: any domain without time.
        **time: one (start, end). The keyword names the time axis, which comes last.

    Examples:
        >>> import kfpde as kf
        >>> kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, 5)).axes
        ('x', 't')
    """

    @usage("Give the space, and name the axis of time: kf.SpaceTime(space, t=(0, 1)).")
    def __init__(self, space: Domain, **time: Any) -> None:
        if not isinstance(space, Domain) or space.time_axis is not None:
            raise ProblemError(
                f"SpaceTime needs a region of space, such as kf.Box(x=(0, 1)), not {space!r}."
            )
        if len(time) != 1:
            raise ProblemError("Give exactly one time axis: kf.SpaceTime(space, t=(0, 1)).")
        ((axis, ends),) = time.items()
        if axis in space.axes:
            raise ProblemError(f"The space already has an axis {axis!r}. Give time another name.")
        self.space, self.regions = space, space.regions
        self.time_axis = axis
        self.interval = checks.axis_range(axis, ends)
        self.axes = checks.axis_names((*space.axes, axis), len(space.axes) + 1)
        self.bounds = checks.frozen(np.column_stack([space.bounds, self.interval]))
        self._initial_piece = max(space._pieces["boundary"], default=-1) + 1
        self._pieces = space._pieces | {"initial": (self._initial_piece,)}

    def __repr__(self) -> str:
        start, end = self.interval
        return f"SpaceTime({self.space!r}, {self.time_axis}=({start:g}, {end:g}))"

    @property
    def parts(self) -> tuple[str, ...]:
        return (*self._pieces, "final")

    def to_state(self) -> State:
        space, arrays = self.space.to_state()
        header = {"kind": "spacetime", "axis": self.time_axis, "interval": list(self.interval)}
        return header | {"space": space}, arrays

    def region(self, name: str) -> Domain:
        return SpaceTime(self.space.region(name), **{self.axes[-1]: self.interval})

    def thin_gap(self, points: Points, scales: Any) -> np.ndarray | None:
        return None if isinstance(self.space, Box) else super().thin_gap(points, scales)

    @property
    def _natural_scales(self) -> np.ndarray:
        return np.append(self.space._natural_scales, self._extent[-1] / self._extent[:-1].max())

    @property
    def fill(self) -> float:
        return self.space.fill

    @property
    def _area(self) -> float:
        return self.space._area * self._extent[-1]

    @property
    def _hull(self) -> Box:
        ranges: dict[str, Any] = {f"x{axis}": ends for axis, ends in enumerate(self.bounds.T)}
        return Box(**ranges)

    def _contains(self, X: np.ndarray) -> np.ndarray:
        during = within_bounds(X[:, -1:], self.bounds[:, -1:])
        return during & self.space._contains(X[:, :-1])

    def _with_initial(self, X: np.ndarray, sides: Contacts) -> Points:
        """Points with these contacts, and one without a normal for each at the first instant."""
        first = np.flatnonzero(X[:, -1] == self.interval[0])
        index = np.concatenate([sides.index, first])
        piece = np.concatenate([sides.piece, np.full(len(first), self._initial_piece)])
        normal = np.concatenate([sides.normal, np.zeros((len(first), len(self.space.axes)))])
        order = np.argsort(index, kind="stable")
        return self._points(X, Contacts(index[order], piece[order], normal[order]))

    def _layers(self, places: Points, layers: int) -> Points:
        check_capacity(len(places) * layers)
        return self._repeated(places, np.linspace(*self.interval, layers))

    def _repeated(self, places: Points, times: np.ndarray) -> Points:
        X, layers = product(places.coordinates, times), len(times)
        index, piece, normal = places.contacts
        index = (len(places) * np.arange(layers)[:, None] + index).ravel()
        sides = Contacts(index, np.tile(piece, layers), np.tile(normal, (layers, 1)))
        return self._with_initial(X, sides)

    def _from_hull(self, points: Points) -> Points:
        """Points of `_hull`, less their contacts with its two faces in time."""
        index, piece, normal = points.contacts
        side = piece < self._initial_piece
        sides = Contacts(index[side], piece[side], normal[side, :-1])
        return self._with_initial(points.coordinates, sides)

    def _sample_even(self, count: int, scales: np.ndarray, rng: np.random.Generator) -> Points:
        if isinstance(self.space, Box):
            return self._from_hull(self._hull._sample_even(count, scales, rng))
        lengths, fewest = self._extent / scales, fewest_across(count, len(scales))
        step = even_step(lengths, count / self.fill, fewest)
        layers = max(round(lengths[-1] / step + NUDGE) + 1, fewest)
        places = self.space._sample_even(max(count // layers, 1), scales[:-1], rng)
        return self._layers(places, max(count // len(places), 3))

    def _sample_steps(self, steps: np.ndarray, rng: np.random.Generator) -> Points:
        layers = max(round(self._extent[-1] / steps[-1]), 2) + 1
        return self._layers(self.space._sample_steps(steps[:-1], rng), layers)

    def _sample_graded(
        self,
        spacing: Spacing,
        scales: np.ndarray,
        rng: np.random.Generator,
        territory: Territory | None = None,
    ) -> Points:
        if isinstance(self.space, Box):
            return self._from_hull(self._hull._sample_graded(spacing, scales, rng))

        def sample(spacing_now: Spacing) -> Points:
            return self.space._sample_graded(spacing_now, scales[:-1], rng)

        cells = graded_cells(self._extent / scales, spacing, self._draw_inside(256, rng))[0]
        times = np.linspace(*self.interval, int(cells[-1]) + 1)
        layers = [
            self._repeated(*pair) for pair in graded_layers(sample, spacing, times, scales[-1])
        ]
        return layers[0].joined(*layers[1:])

    def _draw_inside(self, count: int, rng: np.random.Generator) -> np.ndarray:
        places = self.space._draw_inside(count, rng)
        return np.column_stack([places, rng.uniform(*self.interval, count)])

    def _draw_boundary(self, count: int, rng: np.random.Generator) -> Points:
        sides = self._area / self._natural_scales[-1]
        initial = self.fill * self._extent[:-1].prod()
        on_sides = int(rng.binomial(count, sides / (sides + initial)))
        places = self.space._draw_boundary(on_sides, rng)
        if 0 < len(places) < on_sides:
            places = places.select(rng.integers(len(places), size=on_sides))
        times = np.full(count, self.interval[0])
        times[: len(places)] = rng.uniform(*self.interval, len(places))
        places = places._with_interior(self.space._draw_inside(count - len(places), rng))
        return self._with_initial(np.column_stack([places.coordinates, times]), places.contacts)
