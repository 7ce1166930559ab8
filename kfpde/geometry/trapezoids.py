"""Plane regions bounded by segments and arcs, cut into cells between two curves."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kfpde.geometry.curves import Curves
from kfpde.geometry.search import expand, norms

# A cell is tested away from its middle, where curves of a symmetric drawing may touch.
_OFF_CENTER = 0.4567


class Trapezoids(NamedTuple):
    """Cell k lies between the `curves` lower[k] and upper[k], for x within spans[k]."""

    curves: Curves
    spans: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def plane(self) -> np.ndarray:
        return self.curves.faces[self.lower, 0]

    def place(self, cell: np.ndarray, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, and the area for each unit of the square's."""
        (start, stop), lower, upper = self.spans[cell].T, self.lower[cell], self.upper[cell]
        # An arc rises like a root where it turns back, but smoothly in this variable.
        is_curved = (self.curves.sweep[lower] != 0) | (self.curves.sweep[upper] != 0)
        share = np.where(is_curved, np.sin(np.pi / 2 * U[:, 0]) ** 2, U[:, 0])
        rate = np.where(is_curved, np.pi / 2 * np.sin(np.pi * U[:, 0]), 1)
        x = start + share * (stop - start)
        bottom, top = (_height(self.curves, each, x) for each in (lower, upper))
        X = np.column_stack([x, bottom + U[:, 1] * (top - bottom)])
        return X, rate * (stop - start) * (top - bottom)


def trapezoids(
    curves: Curves, inside: Callable[[np.ndarray, np.ndarray], np.ndarray], tolerance: float
) -> Trapezoids:
    """The cells that are `inside(plane, X)`.

    The curves' first face numbers the plane that each lies in. Those of one plane may cross only
    where one of them ends, and the spokes of an arc are its radius along x and along y.
    """
    arc = np.flatnonzero(curves.sweep).repeat(2)
    turning = curves.parameter(arc, np.resize([0, np.pi], len(arc)))
    curves = curves.split(arc, turning, tolerance)
    ends = np.column_stack([curves.faces[:, 0].repeat(2), np.sort(curves.ends[:, :, 0]).ravel()])
    marks, index = np.unique(ends, axis=0, return_inverse=True)
    # Between neighbouring marks is a slab, which each curve crosses wholly or not at all.
    is_new = np.append(True, (np.diff(marks[:, 1]) > tolerance) | (np.diff(marks[:, 0]) != 0))
    first, last = (np.cumsum(is_new) - 1)[index.reshape(-1, 2)].T
    marks = marks[is_new, 1]
    curve, rank = expand(last - first)
    slab = first[curve] + rank
    x = marks[slab] + _OFF_CENTER * (marks[slab + 1] - marks[slab])
    y = _height(curves, curve, x)
    order = np.lexsort((y, slab))
    curve, slab, x, y = curve[order], slab[order], x[order], y[order]
    below = np.flatnonzero((np.diff(slab) == 0) & (np.diff(y) > tolerance))
    probes = np.column_stack([x[below], y[below] + _OFF_CENTER * np.diff(y)[below]])
    below = below[inside(curves.faces[curve[below], 0], probes)]
    return _merged(curves, marks, np.array([slab[below], curve[below], curve[below + 1]]))


def _merged(curves: Curves, marks: np.ndarray, cells: np.ndarray) -> Trapezoids:
    """Cells of neighbouring slabs between the same two curves become one."""
    slab, lower, upper = cells = cells[:, np.lexsort(cells)]
    goes_on = (np.diff(cells, prepend=-2) == [[1], [0], [0]]).all(axis=0)
    starts = np.flatnonzero(~goes_on)
    stops = np.flatnonzero(~np.roll(goes_on, -1))
    spans = np.column_stack([marks[slab[starts]], marks[slab[stops] + 1]])
    return Trapezoids(curves, spans, lower[starts], upper[starts])


def _height(curves: Curves, curve: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The y of curves that run one way in x."""
    (x0, y0), (x1, y1) = curves.ends[curve].transpose(1, 2, 0)
    y = y0 + np.clip((x - x0) / (x1 - x0), 0, 1) * (y1 - y0)
    arc = np.flatnonzero(curves.sweep[curve])
    center, radius = curves.center[curve[arc]], norms(curves.spokes[curve[arc], 0])
    side, offset = np.sign(np.sin(curves.angles[curve[arc]].mean(axis=1))), x[arc] - center[:, 0]
    y[arc] = center[:, 1] + side * np.sqrt(np.maximum((radius - offset) * (radius + offset), 0))
    return y
