"""Where faces cross each other, and where curves cross faces, in closed form."""

from __future__ import annotations

import numpy as np

from kfpde.geometry.curves import Curves, circles, joined, segments
from kfpde.geometry.faces import Faces
from kfpde.geometry.search import dots, normalized, norms, overlaps

_PARALLEL = 1e-9


def seams(faces: Faces, first: np.ndarray, second: np.ndarray, tolerance: float) -> Curves:
    """The curves in which pairs of faces cross, in three dimensions."""
    swap = faces.radius[second] == 0
    pairs = np.column_stack([np.where(swap, second, first), np.where(swap, first, second)])
    flat = faces.radius[pairs[:, 1]] == 0
    return joined([_lines(faces, pairs[flat], tolerance), _arcs(faces, pairs[~flat], tolerance)])


def _lines(faces: Faces, pairs: np.ndarray, tolerance: float) -> Curves:
    """The segments that pairs of flat faces share."""
    along = np.cross(*faces.normal[pairs.T])
    crossing = norms(along) > _PARALLEL
    pairs, along = pairs[crossing], normalized(along[crossing])
    (normal, other_normal), (origin, other) = faces.normal[pairs.T], faces.corners[pairs.T, 0]
    across = np.cross(along, normal)
    shift = dots(other - origin, other_normal) / dots(across, other_normal)
    origin = origin + shift[:, None] * across
    walls = np.concatenate([faces.walls(face) for face in pairs.T], axis=1)
    depth = dots(origin[:, None] - faces.corners[pairs].reshape(-1, 6, 3), walls)
    rate = dots(along[:, None], walls)
    parallel = np.abs(rate) < _PARALLEL
    reach = -depth / np.where(parallel, 1, rate)
    start = np.where(rate >= _PARALLEL, reach, -np.inf).max(axis=1)
    stop = np.where(rate <= -_PARALLEL, reach, np.inf).min(axis=1)
    real = (stop - start > 4 * tolerance) & ~(parallel & (depth < -tolerance)).any(axis=1)
    ends = origin[real, None] + np.c_[start, stop][real, :, None] * along[real, None]
    return segments(ends, pairs[real])


def _arcs(faces: Faces, pairs: np.ndarray, tolerance: float) -> Curves:
    """The arcs that pairs of faces share, where the second of each is a sphere."""
    center, radius = faces.center[pairs[:, 1]], np.abs(faces.radius[pairs[:, 1]])
    normal, height = _cutting_planes(faces, pairs[:, 0], center, radius)
    real = (np.abs(height) < radius - tolerance) & (norms(normal) > 0.5)
    pairs, center, radius, normal, height = (
        each[real] for each in (pairs, center, radius, normal, height)
    )
    spoke = normalized(np.cross(normal, np.eye(3)[np.abs(normal).argmin(axis=1)]))
    spokes = np.stack([spoke, np.cross(normal, spoke)], axis=1)
    spokes *= np.sqrt(radius**2 - height**2)[:, None, None]
    rings = circles(center + height[:, None] * normal, spokes, pairs)
    flat = np.flatnonzero(faces.radius[pairs[:, 0]] == 0)
    walls, ring = faces.walls(pairs[flat, 0]).reshape(-1, 3), np.repeat(flat, 3)
    height = dots(faces.corners[pairs[flat, 0]].reshape(-1, 3) - rings.center[ring], walls)
    row, t = _arc_cuts(rings, ring, walls, height, tolerance)
    arcs = rings.split(ring[row], t, 4 * tolerance)
    return arcs.take(faces.covers(arcs.faces[:, 0], arcs.at(arcs.rows, 0.5), tolerance))


def _cutting_planes(
    faces: Faces, face: np.ndarray, center: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The planes in which faces meet spheres: unit normals, and heights above the centres."""
    offset, other = faces.center[face] - center, faces.radius[face]
    distance = norms(offset)
    radical = (distance**2 + radius**2 - other**2) / (2 * np.where(distance > 0, distance, 1))
    normal = np.where(other[:, None] == 0, faces.normal[face], normalized(offset))
    return normal, np.where(other == 0, dots(faces.corners[face, 0] - center, normal), radical)


def _arc_cuts(
    curves: Curves, arc: np.ndarray, normal: np.ndarray, height: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the arcs meet their planes, and at what t; each comes twice."""
    cosine, sine = dots(curves.spokes[arc], normal[:, None]).T
    swing = np.hypot(cosine, sine)
    row = np.flatnonzero((swing > tolerance) & (np.abs(height) <= swing + tolerance))
    # A graze must give one point, where rounding would give two or none.
    grazes = np.abs(height[row]) >= swing[row] - tolerance
    half = np.arccos(np.where(grazes, np.sign(height[row]), height[row] / swing[row]))
    middle, row = np.arctan2(sine, cosine)[row], np.tile(row, 2)
    return row, curves.parameter(arc[row], np.concatenate([middle - half, middle + half]))


def _segment_cuts(
    curves: Curves, curve: np.ndarray, faces: Faces, face: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the segments meet their planes or spheres, and at what t."""
    start, chord = curves.ends[curve, 0], curves.velocity(curve, 0)
    length, radius = norms(chord), np.abs(faces.radius[face])
    rate = dots(chord, faces.normal[face])
    flat = np.flatnonzero((radius == 0) & (np.abs(rate) > _PARALLEL * length))
    through = dots(faces.corners[face, 0] - start, faces.normal[face])[flat] / rate[flat]
    closest = dots(faces.center[face] - start, chord) / length**2
    miss = norms(start + closest[:, None] * chord - faces.center[face])
    hit = np.flatnonzero((radius > 0) & (miss <= radius + tolerance))
    half = (np.sqrt(np.where(miss < radius - tolerance, radius**2 - miss**2, 0)) / length)[hit]
    return np.r_[flat, hit, hit], np.r_[through, closest[hit] - half, closest[hit] + half]


def cuts(
    curves: Curves, faces: Faces, owner: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """(curve, t) wherever a curve meets a face of a shape that it is not part of."""
    curve, face = overlaps(*curves.boxes(tolerance), *faces.boxes(tolerance))
    foreign = (owner[curves.faces[curve]] != owner[face, None]).all(axis=1)
    curve, face = curve[foreign], face[foreign]
    line, arc = np.flatnonzero(curves.sweep[curve] == 0), np.flatnonzero(curves.sweep[curve])
    line_row, line_t = _segment_cuts(curves, curve[line], faces, face[line], tolerance)
    center, radius = curves.center[curve[arc]], norms(curves.spokes[curve[arc], 0])
    planes = _cutting_planes(faces, face[arc], center, radius)
    arc_row, arc_t = _arc_cuts(curves, curve[arc], *planes, tolerance)
    row, t = np.r_[line[line_row], arc[arc_row]], np.r_[line_t, arc_t]
    real = faces.covers(face[row], curves.at(curve[row], t), tolerance)
    return curve[row[real]], t[real]
