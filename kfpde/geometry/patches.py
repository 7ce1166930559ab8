"""Each kind of domain, and any parts of its boundary, as patches to integrate over."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from kfpde.errors import ProblemError
from kfpde.geometry.ball import Ball, directions, sphere_area
from kfpde.geometry.box import Box
from kfpde.geometry.charts import surface_patches
from kfpde.geometry.cubature import MOST_DIMENSIONS, Patches, integral, sobol
from kfpde.geometry.domain import Domain
from kfpde.geometry.search import norms
from kfpde.geometry.shape import Shape
from kfpde.geometry.spacetime import SpaceTime
from kfpde.geometry.trapezoids import trapezoids

Placed = tuple[np.ndarray, np.ndarray, np.ndarray]

# A solid's rule has at least so many points, and is exact for polynomials of this degree.
_FEWEST_IN_A_SOLID, _DEGREE = 40_000, 10
_POINTS_FOR_MOMENTS = 60_000


def patches_of(
    domain: Domain, parts: Sequence[str] | None, instant: float | None, count: int
) -> Patches:
    """The named parts of the boundary, or with None the interior, over all time or at an instant.

    `count` is the number of points that resolve the integrand.
    """
    if isinstance(domain, SpaceTime):
        lasting = instant is None
        space = _in_space(domain.space, parts, round(count**0.75), lasting)
        return _in_time(space, *(domain.interval if instant is None else (instant, instant)))
    return _in_space(domain, parts, count, lasting=False)


def _in_space(domain: Domain, parts: Sequence[str] | None, count: int, lasting: bool) -> Patches:
    pieces = None if parts is None else np.unique([k for n in parts for k in domain._pieces[n]])
    if isinstance(domain, Box):
        return _box(domain, pieces)
    if isinstance(domain, Ball) and len(domain.axes) > 1:
        is_high = len(domain.axes) - (pieces is not None) + lasting > MOST_DIMENSIONS
        return _ball(domain, pieces is None, is_high)
    if not isinstance(domain, Shape):
        raise ProblemError(
            "A point cloud has no exact boundary to integrate up to. Describe the domain with "
            "shapes or a mesh, or sum solution.evaluate(function, X) with weights of your own."
        )
    if pieces is not None:
        return _boundary(domain, pieces)
    if len(domain.axes) == 3:
        return _solid(domain, max(_FEWEST_IN_A_SOLID // (4 if lasting else 1), 4 * count))
    return _plane(domain) if len(domain.axes) == 2 else _intervals(domain)


def _in_time(space: Patches, start: float, end: float) -> Patches:
    def place(patch: np.ndarray, U: np.ndarray) -> Placed:
        X, density, normal = space.place(patch, U[:, : space.dimension])
        if start == end:
            return np.column_stack([X, np.full(len(X), start)]), density, normal
        time = start + (end - start) * U[:, -1]
        return np.column_stack([X, time]), density * (end - start), normal

    return Patches(space.number, space.dimension + (start != end), place)


def _at_points(X: np.ndarray, weights: np.ndarray, normal: np.ndarray) -> Patches:
    return Patches(len(X), 0, lambda patch, U: (X[patch], weights[patch], normal[patch]))


def _box(box: Box, pieces: np.ndarray | None) -> Patches:
    low, extent, count = box.bounds[0], box._extent, len(box.axes)

    def inside(patch: np.ndarray, U: np.ndarray) -> Placed:
        return low + extent * U, np.full(len(U), extent.prod()), 0 * U

    if pieces is None:
        return Patches(1, count, inside)

    def on_faces(patch: np.ndarray, U: np.ndarray) -> Placed:
        axis, end = np.divmod(pieces[patch], 2)
        across = np.eye(count, dtype=bool)[axis]
        shares = across * 1.0 * end[:, None]
        shares[~across] = U.ravel()
        return (
            low + extent * shares,
            extent.prod() / extent[axis],
            across * (2.0 * end - 1)[:, None],
        )

    return Patches(len(pieces), count - 1, on_faces)


def _ball(ball: Ball, is_filled: bool, is_high: bool) -> Patches:
    """In polar angles, or for quasi-random points by a map that keeps the measure even."""
    count, radius = len(ball.axes), ball.radius

    def place(patch: np.ndarray, U: np.ndarray) -> Placed:
        share = U[:, -1] if is_filled else np.ones(len(U))
        if is_high:
            normal, share = directions(U[:, :count]), share ** (1 / count)
            density = np.full(len(U), sphere_area(count) / (count if is_filled else 1))
        else:
            spans = np.append(np.full(count - 2, np.pi), 2 * np.pi)
            angles = U[:, : count - 1] * spans
            sines = np.pad(np.cumprod(np.sin(angles), axis=1), [(0, 0), (1, 0)], constant_values=1)
            normal = sines * np.pad(np.cos(angles), [(0, 0), (0, 1)], constant_values=1)
            density = spans.prod() * sines[:, :-1].prod(axis=1) * share ** (count - 1)
        X = ball.center + radius * share[:, None] * normal
        return X, density * radius ** (count - 1 + is_filled), normal

    return Patches(1, count - 1 + is_high + is_filled, place)


def _boundary(shape: Shape, pieces: np.ndarray) -> Patches:
    faces = shape._faces
    if len(shape.axes) == 1:
        index, piece, normal = shape._ends.contacts
        own = np.isin(piece, pieces)
        return _at_points(shape._ends.coordinates[index[own]], np.ones(own.sum()), normal[own])
    if len(shape.axes) == 3:
        return surface_patches(shape, np.flatnonzero(np.isin(faces.piece, pieces)))
    curves = shape._curves()
    curves = curves.take(np.isin(faces.piece[curves.faces[:, 0]], pieces))

    def place(curve: np.ndarray, U: np.ndarray) -> Placed:
        X = curves.at(curve, U[:, 0])
        speed = norms(curves.velocity(curve, U[:, 0]))
        return X, speed, faces.normals_at(curves.faces[curve, 0], X)

    return Patches(len(curves.ends), 1, place)


def _intervals(shape: Shape) -> Patches:
    ends = shape._ends.coordinates
    inside = shape._contains((ends[:-1] + ends[1:]) / 2)
    start, length = ends[:-1][inside], np.diff(ends, axis=0)[inside]
    return Patches(len(start), 1, lambda k, U: (start[k] + length[k] * U, length[k, 0], 0 * U))


def _plane(shape: Shape) -> Patches:
    curves = shape._curves()
    curves = curves._replace(faces=0 * curves.faces)
    cells = trapezoids(curves, lambda _, X: shape._side(X, 0) >= 0, 1e-3 * shape._tolerance)
    return Patches(len(cells.spans), 2, lambda cell, U: (*cells.place(cell, U), 0 * U))


def _solid(shape: Shape, count: int) -> Patches:
    """Quasi-random points, with weights that give each polynomial its exact integral.

    Those integrals come from the surface, by the divergence theorem.
    """
    low, half = shape.bounds[0], shape._extent / 2
    degrees = np.array([each for each in np.ndindex((_DEGREE + 1,) * 3) if sum(each) <= _DEGREE]).T
    primitives = legendre.legint(np.eye(_DEGREE + 1)) * half[0]

    def polynomials(X: np.ndarray, along_x: np.ndarray) -> np.ndarray:
        x, y, z = legendre.legvander(((X - low) / half - 1).T, _DEGREE + 1).swapaxes(1, 2)
        return (along_x.T @ x)[degrees[0]] * y[degrees[1]] * z[degrees[2]]

    surface = _boundary(shape, np.array(shape._pieces["boundary"]))
    moments, _ = integral(
        surface,
        lambda X, n: polynomials(X, primitives) * n[:, 0],
        shape.bounds,
        _POINTS_FOR_MOMENTS,
    )
    X = low + 2 * half * sobol(3, int(min(count / shape.fill, max(2**23, 4 * count))))
    X = X[shape._contains(X)]
    plain, even = np.eye(_DEGREE + 2, _DEGREE + 1), moments[0] / len(X)
    batches = np.array_split(X, len(X) // 10_000 + 1)
    gram = sum((V := polynomials(each, plain)) @ V.T for each in batches)
    # The first polynomial is 1, so its column holds the sums over the points.
    change = np.linalg.lstsq(gram, moments - even * np.asarray(gram)[:, 0], rcond=1e-12)[0]
    weights = even + np.concatenate([change @ polynomials(each, plain) for each in batches])
    return _at_points(X, weights, 0 * X)
