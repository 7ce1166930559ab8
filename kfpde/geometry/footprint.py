"""The region that a cloud of points stands for, known only to within their spacing."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kfpde.geometry.domain import within_bounds
from kfpde.geometry.lattice import dilated
from kfpde.geometry.search import dots, nearest, normalized

# A curved boundary leaves the tangent at a point: by this sine, with 16 points round a hole.
_BULGE = 0.2


class Footprint:
    """A point is outside if it lies beyond its nearest boundary points, or far from the cloud."""

    def __init__(
        self, inner: np.ndarray, rim: np.ndarray, normals: np.ndarray, bounds: np.ndarray
    ) -> None:
        self._inner, self._rim, self._given_normals, self._bounds = inner, rim, normals, bounds
        dimension = inner.shape[1]
        self._cells = max(int((len(inner) / 8) ** (1 / dimension)), 1)
        filled, edge = np.zeros((2, *[self._cells] * dimension), dtype=bool)
        filled[self._voxel(inner)], edge[self._voxel(rim)] = True, True
        # Voxels so deep in the cloud that their points need no closer look.
        self._core = filled & ~dilated(edge if len(rim) else ~filled)

    def _voxel(self, X: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(
            np.clip((column - low) * (self._cells / (high - low)), 0, self._cells - 1).astype(int)
            for column, (low, high) in zip(X.T, self._bounds.T, strict=True)
        )

    @cached_property
    def _frames(self) -> tuple[np.ndarray, np.ndarray]:
        """At each boundary point, the normal, estimated if need be, and the depth of the cloud."""
        rim, dimension = self._rim, self._rim.shape[1]
        depth, inward = nearest(self._inner, rim, 2 * dimension)
        normals, missing = (
            self._given_normals.copy(),
            np.flatnonzero(np.isnan(self._given_normals[:, 0])),
        )
        away = normalized(rim[missing, None] - self._inner[inward[missing]]).mean(axis=1)
        # The normal is the direction in which a patch of boundary points spreads least.
        patch_size = max(5 * dimension - 7, 1)
        patch = rim[nearest(rim, rim[missing], patch_size)[1]]
        patch -= patch.mean(axis=1, keepdims=True)
        across = np.linalg.eigh(np.einsum("nki,nkj->nij", patch, patch))[1][:, :, 0]
        normals[missing] = across * np.sign(dots(across, away))[:, None]
        return normals, depth[:, -1]

    def contains(self, X: np.ndarray, generous: bool) -> np.ndarray:
        """`generous` takes in the places that the points leave in doubt."""
        inside = within_bounds(X, self._bounds)
        unsure = np.flatnonzero(inside & ~self._core[self._voxel(X)])
        if len(unsure):
            inside[unsure] = self._holds(X[unsure], generous)
        return inside

    def _holds(self, X: np.ndarray, generous: bool) -> np.ndarray:
        if not len(self._rim):
            distance, closest = nearest(self._inner, X)
            used, label = np.unique(closest[:, 0], return_inverse=True)
            reach = nearest(self._inner, self._inner[used], 4 * X.shape[1] + 1)[0][:, -1]
            return distance[:, 0] <= reach[label]
        normals, depth = self._frames
        distance, closest = nearest(self._rim, X, min(X.shape[1], 2))
        beyond = dots(normalized(X[:, None] - self._rim[closest]), normals[closest])
        outside = beyond.min(axis=1) > _BULGE if generous else beyond.max(axis=1) > 0
        distance, adrift = distance[:, 0], distance[:, 0] > 2 * depth[closest[:, 0]]
        # Interior points close by overrule a boundary that is coarse, or given only in part.
        doubt = np.flatnonzero(outside | (adrift & (beyond.max(axis=1) > -0.7)))
        gap = nearest(self._inner, X[doubt])[0][:, 0]
        outside[doubt] = gap > distance[doubt] * np.where(outside[doubt], 0.25, 1)
        return ~outside
