"""A column of a table as a function of the axes: on a line, on a grid, or scattered."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from kfpde.errors import CapacityError, ProblemError
from kfpde.geometry.checks import axis_names, location, real_array
from kfpde.geometry.search import distinct_rows, nearest
from kfpde.io.tessellation import grid_of

MAX_SCATTERED_AXES = 4

_DEGREES = {"nearest": 1, "linear": 1, "cubic": 3}
# Files round their coordinates, so this share of the extent beyond the data still counts as inside.
_MARGIN = 1e-6

_Function = Callable[[np.ndarray], np.ndarray]


class Interpolant:
    """Call it with the axes, in order or by name: numbers, or arrays that broadcast."""

    def __init__(
        self,
        name: str,
        axes: Sequence[str],
        places: np.ndarray,
        values: np.ndarray,
        method: str,
        outside: str | float,
    ) -> None:
        if not isinstance(method, str) or method not in _DEGREES:
            raise ProblemError(f"There is no method {method!r}. Choose from: {list(_DEGREES)}.")
        if not isinstance(outside, Real) and outside not in ("error", "nearest"):
            raise ProblemError(f'outside is {outside!r}. Give "error", "nearest" or a number.')
        self.axes = _checked_axes(axes)
        self.__name__ = name
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(a, kind) for a in self.axes])
        self._method, self._outside = method, outside
        places, self._values = _distinct_data(name, places, values)
        self._low, self._high = places.min(axis=0), places.max(axis=0)
        for axis, low, high in zip(self.axes, self._low, self._high, strict=True):
            if low == high:
                raise ProblemError(f"{name} is given only at {axis} = {low:g}. Drop it from over=.")
        self._places = self._scaled(places)
        self._center = self._places.mean(axis=0)
        degree = _DEGREES[method]
        self._within = _on_grid(self._places, self._values, degree) or _on_simplices(
            name, self._places, self._values, degree
        )

    def __repr__(self) -> str:
        return f"{self.__name__}({', '.join(self.axes)}), {self._method}, from a table"

    def __call__(self, /, *by_position: Any, **by_name: Any) -> np.ndarray:
        try:
            given = self.__signature__.bind(*by_position, **by_name).arguments
            arrays = np.broadcast_arrays(*(real_array(given[axis], axis) for axis in self.axes))
        except (TypeError, ValueError) as error:
            raise ProblemError(
                f"Call {self.__name__} with an array of one shape for each of {self.axes}: {error}"
            ) from error
        X = np.column_stack([array.ravel() for array in arrays])
        if not np.isfinite(X).all():
            raise ProblemError(
                f"{self.__name__} is asked for at NaN or infinity. Check the points."
            )
        return self._evaluate(X).reshape(arrays[0].shape)[()]

    def _scaled(self, X: np.ndarray) -> np.ndarray:
        return (X - self._low) / (self._high - self._low)

    def _evaluate(self, X: np.ndarray) -> np.ndarray:
        scaled = self._scaled(X)
        values = self._within(scaled)
        if (missed := np.isnan(values)).any():
            # A point on the hull may have been rounded to just outside it.
            inward = 4 * _MARGIN * (self._center - scaled[missed])
            values[missed] = self._within(scaled[missed] + inward)
        beyond = np.isnan(values)
        if beyond.any() and self._outside == "error":
            spans = zip(self.axes, self._low, self._high, strict=True)
            raise ProblemError(
                f"{self.__name__} is needed at {location(X[beyond][0])}, outside the table's data "
                f"({beyond.sum():,} of {len(X):,} points are), which lie within "
                + ", ".join(f"{axis} from {low:g} to {high:g}" for axis, low, high in spans)
                + '. Check the units, or pass outside="nearest" or a number to interpolate().'
            )
        if self._method == "nearest":
            values = self._nearest(scaled)
        elif self._outside == "nearest":
            # Clipping first keeps the values continuous across the sides of a grid.
            clipped = np.clip(scaled[beyond], 0, 1)
            edge = self._within(clipped)
            values[beyond] = np.where(np.isnan(edge), self._nearest(scaled[beyond]), edge)
        if not isinstance(self._outside, str):
            values[beyond] = self._outside
        return values

    def _nearest(self, scaled: np.ndarray) -> np.ndarray:
        return self._values[nearest(self._places, scaled)[1].ravel()]


def _checked_axes(axes: Sequence[str]) -> tuple[str, ...]:
    if not axes:
        raise ProblemError('over is empty. Name the columns of coordinates: over=["x", "y"].')
    try:
        return axis_names(axes, len(axes))
    except ProblemError as error:
        raise ProblemError(
            f'{error} A dict gives each axis its column: over={{"x": 0, "y": "Depth (m)"}}.'
        ) from None


def _distinct_data(
    name: str, places: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rows = np.flatnonzero(~np.isnan(values))
    places, values = places[rows], values[rows]
    if not len(rows):
        raise ProblemError(f"{name} has no values. Choose another column.")
    if not (usable := np.isfinite(places).all(axis=1) & np.isfinite(values)).all():
        k = np.argmin(usable)
        raise ProblemError(
            f"Data row {rows[k] + 1} gives {name} = {values[k]:g} at {location(places[k])}, which "
            "is not all finite. Correct or remove that row."
        )
    first, label = distinct_rows(places)
    twin = first[label]
    if (differs := np.abs(values - values[twin]) > 1e-9 * np.abs(values).max()).any():
        k = np.argmax(differs)
        raise ProblemError(
            f"Data rows {rows[twin[k]] + 1} and {rows[k] + 1} give {name} = {values[twin[k]]:g} "
            f"and {values[k]:g} at the same place, {location(places[k])}. Add the column that "
            "tells them apart to over=, or keep one of them."
        )
    return places[first], values[first]


def _on_grid(places: np.ndarray, values: np.ndarray, degree: int) -> _Function | None:
    """A tensor-product spline that is NaN beyond the data, if the places fill a grid."""
    from scipy.interpolate import NdBSpline, make_interp_spline  # Slow to import.

    if (grid := grid_of(places)) is None:
        return None
    ticks, rows = grid
    coefficients = values[rows]
    knots, degrees = [], tuple(min(degree, count - 1) for count in rows.shape)
    for axis, (along, k) in enumerate(zip(ticks, degrees, strict=True)):
        spline = make_interp_spline(along, coefficients, k=k, axis=axis)
        coefficients = np.moveaxis(spline.c, 0, axis)
        knots.append(spline.t)
    return partial(_in_unit_box, NdBSpline(tuple(knots), coefficients, degrees))


def _in_unit_box(spline: _Function, scaled: np.ndarray) -> np.ndarray:
    inside = (np.abs(scaled - 0.5) <= 0.5 + _MARGIN).all(axis=1)
    return np.where(inside, spline(np.clip(scaled, 0, 1)), np.nan)


def _on_simplices(name: str, places: np.ndarray, values: np.ndarray, degree: int) -> _Function:
    """Interpolation on the Delaunay triangulation, NaN beyond the convex hull."""
    from scipy.interpolate import CloughTocher2DInterpolator, LinearNDInterpolator
    from scipy.spatial import Delaunay, QhullError

    if places.shape[1] > MAX_SCATTERED_AXES:
        raise CapacityError(
            f"{name} is scattered over more than {MAX_SCATTERED_AXES} axes. Give it on a grid."
        )
    if degree > 1 and places.shape[1] > 2:
        raise ProblemError(f'{name} is scattered over more than two axes. Use method="linear".')
    try:
        mesh = Delaunay(places)
    except QhullError as error:
        raise ProblemError(
            f"{name} is given only on one line or plane. Use fewer axes in over=."
        ) from error
    kind = LinearNDInterpolator if degree == 1 else CloughTocher2DInterpolator
    return partial(_in_rows, kind(mesh, values), len(places) ** (1 / places.shape[1]))


def _in_rows(interpolator: _Function, cells_across: float, scaled: np.ndarray) -> np.ndarray:
    """Each search walks from the last simplex found, so neighbours should come in turn."""
    order = np.lexsort((scaled[:, 0], *np.floor(scaled[:, 1:] * cells_across).T))
    result = np.empty(len(scaled))
    result[order] = interpolator(scaled[order])
    return result
