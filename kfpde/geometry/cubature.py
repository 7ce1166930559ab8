"""Integrals over patches: Gauss rules on cells that are halved where the integrand is rough."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kfpde.geometry.search import norms

# From points and their normals to an array of shape (components, points).
Integrand = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Beyond this, a product of Gauss rules has too many points, and quasi-random ones take over.
MOST_DIMENSIONS = 4
_LOWEST_ORDER, _HIGHEST_ORDER = 3, 8
# The last Legendre coefficients are about the root of the rule's error, so this is near rounding.
_TOLERANCE = 1e-9
_MOST_ROUNDS, _POINTS_AT_ONCE = 40, 30_000
# Cells narrower than this that still hold this share of the integral in doubt mark a singularity.
_NARROW, _DOUBTFUL = 2.0**-12, 1e-3


class Patches(NamedTuple):
    """Smooth images of the unit cube of some `dimension`.

    `place(patch, U)` gives the points, the measure for each unit of the cube's, and the normals.
    """

    number: int
    dimension: int
    place: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class _Cells(NamedTuple):
    patch: np.ndarray
    low: np.ndarray
    width: np.ndarray

    def take(self, rows: np.ndarray) -> _Cells:
        return _Cells(*(each[rows] for each in self))

    def joined(self, other: _Cells) -> _Cells:
        return _Cells(*map(np.concatenate, zip(self, other, strict=True)))

    def halved(self, axis: np.ndarray) -> _Cells:
        step = self.width * np.eye(self.width.shape[1])[axis] / 2
        first = self._replace(width=self.width - step)
        return first.joined(first._replace(low=self.low + step))

    def at(self, patches: Patches, U: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same places U in each cell."""
        within = self.low[:, None] + self.width[:, None] * U
        patch = self.patch.repeat(len(U))
        return patches.place(patch, within.reshape(len(patch), patches.dimension))


def integral(
    patches: Patches, integrand: Integrand, bounds: np.ndarray, budget: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each component's integral from about `budget` points, and a place where one diverges."""
    count, dimension = patches.number, patches.dimension
    if dimension > MOST_DIMENSIONS:
        return _quasi_random(patches, integrand, budget), None
    order = int(np.clip((4 * budget / count) ** (1 / (dimension or 1)), 0, _HIGHEST_ORDER))
    order = max(order, _LOWEST_ORDER)
    cells = _Cells(np.arange(count), np.zeros((count, dimension)), np.ones((count, dimension)))
    affordable = budget // order**dimension
    cells = _evened(cells, patches, bounds, affordable // 4) if dimension else cells
    sums, sizes, tails = _applied(cells, patches, integrand, order)
    if not dimension:
        return sums.sum(axis=0), None
    for _ in range(_MOST_ROUNDS):
        error = tails.sum(axis=1)
        rough = np.argsort(-error)[: min(np.sum(error > error.max() / 8), affordable // 2)]
        if error.sum() <= _TOLERANCE * sizes.sum() or not len(rough):
            break
        halves = cells.take(rough).halved(tails[rough].argmax(axis=1))
        kept = np.delete(np.arange(len(error)), rough)
        found = zip((sums, sizes, tails), _applied(halves, patches, integrand, order), strict=True)
        sums, sizes, tails = (np.concatenate([old[kept], new]) for old, new in found)
        cells, affordable = cells.take(kept).joined(halves), affordable - 2 * len(rough)
    doubt = tails.sum(axis=1) * (cells.width.min(axis=1) < _NARROW)
    if doubt.sum() <= _DOUBTFUL * sizes.sum():
        return sums.sum(axis=0), None
    worst = cells.take(doubt.argmax(keepdims=True))
    return sums.sum(axis=0), worst.at(patches, np.full((1, dimension), 0.5))[0][0]


def _evened(cells: _Cells, patches: Patches, bounds: np.ndarray, count: int) -> _Cells:
    """About so many cells, of like size and shape, so that no feature slips between the nodes."""
    dimension = patches.dimension
    lines = 0.5 + np.eye(dimension)[:, None] * np.array([-0.49, 0, 0.49])[:, None]
    while len(cells.patch) < count:
        X = cells.at(patches, lines.reshape(-1, dimension))[0] / np.ptp(bounds, axis=0)
        lengths = norms(np.diff(X.reshape(len(cells.patch), dimension, 3, -1), axis=2)).sum(axis=2)
        long = lengths.max(axis=1) >= 0.7 * lengths.max()
        cells = cells.take(~long).joined(cells.take(long).halved(lengths[long].argmax(axis=1)))
    return cells


@functools.cache
def _rule(order: int, dimension: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights in the unit cube, and what gives the two last Legendre coefficients."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    last = np.polynomial.legendre.legvander(nodes, order - 1)[:, -2:] * (2 * order - 1)
    index = np.indices([order] * dimension).reshape(dimension, order**dimension).T
    return (nodes[index] + 1) / 2, (weights[index] / 2).prod(axis=1), last


def _applied(cells: _Cells, patches: Patches, integrand: Integrand, order: int) -> list[np.ndarray]:
    """For each cell: the integrals, that of their moduli, and the roughness along each axis."""
    dimension = patches.dimension
    U, weights, last = _rule(order, dimension)
    found = []
    count = len(cells.patch)
    for rows in np.array_split(np.arange(count), min(count * len(U) // _POINTS_AT_ONCE + 1, count)):
        some = cells.take(rows)
        X, density, normal = some.at(patches, U)
        terms = (integrand(X, normal) * density).reshape(-1, len(rows), len(U))
        terms = terms * weights * some.width.prod(axis=1)[:, None]
        grid = terms.reshape(*terms.shape[:2], *[order] * dimension)
        tails = np.zeros((len(rows), dimension))
        for axis in range(dimension):
            coefficients = np.abs(np.tensordot(grid, last, (2 + axis, 0))).sum(axis=0)
            tails[:, axis] = coefficients.reshape(len(rows), -1).sum(axis=1)
        found.append((terms.sum(axis=2).T, np.abs(terms).sum(axis=(0, 2)), tails))
    return [np.concatenate(each) for each in zip(*found, strict=True)]


def sobol(dimension: int, count: int) -> np.ndarray:
    """At least so many quasi-random points in the unit cube."""
    from scipy.stats import qmc  # Slow to import.

    return qmc.Sobol(dimension, bits=52, seed=0).random_base2(max(count - 1, 1).bit_length())


def _quasi_random(patches: Patches, integrand: Integrand, budget: int) -> np.ndarray:
    U, total = sobol(patches.dimension, budget // patches.number), np.zeros(1)
    for patch in range(patches.number):
        for some in np.array_split(U, len(U) // _POINTS_AT_ONCE + 1):
            X, density, normal = patches.place(np.full(len(some), patch), some)
            total = total + integrand(X, normal) @ density / len(U)
    return total
