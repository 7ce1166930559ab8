"""What a shape's boundary is made of: points, segments or triangles, and whole spheres."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.geometry.search import dots, normalized

# Neighbouring faces or curves that turn by more than 35° meet in a corner or an edge.
SMOOTH = float(np.cos(np.radians(35)))


class Faces(NamedTuple):
    """One row a face. A sphere's `corners` span its bounding box, and its `normal` is unused.

    `radius` is zero for a flat face, and negative for a sphere whose normals point inwards.
    """

    corners: np.ndarray
    normal: np.ndarray
    radius: np.ndarray
    center: np.ndarray
    piece: np.ndarray

    def boxes(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        return self.corners.min(axis=1) - margin, self.corners.max(axis=1) + margin

    def normals_at(self, face: np.ndarray, X: np.ndarray) -> np.ndarray:
        normal, curved = self.normal[face], np.flatnonzero(self.radius[face])
        sphere = face[curved]
        normal[curved] = normalized((X[curved] - self.center[sphere]) / self.radius[sphere, None])
        return normal

    def project(self, face: np.ndarray, X: np.ndarray) -> np.ndarray:
        """The nearest points on the faces' planes or spheres."""
        normal, radius = self.normals_at(face, X), self.radius[face, None]
        flat = X - normal * dots(X - self.corners[face, 0], normal)[:, None]
        return np.where(radius == 0, flat, self.center[face] + radius * normal)

    def walls(self, face: np.ndarray) -> np.ndarray:
        """For each corner of a flat face, the inward unit normal of the side that starts there."""
        corners = self.corners[face]
        sides = np.roll(corners, -1, axis=1) - corners
        if corners.shape[1] == 3:
            sides = np.cross(np.cross(sides[:, 0], sides[:, 1])[:, None], sides)
        return normalized(sides)

    def covers(self, face: np.ndarray, X: np.ndarray, tolerance: float) -> np.ndarray:
        """Whether points of the faces' planes or spheres lie within the faces themselves."""
        depth = dots(X[:, None] - self.corners[face], self.walls(face))
        return (self.radius[face] != 0) | (depth >= -tolerance).all(axis=1)


def area_vectors(corners: np.ndarray) -> np.ndarray:
    """Normals as long as the simplices are large, to the right of a segment."""
    sides = corners[:, 1:] - corners[:, :1]
    if corners.shape[1] == 3:
        return np.cross(sides[:, 0], sides[:, 1]) / 2
    return sides[:, 0, ::-1] * [1, -1] if corners.shape[1] == 2 else np.ones((len(corners), 1))


def flat_faces(corners: np.ndarray, normal: np.ndarray, piece: np.ndarray) -> Faces:
    # Adding zero turns -0.0 into 0.0.
    return Faces(corners, normal + 0.0, np.zeros(len(piece)), np.zeros(normal.shape), piece)
