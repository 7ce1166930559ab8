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
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.kernels.functionals import MultiIndex, Operator
from kfpde.kernels.kdtree import KDTree

# By dimension: the degree of the free polynomials and the neighbours, which fill whole shells of a
# lattice. The second pair is for equations of third or fourth order.
_SIZES = {0: ((0, 1), (0, 1)), 1: ((7, 9), (9, 11)), 2: ((5, 37), (6, 57)), 3: ((4, 81), (5, 123))}
# The kernel is r⁷, the limit of Matérn 7/2 at infinite scale.
SMOOTHNESS = 3
# Off a line: the noise of the furthest neighbour's value, which keeps the weights near the middle.
_NOISE = 0.03
# Inverse variances of the terms above the quadratics, which lopsided neighbours hardly determine.
# A node takes the first at which it weighs this much against the others in its Laplacian.
# Otherwise diffusion would let a ripple grow there.
_RIDGES, _DOMINANCE = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0), 0.12
# The neighbours are chosen among so many times as many of the nearest nodes.
_CANDIDATES = 2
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


class _Search:
    """Some of the nodes, with their periodic copies. All lengths are in scales."""

    def __init__(self, X: np.ndarray, source: np.ndarray, periods: np.ndarray) -> None:
        for axis in np.flatnonzero(periods):
            shift = np.eye(X.shape[1])[axis] * periods[axis]
            is_low = X[:, axis] < X[:, axis].min() + shift[axis] / 2
            X = np.vstack([X, X[is_low] + shift, X[~is_low] - shift])
            source = np.concatenate([source, source[is_low], source[~is_low]])
        order = np.argsort(X[:, 0]) if X.shape[1] == 1 else slice(None)
        self.X, self.source = np.ascontiguousarray(X[order]), source[order]
        if X.shape[1] > 1:
            self._tree = KDTree(self.X)
            sizes = self._tree.query(self.X, k=min(2 * X.shape[1] + 1, len(X)))[0].mean(axis=1)
            self._sizes = np.exp(np.round(np.log(sizes / sizes.max()), 4))

    def near(self, places: np.ndarray, count: int) -> np.ndarray:
        """Rows of X: about as many on either side of each place, however they are graded."""
        X = self.X
        if X.shape[1] == 0:
            return np.zeros((len(places), 1), int)
        if X.shape[1] == 1:
            closest = np.searchsorted((X[1:, 0] + X[:-1, 0]) / 2, places[:, 0])
            return np.clip(closest - count // 2, 0, len(X) - count)[:, None] + np.arange(count)
        # A nudge breaks a lattice's ties in the same way everywhere.
        nudge = 1e-10 * np.ptp(X, axis=0).max() * np.pi ** -np.arange(X.shape[1])
        distances, found = self._tree.query(places + nudge, k=min(_CANDIDATES * count, len(X)))
        order = np.argsort(distances**2 / self._sizes[found], axis=1, kind="stable")
        return np.take_along_axis(found, order[:, :count], axis=1)


class Nodes:
    """Places that hold values. Distances count in `scales`, and a period of 0 means none.

    `order` is the highest order of derivative in the equations. No stencil reaches from one of the
    `pieces` into another. The last nodes are ghosts, each just outside its point in `anchors`.
    """

    def __init__(
        self,
        X: np.ndarray,
        scales: np.ndarray,
        periods: np.ndarray,
        order: int,
        pieces: np.ndarray,
        anchors: np.ndarray,
    ) -> None:
        self.X, self.scales, self.periods, self.order = X, scales, periods, order
        self.pieces, self.anchors = pieces, anchors
        self.degree, count = _SIZES[X.shape[1]][order > 2]
        # Ghosts that read each other are unstable along a curve. Higher orders need them shared.
        self._has_own_ghosts = X.shape[1] > 1 and order <= 2
        self._searched = pieces[: len(X) - self._has_own_ghosts * len(anchors)]
        self.count = min(count, int(np.unique(self._searched, return_counts=True)[1].min()))

    def __len__(self) -> int:
        return len(self.X)

    def __reduce__(self) -> tuple[type[Nodes], tuple[Any, ...]]:
        return Nodes, self.arguments

    @property
    def arguments(self) -> tuple[Any, ...]:
        return self.X, self.scales, self.periods, self.order, self.pieces, self.anchors

    @functools.cached_property
    def _searches(self) -> dict[int, _Search]:
        members = {k: np.flatnonzero(self._searched == k) for k in np.unique(self._searched)}
        periods = self.periods / self.scales
        return {k: _Search(self.X[own] / self.scales, own, periods) for k, own in members.items()}

    def near(
        self, places: np.ndarray, pieces: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of its own piece round each place, and their offsets in scales."""
        index = np.empty((len(places), count), int)
        offsets, places = np.empty((*index.shape, places.shape[1])), places / self.scales
        for piece, search in self._searches.items():
            if len(here := np.flatnonzero(pieces == piece)):
                found = search.near(places[here], count)
                index[here], offsets[here] = (
                    search.source[found],
                    search.X[found] - places[here, None],
                )
        return index, offsets

    def stencils(
        self, places: np.ndarray, pieces: np.ndarray, operators: Sequence[Operator], less: int = 0
    ) -> Stencils:
        """`less` lowers the degree, and the number of neighbours with it."""
        dimension, degree = self.X.shape[1], max(self.degree - less, 0)
        terms = [math.comb(each + dimension, each) for each in (degree, self.degree)]
        index, offsets = self.near(places, pieces, math.ceil(self.count * terms[0] / terms[1]))
        return self._stencils(index, offsets, operators, degree, np.zeros(len(places), bool))

    def own_stencils(self, operators: Sequence[Operator], boundary: np.ndarray) -> Stencils:
        """Those of the nodes themselves, of which some are on the `boundary`."""
        count, anchors = len(self) - len(self.anchors), self.anchors
        index, offsets = self.near(self.X, self.pieces, self.count)
        if self._has_own_ghosts:
            steps = (self.X[count:] - self.X[anchors]) / self.scales
            order = np.argsort(anchors, kind="stable")
            column = np.empty_like(anchors)
            column[order] = np.searchsorted(anchors[order], anchors[order]) - np.arange(len(order))
            index[anchors, column - 1] = np.arange(count, len(self))
            offsets[anchors, column - 1] = steps
            index[count:], offsets[count:] = index[anchors], offsets[anchors] - steps[:, None]
        is_surrounded = np.arange(len(self)) < count
        is_surrounded[np.setdiff1d(boundary, anchors)] = False
        return self._stencils(index, offsets, operators, self.degree, is_surrounded)

    def _stencils(
        self,
        index: np.ndarray,
        offsets: np.ndarray,
        operators: Sequence[Operator],
        degree: int,
        is_surrounded: np.ndarray,
    ) -> Stencils:
        if not (dimension := self.X.shape[1]):
            return Stencils(index, offsets, np.ones((len(operators), *index.shape)), 0.0 * index)
        reach = np.sqrt(np.einsum("nki,nki->nk", offsets, offsets).max(axis=1))
        bends = list(map(tuple, (2 * np.eye(dimension, dtype=int)).tolist()))
        bends *= bool(dimension > 1 and is_surrounded.any())
        partials = list(dict.fromkeys([*bends, *(o for each in operators for o, _ in each)]))
        units = offsets / reach[:, None, None]
        found = _shared_weights(units, partials, degree, _RIDGES[0])
        rows = np.flatnonzero(is_surrounded) if bends else index[:0, 0]
        best = _dominance(found[rows], units[rows])
        for ridge in _RIDGES[1:]:
            rows, best = rows[best < _DOMINANCE], best[best < _DOMINANCE]
            if not len(rows):
                break
            other = _shared_weights(units[rows], partials, degree, ridge)
            is_better = (dominance := _dominance(other, units[rows])) > best
            found[rows[is_better]], best = other[is_better], np.maximum(best, dominance)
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

    def interpolation(self, places: np.ndarray, pieces: np.ndarray) -> sp.csr_array:
        """The matrix from the values at the nodes to those at these places."""
        found = self.stencils(places, pieces, [(((0,) * self.X.shape[1], 1.0),)])
        return self.matrix(found.index, found.weights[0])


def _dominance(weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The middle node's weight in the Laplacian, against the others'. At best it is 1."""
    laplacian = weights[:, :, : offsets.shape[2]].sum(axis=2)
    own = laplacian[np.arange(len(offsets)), np.abs(offsets).sum(axis=2).argmin(axis=1)]
    return -own / (np.abs(laplacian).sum(axis=1) - np.abs(own))


def _shared_weights(offsets: np.ndarray, *arguments: Any) -> np.ndarray:
    """As `_weights`, computed once for all the places of a lattice that have the same offsets."""
    flat = offsets.reshape(len(offsets), -1)
    keys = np.round(flat * 1e10).astype(np.int64) @ _hash_factors(flat.shape[1])
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    batch = _ENTRIES_AT_ONCE // offsets.shape[1] ** 2
    batches = np.split(offsets[first], range(batch, len(first), batch))
    return np.concatenate([_weights(each, *arguments) for each in batches])[kind]


@functools.cache
def _hash_factors(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**62, size=count)


def _weights(
    offsets: np.ndarray, partials: Sequence[MultiIndex], degree: int, ridge: float
) -> np.ndarray:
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
        if dimension > 1 and sum(exponents) > 2:
            system[:, row, row] = -ridge if sum(exponents) > 3 else -(ridge**2)
    radii = np.sqrt(powers[2].sum(axis=0))
    if dimension > 1:
        system[:, range(count), range(count)] = _NOISE * radii ** (2 * SMOOTHNESS + 1)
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
