"""The outward normal at points that a user chose."""

from __future__ import annotations

import numpy as np

from kfpde.geometry.ball import Ball
from kfpde.geometry.box import Box
from kfpde.geometry.domain import Domain
from kfpde.geometry.search import normalized, norms, overlaps
from kfpde.geometry.shape import Shape
from kfpde.geometry.spacetime import SpaceTime

# Coordinates read from a file, or held in float32, miss the boundary by this share of an axis.
_ROUNDING = 1e-5


def boundary_normals(domain: Domain, X: np.ndarray) -> np.ndarray:
    """Zero for a point that is not on a known boundary. At a corner, that of one of its sides."""
    if isinstance(domain, SpaceTime):
        return boundary_normals(domain.space, X[:, :-1])
    normal, margin = np.zeros(X.shape), _ROUNDING * domain._extent
    if isinstance(domain, Box):
        gaps = np.abs(X[:, None] - domain.bounds) / margin
        end, axis = np.divmod(gaps.reshape(len(X), 2 * X.shape[1]).argmin(axis=1), X.shape[1])
        normal[np.arange(len(X)), axis] = (2 * end - 1) * (gaps.min(axis=(1, 2)) <= 1)
    elif isinstance(domain, Ball):
        on_sphere = np.abs(norms(X - domain.center) - domain.radius) <= margin[0]
        normal[on_sphere] = normalized(X[on_sphere] - domain.center)
    elif isinstance(domain, Shape):
        faces, tolerance = domain._faces, float(margin.min())
        point, face = overlaps(X, X, *faces.boxes(tolerance))
        foot = faces.project(face, X[point])
        near = (norms(foot - X[point]) <= tolerance) & faces.covers(face, foot, tolerance)
        near &= np.isin(faces.piece[face], domain._pieces["boundary"])
        point, face, foot = point[near], face[near], foot[near]
        # Of several faces the last assignment holds, so those that are surely boundary come last.
        order = np.argsort(domain._survives(face, foot), kind="stable")
        normal[point[order]] = faces.normals_at(face, foot)[order]
        # A face that was cut away leaves the domain on both its sides.
        normal[domain._side(X + 4 * tolerance * normal, 0) > 0] = 0
    return normal
