"""The faces of a solid as regions of a plane, trimmed by the solid's edges.

A triangle is its own chart. A sphere has one for each half, by stereographic projection, which
keeps circles round.
"""

from __future__ import annotations

import numpy as np

from kfpde.geometry.cubature import Patches
from kfpde.geometry.curves import TURN, Curves, circles, joined, segments
from kfpde.geometry.search import dots, expand, normalized, norms, overlaps
from kfpde.geometry.shape import Shape
from kfpde.geometry.trapezoids import trapezoids

# A sphere's axes, so askew that no edge of a drawn shape is likely to pass through its poles.
_ASKEW = np.linalg.qr(np.array([[1, 0.3, 0.71], [0.83, -1, 0.2], [0.61, 0.47, -1]]))[0].T
_ROUNDING = 1e-12


def surface_patches(shape: Shape, face: np.ndarray) -> Patches:
    """What is left of these faces in the shape's boundary."""
    charts = _Charts(shape, face)

    def survives(chart: np.ndarray, P: np.ndarray) -> np.ndarray:
        return shape._survives(charts.face[chart], charts.lifted(chart, P)[0])

    cells = trapezoids(joined([charts.frames(), charts.edges()]), survives, _ROUNDING)

    def place(cell: np.ndarray, U: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (P, area), chart = cells.place(cell, U), cells.plane[cell]
        X, stretch = charts.lifted(chart, P)
        return X, area * stretch**2, shape._faces.normals_at(charts.face[chart], X)

    return Patches(len(cells.spans), 2, place)


class _Charts:
    """Each has an origin, three axes and a unit of length. Its frame is of about that size."""

    def __init__(self, shape: Shape, face: np.ndarray) -> None:
        self._shape, faces = shape, shape._faces
        owner, half = expand(1 + (faces.radius[face] != 0))
        self.face = face = face[owner]
        self._is_round = is_round = faces.radius[face] != 0
        corners, normal = faces.corners[face], faces.normal[face]
        side = corners[:, 1] - corners[:, 0]
        own = np.stack([normalized(side), np.cross(normal, normalized(side)), normal], axis=1)
        self._axes = np.where(is_round[:, None, None], _ASKEW * (1 - 2 * half)[:, None, None], own)
        self._origin = np.where(is_round[:, None], faces.center[face], corners[:, 0])
        self._unit = np.where(is_round, np.abs(faces.radius[face]), norms(np.ptp(corners, axis=1)))
        self._flat = flat = np.flatnonzero(~is_round)
        self._corners = np.zeros((len(face), 3, 2))
        for k in range(3):
            self._corners[flat, k] = self._charted(flat, corners[flat, k])

    def lifted(self, chart: np.ndarray, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points in space, and the length there of a unit of the chart."""
        stretch = np.where(self._is_round[chart], 2 / (1 + dots(P, P)), 1)
        local = np.column_stack([P * stretch[:, None], stretch - 1]) * self._unit[chart, None]
        X = self._origin[chart] + np.einsum("ni,nij->nj", local, self._axes[chart])
        return X, stretch * self._unit[chart]

    def frames(self) -> Curves:
        corners, rounds = self._corners[self._flat], np.flatnonzero(self._is_round)
        sides = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2).reshape(-1, 2, 2)
        spokes = np.tile(np.eye(2), (len(rounds), 1, 1))
        equators = circles(np.zeros((len(rounds), 2)), spokes, rounds[:, None])
        return joined([segments(sides, self._flat.repeat(3)[:, None]), equators])

    def edges(self) -> Curves:
        """The parts of the solid's edges that lie within each frame."""
        curves = self._whole_edges()
        # A frame is where three functions a |P|² + b · P + c are negative.
        curve, chart = curves.rows.repeat(3), curves.faces[:, 0]
        corners, is_round = self._corners[chart], self._is_round[chart].repeat(3)
        along = np.roll(corners, -1, axis=1) - corners
        turn = np.sign(along[:, 0, 0] * along[:, 1, 1] - along[:, 0, 1] * along[:, 1, 0])
        a, b = 1.0 * is_round, (along[..., ::-1] * [1, -1] * turn[:, None, None]).reshape(-1, 2)
        c = -a - dots(b, corners.reshape(-1, 2))

        def level(rows: np.ndarray, P: np.ndarray) -> np.ndarray:
            return a[rows] * dots(P, P) + dots(b[rows], P) + c[rows]

        line, arc = np.flatnonzero(curves.sweep[curve] == 0), np.flatnonzero(curves.sweep[curve])
        start, stop = (level(line, curves.ends[curve[line], k]) for k in range(2))
        center, radius = curves.center[curve[arc]], curves.spokes[curve[arc], 0, 0]
        swing = radius[:, None] * (2 * a[arc, None] * center + b[arc])
        with np.errstate(all="ignore"):
            half = np.arccos(-(level(arc, center) + a[arc] * radius**2) / norms(swing))
            middle = np.arctan2(swing[:, 1], swing[:, 0])
            t = [curves.parameter(curve[arc], middle + sign * half) for sign in (-1, 1)]
            t.append(start / (start - stop))
        numbered = curves._replace(faces=np.column_stack([chart, curves.rows]))
        parts = numbered.split(curve[np.r_[arc, arc, line]], np.concatenate(t), _ROUNDING)
        P = parts.at(parts.rows, 0.4567)
        within = np.all([level(3 * parts.faces[:, 1] + k, P) < -_ROUNDING for k in range(3)], 0)
        return parts._replace(faces=parts.faces[:, :1]).take(within)

    def _whole_edges(self) -> Curves:
        """In each chart, the edges that lie in its plane or on its sphere."""
        faces, tolerance, edges = self._shape._faces, self._shape._tolerance, self._shape._curves()
        arc = np.flatnonzero(edges.sweep)
        if len(arc):
            edges = edges.split(arc, np.full(len(arc), 0.5), tolerance)
        low, high = faces.boxes(4 * tolerance)
        edge, chart = overlaps(*edges.boxes(0), low[self.face], high[self.face])
        places = [edges.at(edge, t) for t in (0, 0.5, 1)]
        gaps = [norms(faces.project(self.face[chart], X) - X) for X in places]
        on = np.max(gaps, axis=0) <= 4 * tolerance
        on &= (edges.sweep[edge] != 0) | ~self._is_round[chart]
        chart, is_arc = chart[on], edges.sweep[edge[on]] != 0
        P = np.stack([self._charted(chart, X[on]) for X in places], axis=1)
        lines = segments(P[~is_arc][:, ::2], chart[~is_arc, None])
        return joined([lines, _arcs_through(P[is_arc], chart[is_arc, None])])

    def _charted(self, chart: np.ndarray, X: np.ndarray) -> np.ndarray:
        local = dots(self._axes[chart], (X - self._origin[chart])[:, None])
        local /= self._unit[chart, None]
        return local[:, :2] / (1 + self._is_round[chart, None] * local[:, 2:])


def _arcs_through(P: np.ndarray, faces: np.ndarray) -> Curves:
    """Anticlockwise arcs, each through three points of a plane."""
    start, middle, stop = (P[..., 0] + 1j * P[..., 1]).T
    ratio = (stop - start) / (middle - start)
    center = start + (middle - start) * (ratio - np.abs(ratio) ** 2) / (2j * ratio.imag)
    ends = np.where(ratio.imag[:, None, None] > 0, P[:, ::2], P[:, ::-2])
    angles = np.angle(ends[..., 0] + 1j * ends[..., 1] - center[:, None])
    angles[:, 1] = angles[:, 0] + (angles[:, 1] - angles[:, 0]) % TURN
    spokes = np.abs(start - center)[:, None, None] * np.eye(2)
    return Curves(ends, np.column_stack([center.real, center.imag]), spokes, angles, faces)
