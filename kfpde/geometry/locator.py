"""Which side of a closed surface of flat faces a point is on."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kfpde.geometry.faces import Faces
from kfpde.geometry.lattice import dilated
from kfpde.geometry.search import dots, overlap_batches
from kfpde.geometry.surfaces import cover

# Along each axis, by dimension.
_VOXELS = {1: 4096, 2: 1024, 3: 128}
# Fewer points than this do not repay building the voxels.
_FEW_POINTS = 30_000


class Locator:
    """Counts the faces above each point; the faces' orientation does not matter."""

    def __init__(self, faces: Faces) -> None:
        self._faces = faces
        self._boxes = faces.boxes(0)
        self._low, self._high = self._boxes[0].min(axis=0), self._boxes[1].max(axis=0)
        self._cells = _VOXELS[len(self._low)]

    def side(self, X: np.ndarray, tolerance: float) -> np.ndarray:
        """1 inside, -1 outside, 0 within the tolerance of a face."""
        if len(X) < _FEW_POINTS:
            return self._cast(X, tolerance)
        flat = np.zeros(len(X), dtype=np.int64)
        for column, low, high in zip(X.T, self._low, self._high, strict=True):
            cell = np.clip((column - low) * (self._cells / (high - low)) + 2, 0, self._cells + 4)
            flat = flat * (self._cells + 5) + cell.astype(np.int64)
        side = self._voxels[flat]
        unsure = np.flatnonzero(side == 0)
        side[unsure] = self._cast(X[unsure], tolerance)
        return side

    @cached_property
    def _voxels(self) -> np.ndarray:
        """The side of each voxel of a padded grid, or 0 where a face may pass through it."""
        from scipy import ndimage  # Slow to import, and small jobs never come here.

        width = (self._high - self._low) / self._cells
        corners = (self._faces.corners - self._low) / width + 2
        touched = np.zeros((self._cells + 5,) * len(width), dtype=bool)
        touched[tuple(cover(corners, np.full(len(corners), 0.8))[1].astype(np.int64).T)] = True
        regions, count = ndimage.label(~dilated(touched))
        sample = np.zeros(count + 1, dtype=np.int64)
        sample[regions.ravel()] = np.arange(regions.size)
        cells = np.column_stack(np.unravel_index(sample, regions.shape))
        sides = self._cast(self._low + (cells - 1.5) * width, 0.0)
        sides[0] = 0
        return sides[regions.ravel()]

    def _cast(self, X: np.ndarray, tolerance: float) -> np.ndarray:
        """As `side`, by a ray from each point along the last axis."""
        faces, (low, high) = self._faces, self._boxes
        low, high = low - tolerance, high + tolerance
        above, touches = np.zeros(len(X), dtype=np.int64), np.zeros(len(X), dtype=bool)
        for point, face in overlap_batches(X[:, :-1], X[:, :-1], low[:, :-1], high[:, :-1]):
            below = X[point, -1] <= high[face, -1]
            point, face = point[below], face[below]
            offsets, normal = faces.corners[face] - X[point, None], faces.normal[face]
            height, level = dots(offsets[:, 0], normal), X[point, -1] >= low[face, -1]
            overhead = ~level | (height * normal[:, -1] > 0)
            np.add.at(above, point[_shadows(offsets) & overhead], 1)
            close = level & (np.abs(height) < tolerance)
            point, face = point[close], face[close]
            touches[point[faces.covers(face, X[point], tolerance)]] = True
        return np.where(touches, 0, 2 * (above % 2) - 1).astype(np.int8)


def _shadows(offsets: np.ndarray) -> np.ndarray:
    """Whether simplices, seen along the last axis, hold the origin.

    Two faces decide alike about the side they share, so a ray through it counts exactly once.
    """
    if offsets.shape[1] == 1:
        return np.ones(len(offsets), dtype=bool)
    x, y = offsets[:, :, 0], offsets[:, :, 1]
    next_x, next_y = np.roll(x, -1, axis=1), np.roll(y, -1, axis=1)
    straddles = (x > 0) != (next_x > 0)
    if offsets.shape[1] == 2:
        return straddles[:, 0]
    passes = straddles & ((y * next_x - x * next_y) * np.sign(next_x - x) > 0)
    return passes[:, 0] ^ passes[:, 1] ^ passes[:, 2]
