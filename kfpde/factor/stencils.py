"""The scale-free prior's conditional means, given a field's values at the nearest nodes.

They are the rows of a Vecchia factor that orders all values before any derivative. So they depend
on the nodes alone, and serve every time step that is taken on them.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.kernels.functionals import MultiIndex, Operator
from kfpde.kernels.kdtree import KDTree

# By dimension: the degree of the free polynomials and the neighbours, which fill whole shells of a
# lattice. The second pair is for equations of third or fourth order.
_SIZES = {0: ((0, 1), (0, 1)), 1: ((7, 9), (9, 11)), 2: ((5, 37), (6, 57)), 3: ((3, 57), (5, 123))}
# The kernel is r⁷, the limit of Matérn 7/2 at infinite scale.
SMOOTHNESS = 3
# The inverse variance of the terms above the cubics, which the nodes at a wall may not determine.
_RIDGE = 1e-8
_ENTRIES_AT_ONCE = 1_000_000


class Stencils(NamedTuple):
    """For each place: the nodes that it reads, their offsets from it, and each operator's weights.

    `innovation` gives what the nearest node's value has beyond its prediction from the others,
    scaled so that a sawtooth gives its amplitude.
    """

    index: np.ndarray  # type: ignore[assignment]
    offsets: np.ndarray
    weights: np.ndarray
    innovation: np.ndarray


class Nodes:
    """Places that hold values. Distances count in `scales`, and a period of 0 means none.

    `order` is the highest order of derivative in the equations.
    """

    def __init__(self, X: np.ndarray, scales: np.ndarray, periods: np.ndarray, order: int) -> None:
        self.X, self.scales, self.periods, self.order = X, scales, periods, order
        self.degree, count = _SIZES[X.shape[1]][order > 2]
        self.count = min(count, len(X))

    def __len__(self) -> int:
        return len(self.X)

    @functools.cached_property
    def _images(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and their periodic copies, in scales, with the node that each stands for."""
        X, source = self.X, np.arange(len(self))
        for axis in np.flatnonzero(self.periods):
            shift = np.eye(X.shape[1])[axis] * self.periods[axis]
            is_low = X[:, axis] < X[:, axis].min() + shift[axis] / 2
            X = np.vstack([X, X[is_low] + shift, X[~is_low] - shift])
            source = np.concatenate([source, source[is_low], source[~is_low]])
        order = np.argsort(X[:, 0]) if X.shape[1] == 1 else slice(None)
        return np.ascontiguousarray(X[order] / self.scales), source[order]

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._images[0])

    def near(self, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes round each place, and their offsets in scales."""
        (X, source), places = self._images, places / self.scales
        if X.shape[1] == 0:
            found = np.zeros((len(places), 1), int)
        elif X.shape[1] == 1:
            # As many on either side, however they are graded.
            closest = np.searchsorted((X[1:, 0] + X[:-1, 0]) / 2, places[:, 0])
            found = np.clip(closest - count // 2, 0, len(X) - count)[:, None] + np.arange(count)
        else:
            # A nudge breaks a lattice's ties in the same way everywhere.
            nudge = 1e-10 * np.ptp(X, axis=0).max() * np.pi ** -np.arange(X.shape[1])
            found = self._tree.query(places + nudge, k=count)[1].reshape(len(places), count)
        return source[found], X[found] - places[:, None]

    def stencils(
        self, places: np.ndarray, operators: Sequence[Operator], less: int = 0
    ) -> Stencils:
        """`less` lowers the degree, and the number of neighbours with it."""
        dimension, degree = self.X.shape[1], max(self.degree - less, 0)
        share = math.comb(degree + dimension, degree) / math.comb(
            self.degree + dimension, dimension
        )
        index, offsets = self.near(places, math.ceil(share * self.count))
        if not dimension:
            return Stencils(index, offsets, np.ones((len(operators), *index.shape)), 0.0 * index)
        reach = np.sqrt(np.einsum("nki,nki->nk", offsets, offsets).max(axis=1))
        partials = list(dict.fromkeys(orders for each in operators for orders, _ in each))
        found = _shared_weights(offsets / reach[:, None, None], partials, degree)
        weights = np.zeros((len(operators), *index.shape))
        for total, operator in zip(weights, operators, strict=True):
            for orders, factor in operator:
                unit = factor / (reach ** sum(orders) * np.prod(self.scales**orders))
                total += found[:, :, partials.index(orders)] * unit[:, None]
        innovation = found[:, :, -1] / np.abs(found[:, :, -1]).sum(axis=1, keepdims=True)
        return Stencils(index, offsets, weights, innovation)

    def matrix(self, index: np.ndarray, weights: np.ndarray) -> sp.csr_array:
        starts = np.arange(len(index) + 1) * index.shape[1]
        parts = weights.ravel(), index.ravel().astype(np.int32), starts.astype(np.int32)
        return sp.csr_array(parts, shape=(len(index), len(self)))

    def interpolation(self, places: np.ndarray) -> sp.csr_array:
        """The matrix from the values at the nodes to those at these places."""
        found = self.stencils(places, [(((0,) * self.X.shape[1], 1.0),)])
        return self.matrix(found.index, found.weights[0])


def _shared_weights(offsets: np.ndarray, partials: Sequence[MultiIndex], degree: int) -> np.ndarray:
    """As `_weights`, computed once for all the places of a lattice that have the same offsets."""
    flat = offsets.reshape(len(offsets), -1)
    keys = np.round(flat * 1e10).astype(np.int64) @ _hash_factors(flat.shape[1])
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    batch = _ENTRIES_AT_ONCE // offsets.shape[1] ** 2
    batches = np.split(offsets[first], range(batch, len(first), batch))
    return np.concatenate([_weights(each, partials, degree) for each in batches])[kind]


@functools.cache
def _hash_factors(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**62, size=count)


def _weights(offsets: np.ndarray, partials: Sequence[MultiIndex], degree: int) -> np.ndarray:
    """Of shape (places, neighbours, partials + 1). The last are those of the innovation."""
    places, count, dimension = offsets.shape
    terms = _exponents(dimension, min(degree, count - 2))
    powers = np.ones((max(degree, 4) + 1, dimension, places, count))
    for k in range(1, len(powers)):
        powers[k] = powers[k - 1] * np.moveaxis(offsets, 2, 0)

    def monomial(exponents: MultiIndex) -> np.ndarray:
        return functools.reduce(np.multiply, (powers[k, i] for i, k in enumerate(exponents)))

    size = count + len(terms)
    system, sides = np.zeros((places, size, size)), np.zeros((places, size, len(partials) + 1))
    squares = sum((column[:, :, None] - column[:, None]) ** 2 for column in powers[1])
    system[:, :count, :count] = math.prod([squares] * SMOOTHNESS) * np.sqrt(squares)
    for row, exponents in enumerate(terms, count):
        system[:, row, :count] = system[:, :count, row] = monomial(exponents)
        system[:, row, row] = -_RIDGE * (sum(exponents) > 3 and dimension > 1)
    radii = np.sqrt(powers[2].sum(axis=0))
    for column, orders in enumerate(partials):
        for (exponents, power), factor in _kernel_derivative(orders).items():
            radial = np.maximum(radii, 1e-100) ** power
            sides[:, :count, column] += (-1) ** sum(orders) * factor * monomial(exponents) * radial
        if orders in terms:
            sides[:, count + terms.index(orders), column] = math.prod(map(math.factorial, orders))
    closest = np.arange(places), radii.argmin(axis=1)
    sides[*closest, -1] = 1.0
    weights = np.linalg.solve(system, sides)[:, :count]
    # Rounding must not give a constant a slope.
    weights[closest] += [*(not any(each) for each in partials), 0] - weights.sum(axis=1)
    return weights


@functools.cache
def _exponents(dimension: int, degree: int) -> list[MultiIndex]:
    every = itertools.product(range(degree + 1), repeat=dimension)
    return [each for each in every if sum(each) <= degree]


@functools.cache
def _kernel_derivative(orders: MultiIndex) -> dict[tuple[MultiIndex, int], float]:
    """The factor of each product of a monomial and a power of r."""
    terms = {((0,) * len(orders), 2 * SMOOTHNESS + 1): 1.0}
    for axis in np.repeat(np.arange(len(orders)), orders):
        step, before = np.arange(len(orders)) == axis, terms
        terms = defaultdict(float)
        for (exponents, power), factor in before.items():
            terms[tuple((exponents + step).tolist()), power - 2] += power * factor
            if exponents[axis]:
                terms[tuple((exponents - 1 * step).tolist()), power] += exponents[axis] * factor
    return dict(terms)
