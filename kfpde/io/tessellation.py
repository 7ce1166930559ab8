"""Cells between points, for pictures and files: only those that lie in the region."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.search import nearest

Region = Callable[[np.ndarray], np.ndarray]

# Of the squared distance to the nearest point. Below 1, every point stays a corner.
_WEIGHT = 0.02
# In VTK's order for lines, quadrilaterals and hexahedra.
_CORNERS = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)


def grid_of(X: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray] | None:
    """If distinct points fill a tensor grid: each axis's ticks, and the row of X at each node."""
    ticks, index = zip(*(np.unique(axis, return_inverse=True) for axis in X.T), strict=True)
    shape = tuple(map(len, ticks))
    if math.prod(shape) != len(X):
        return None
    rows = np.full(shape, -1)
    rows[index] = np.arange(len(X))
    return (ticks, rows) if rows.min() >= 0 else None


def cells_within(X: np.ndarray, contains: Region) -> np.ndarray:
    """Each cell's corners, as rows of X: boxes on a tensor grid, and simplices otherwise."""
    grid = grid_of(X)
    if grid is None:
        return simplices_within(X, contains)
    rows = grid[1]
    corners = [
        rows[tuple(slice(1, None) if far else slice(-1) for far in corner)].ravel()
        for corner in _CORNERS[: 2**rows.ndim, : rows.ndim]
    ]
    return _kept(np.column_stack(corners), X, contains)


def simplices_within(X: np.ndarray, contains: Region) -> np.ndarray:
    """Delaunay simplices, positively oriented, that meet face to face and lie in the region."""
    from scipy.spatial import Delaunay, QhullError  # Slow to import.

    if X.shape[1] == 1:
        order = np.unique(X, return_index=True)[1]
        return _kept(np.column_stack([order[:-1], order[1:]]), X, contains)
    extent = np.ptp(X, axis=0)
    # Axes that differ this much are in different units, so their lengths cannot be compared.
    unit = extent if 0 < extent.min() < 1e-3 * extent.max() else extent.max() or 1.0
    scaled = (X - X.min(axis=0)) / unit
    try:
        cells = _weighted_delaunay(scaled) if X.shape[1] == 3 else Delaunay(scaled).simplices
    except QhullError as error:
        raise ProblemError(
            f"The {len(X)} points lie on one line or plane, so no cells join them. Use more points."
        ) from error
    edges = scaled[cells[:, 1:]] - scaled[cells[:, :1]]
    volume = np.linalg.det(edges)
    cells[volume < 0, :2] = cells[volume < 0, 1::-1]
    # Only the hull can have cells without volume, so leaving them out opens no crack.
    is_solid = np.abs(volume) > 1e-10 * np.linalg.norm(edges, axis=2).prod(axis=1)
    return _kept(cells[is_solid], X, contains)


def _weighted_delaunay(X: np.ndarray) -> np.ndarray:
    """The lower hull of the points lifted to a paraboloid, each by a little less at random.

    Plain Delaunay splits neighbouring cubes of a lattice along different diagonals, with flat cells
    between them. The weights break such ties without moving a point.
    """
    from scipy.spatial import ConvexHull

    X = X - X.mean(axis=0)
    spacing = nearest(X, X, 2)[0][:, -1]
    height = (X**2).sum(axis=1) - _WEIGHT * spacing**2 * np.random.default_rng(0).random(len(X))
    # A point high above closes the hull, even that of just four points.
    lifted = np.vstack([np.column_stack([X, height]), [0, 0, 0, 2 * height.max()]])
    hull = ConvexHull(lifted, qhull_options="Q12")
    return hull.simplices[(hull.equations[:, 3] < 0) & (hull.simplices < len(X)).all(axis=1)]


def _kept(cells: np.ndarray, X: np.ndarray, contains: Region) -> np.ndarray:
    return cells[contains(X[cells].mean(axis=1))]
