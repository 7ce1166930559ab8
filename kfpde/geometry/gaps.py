"""Gaps at the boundary: the one that interior points keep, and slits too thin for the points."""

from __future__ import annotations

import numpy as np

from kfpde.geometry.points import Points
from kfpde.geometry.search import clearance, dots, nearest, normalized

_GAP_IN_SPACINGS = 3.0
# Normals within 37° of opposite. On a hole with 12 points round it those are 3.7 spacings apart.
_OPPOSITE = -0.8
_MOST_PROBES = 20_000


def clear_of_boundary(
    points: Points, X: np.ndarray, steps: np.ndarray, size: np.ndarray | float = 1.0
) -> np.ndarray:
    """Whether X is half of `size` or more, in x / steps, from the boundary that `points` have."""
    index, _, normal = points.contacts
    origin, size = points.coordinates[0], np.broadcast_to(size, len(X))
    rim, ticks = (points.coordinates[index] - origin) / steps, (X - origin) / steps
    normals = _scaled_normals(normal, steps)
    # Each contact stands for the patch of its tangent plane that reaches to the next ones.
    # At a corner that patch is smaller, since the plane runs on into the domain.
    is_corner = np.bincount(index)[index] > 1
    reach = np.where(is_corner, 0.99, 1.3) if len(steps) > 2 else np.full(len(index), 0.82)
    room = clearance(rim, ticks, 1.3 * size.max(initial=0)) / size
    clear = room > 0.6
    near = np.flatnonzero(clear & (room < reach.max(initial=0)))
    distance, contact = nearest(rim, ticks[near], 2 * len(steps))
    height = np.abs(dots(ticks[near, None] - rim[contact], normals[contact]))
    close = (distance < reach[contact] * size[near, None]) & (height < 0.55 * size[near, None])
    clear[near] = ~close.any(axis=1)
    return clear


def find_thin_gap(points: Points, scales: np.ndarray) -> np.ndarray | None:
    """The middle of the narrowest slit, if it is too few spacings wide in x / scales."""
    index, _, normal = points.contacts
    has_normal = (dots(normal, normal) > 0.5) & points._is_outer()
    if has_normal.sum() < 2:
        return None
    index, normals = index[has_normal], _scaled_normals(normal[has_normal], scales)
    origin = points.coordinates[0]
    rim = (points.coordinates[index] - origin) / scales
    probes = np.arange(0, len(rim), len(rim) // _MOST_PROBES + 1)
    distance, neighbor = nearest(rim, rim[probes], 16 if len(scales) < 3 else 40)
    alignment = dots(normals[probes, None], normals[neighbor])
    offsets = rim[neighbor] - rim[probes, None]
    # Sides that face each other through the material have the offset against their normals.
    facing = (alignment < _OPPOSITE) & (distance > 0)
    facing &= dots(offsets, normals[probes, None]) > 0
    facing &= dots(offsets, normals[neighbor]) < 0
    # Across a round hole the wall curves with a radius of half the width; a slit's does not.
    bend = -dots(offsets, normals[neighbor] - normals[probes, None])
    curvature = np.where(alignment > 0.3, bend / np.where(distance > 0, distance, 1) ** 2, 0)
    facing &= distance * curvature.max(axis=1, keepdims=True) < 1.4
    suspects = np.flatnonzero(facing.any(axis=1))
    if not len(suspects):
        return None
    width = np.where(facing, distance, np.inf)[suspects]
    spacing = np.where((alignment > 0.5) & (distance > 0), distance, np.inf)[suspects].min(axis=1)
    # On a line, the next point that faces the same way is the far end of another interval.
    alone = np.isinf(spacing) | (len(scales) == 1)
    if alone.any():
        interior = (points.on("interior") - origin) / scales
        spacing[alone] = clearance(interior, rim[probes[suspects[alone]]])
    worst = np.argmin(width.min(axis=1) / spacing)
    if width[worst].min() >= _GAP_IN_SPACINGS * spacing[worst]:
        return None
    pair = [probes[suspects[worst]], neighbor[suspects[worst], width[worst].argmin()]]
    return points.coordinates[index[pair]].mean(axis=0)


def _scaled_normals(normal: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Unit normals in x / scales, with a zero for time."""
    space = normal.shape[1]
    return np.pad(normalized(normal * scales[:space]), [(0, 0), (0, len(scales) - space)])
