"""Points on the faces of a solid, where the lines of a lattice pierce them."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from kfpde.geometry.faces import Faces, area_vectors
from kfpde.geometry.lattice import NUDGE, Spacing, check_capacity
from kfpde.geometry.points import Contacts
from kfpde.geometry.search import clearance, dots, expand, normalized, norms, thin

_Survives = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Draws(NamedTuple):
    """Uniform draws from a surface, the face of each, and an estimate of its area."""

    points: np.ndarray
    face: np.ndarray
    area: float


@cache
def _unit_sphere() -> np.ndarray:
    """The faces of an octahedron, quartered three times and pushed out onto the sphere."""
    tiles = np.array([np.diag(signs) for signs in itertools.product((-1.0, 1.0), repeat=3)])
    for _ in range(3):
        nodes = np.concatenate([tiles, normalized(tiles + np.roll(tiles, -1, axis=1))], axis=1)
        tiles = nodes[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].reshape(-1, 3, 3)
    return tiles


def triangles(faces: Faces) -> tuple[np.ndarray, np.ndarray]:
    """Triangles whose corners lie on the faces, and the face of each."""
    flat, curved = np.flatnonzero(faces.radius == 0), np.flatnonzero(faces.radius)
    unit = _unit_sphere()
    spheres = faces.center[curved, None, None] + faces.radius[curved, None, None, None] * unit
    tiles = np.concatenate([faces.corners[flat], spheres.reshape(-1, 3, 3)])
    return tiles, np.concatenate([flat, np.repeat(curved, len(unit))])


class Surface:
    """The faces within `bounds`; `survives(face, X)` tells which of their points count."""

    def __init__(self, faces: Faces, bounds: np.ndarray, survives: _Survives) -> None:
        self._faces, self._bounds, self._survives = faces, bounds, survives
        self._triangles = triangles(faces)

    def _tiles(
        self, steps: np.ndarray, spacing: Spacing | None, longest: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Triangles with sides of at most `longest` spacings, their faces, and those spacings."""
        (tiles, face), (low, high) = self._triangles, self._bounds
        done = []
        while len(tiles):
            bulge = 0.2 * norms(tiles - np.roll(tiles, 1, axis=1)).max(axis=1, keepdims=True)
            near = (tiles.min(axis=1) - bulge <= high) & (tiles.max(axis=1) + bulge >= low)
            tiles, face = tiles[near.all(axis=1)], face[near.all(axis=1)]
            sides = norms((np.roll(tiles, -1, axis=1) - tiles) / steps)
            size = np.ones(len(tiles))
            if spacing is not None:
                size = np.min([spacing(X) for X in (tiles.mean(axis=1), *tiles.swapaxes(0, 1))], 0)
            wide = sides.max(axis=1) > longest * np.maximum(size, 1e-9)
            done.append((tiles[~wide], face[~wide], size[~wide]))
            # Wide triangles are halved across their longest side, which is turned to come first.
            turned = (sides[wide].argmax(axis=1)[:, None] + np.arange(3)) % 3
            tiles, face = np.take_along_axis(tiles[wide], turned[:, :, None], axis=1), face[wide]
            middle = self._faces.project(face, tiles[:, :2].mean(axis=1))
            nodes = np.concatenate([tiles, middle[:, None]], axis=1)
            tiles, face = nodes[:, [[0, 3, 2], [3, 1, 2]]].reshape(-1, 3, 3), np.repeat(face, 2)
            check_capacity(4 * len(tiles))
        tiles, face, size = map(np.concatenate, zip(*done, strict=True))
        return tiles, face, size

    def sample(
        self,
        steps: np.ndarray,
        spacing: Spacing | None,
        edges: tuple[np.ndarray, Contacts],
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points that keep clear of those on the edges, and their faces."""
        origin = self._bounds[0]
        tiles, face, size = self._tiles(steps, spacing, 4)
        size = 2 ** (np.round(2 * np.log2(size)) / 2)
        tile, ticks, is_spare = _pierce((tiles - origin) / steps / size[:, None, None])
        face = face[tile]
        X = self._faces.project(face, origin + ticks * size[tile, None] * steps)
        order = np.argsort(is_spare + rng.random(len(X)))
        order = order[self._survives(face[order], X[order])]
        X, face, tile = X[order], face[order], tile[order]

        def apart(X: np.ndarray, piece: np.ndarray) -> np.ndarray:
            # Pieces are thinned apart, so that both sides of a thin wall keep their points.
            return np.column_stack([(X - origin) / steps, 2.0 * piece])

        places, (rim, (index, piece, _)) = apart(X, self._faces.piece[face]), edges
        size = spacing(X) if spacing else np.ones(len(X))
        free = np.flatnonzero(clearance(apart(rim[index], piece), places, 1) > 0.64 * size)
        free = free[clearance(rim / steps, X[free] / steps, 1) > 1e-6 * size[free]]
        kept = free[thin(places[free], 0.72 * size[free])]
        X, face = X[kept], face[kept]
        # The very corner of a face can seem to survive when none of the face does.
        inset = X + 0.01 * (tiles[tile[kept]].mean(axis=1) - X)
        real = self._survives(face, self._faces.project(face, inset))
        return X[real], face[real]

    def fine_spots(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points on cavities and bores too small for the steps, and the spacing each needs."""
        tiles, face = self._triangles
        piece, middle = self._faces.piece[face], tiles.mean(axis=1)
        area = norms(area_vectors(tiles / steps))
        normal = normalized(self._faces.normals_at(face, middle) * steps)
        total = np.bincount(piece, area)[piece]

        def mean(values: np.ndarray) -> np.ndarray:
            return np.bincount(piece, area * values)[piece] / total

        # Normals cancel over a piece that closes on itself.
        wraps = norms(np.column_stack([mean(column) for column in normal.T])) < 0.3
        offset = [(column - mean(column)) for column in (middle / steps).T]
        # The mean of offset · normal is the radius of a sphere or tube, negative for a hollow.
        radius = mean(dots(np.column_stack(offset), normal))
        # A long bore is refined only so far, or its points would outnumber all the others.
        bore = np.where(radius < 0, np.maximum(-0.33 * radius, 0.15), 1)
        size = np.where(wraps, np.minimum(np.sqrt(total / 60), bore), 1)
        small = np.flatnonzero(size < 1)
        tile, X = cover(tiles[small] / steps, size[small])
        face, size = face[small[tile]], size[small[tile]]
        X = self._faces.project(face, X * steps)
        real = self._survives(face, X)
        return X[real], size[real]

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        tiles, face, _ = self._tiles(np.ptp(self._bounds, axis=0), None, 0.1)
        areas = norms(area_vectors(tiles))
        found: list[tuple[np.ndarray, np.ndarray]] = []
        tried = hits = 0
        while hits < max(count, 1):
            batch = min(int((count - hits + 1000) * (tried + 1) / (hits + 1)), 1_000_000)
            tile = rng.choice(len(areas), batch, p=areas / areas.sum())
            X = np.einsum("nk,nkd->nd", rng.dirichlet(np.ones(3), batch), tiles[tile])
            X = self._faces.project(face[tile], X)
            real = self._survives(face[tile], X)
            found.append((X[real], face[tile[real]]))
            tried, hits = tried + batch, hits + int(real.sum())
        X, face = map(np.concatenate, zip(*found, strict=True))
        return Draws(X[:count], face[:count], areas.sum() * hits / tried)


def _pierce(tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where lines of the integer lattice cross the tiles: the tile, the place, and if it is spare.

    A tile takes the lines most nearly normal to it. Those of a close second axis are spares,
    which fill the seams where the first choice changes.
    """
    facing = np.abs(area_vectors(tiles)) * (1 + NUDGE * np.arange(3))
    tile, axis = np.nonzero(facing > 0.8 * facing.max(axis=1, keepdims=True))
    is_spare = axis != facing.argmax(axis=1)[tile]
    plane = np.take_along_axis(tiles[tile], (axis[:, None, None] + np.array([1, 2])) % 3, axis=2)
    low = np.ceil(plane.min(axis=1) - NUDGE)
    counts = (np.floor(plane.max(axis=1) + NUDGE) - low + 1).astype(np.int64)
    row, rank = expand(counts.prod(axis=1))
    offset = (low - plane[:, 0])[row] + np.column_stack(np.divmod(rank, counts[row, 1]))
    weights = np.einsum("ni,nij->nj", offset, np.linalg.inv(plane[:, 1:] - plane[:, :1])[row])
    hit = (weights >= -1e-9).all(axis=1) & (weights.sum(axis=1) <= 1 + 1e-9)
    row, corners = row[hit], tiles[tile[row[hit]]]
    ticks = corners[:, 0] + np.einsum("nk,nkd->nd", weights[hit], corners[:, 1:] - corners[:, :1])
    return tile[row], ticks, is_spare[row]


def cover(simplices: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points, with their simplices, that leave no place farther than 1.12 steps from one."""
    owner, start, stop = np.arange(len(simplices)), simplices[:, 0], simplices[:, -1]
    if simplices.shape[1] == 3:
        # Rows along the longest side keep the count low on the needles that STL files hold.
        sides = norms(np.roll(simplices, -1, axis=1) - simplices)
        height = 2 * norms(area_vectors(simplices)) / sides.max(axis=1)
        rows = (height / step).astype(np.int64) + 1
        owner, rank = expand(rows)
        first, share = sides.argmax(axis=1)[owner], (rank / rows[owner])[:, None]
        start, stop, apex = (simplices[owner, (first + k) % 3] for k in range(3))
        start, stop = start + share * (apex - start), stop + share * (apex - stop)
    counts = (norms(stop - start) / step[owner]).astype(np.int64) + 1
    row, rank = expand(counts)
    return owner[row], start[row] + ((rank + 0.5) / counts[row])[:, None] * (stop - start)[row]
