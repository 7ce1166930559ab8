"""Priors that vary from place to place: u(x) = w(x) ξ(g(x)), with ξ stationary.

Under a stationary kernel a sharp feature has a huge norm, and the most probable field lowers it by
breaking the equation between the points, everywhere. The weight w makes roughness cheap near a
singularity, and the warp g stretches a layer until it is smooth. A functional of u is a functional
of ξ, so whatever takes a stationary kernel takes these too.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.kernels.chain_rule import chain_terms
from kfpde.kernels.functionals import Functionals, MultiIndex, Operator, derivative

Jet = Callable[[MultiIndex], np.ndarray]


class Spot(NamedTuple):
    """A factor ((r² + 1) / (r² + core²))^(power / 2) of w, with r = |frame (x − center)|.

    A frame with fewer rows than axes makes the spot a line.
    """

    center: tuple[float, ...]
    frame: tuple[tuple[float, ...], ...]
    core: float
    power: float

    def offsets(self, X: np.ndarray) -> np.ndarray:
        return (X - self.center) @ np.transpose(self.frame)

    def distances(self, X: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.offsets(X), axis=1)

    def log_jet(self, X: np.ndarray) -> Jet:
        offsets, frame = self.offsets(X), np.array(self.frame)
        squares = np.sum(offsets**2, axis=1)

        def inner(orders: MultiIndex) -> np.ndarray:
            first, *others = np.repeat(np.arange(len(orders)), orders)
            if not others:
                return 2 * offsets @ frame[:, first]
            return 2 * frame[:, first] @ frame[:, others[0]] * (len(others) == 1)

        def outer(k: int) -> np.ndarray:
            far, near = squares + 1, squares + self.core**2
            if k == 0:
                return self.power / 2 * np.log(far / near)
            return self.power / 2 * math.factorial(k - 1) * ((-near) ** -k - (-far) ** -k)

        return _composed(outer, inner)


class Warp(NamedTuple):
    """An increasing map of [low, high] on one axis onto itself.

    Its slope is proportional to 1 + Σ height / √(1 + ((x − center) / width)²), over the `layers`
    (center, width, height).
    """

    axis: int
    low: float
    high: float
    layers: tuple[tuple[float, ...], ...]

    def __call__(self, x: np.ndarray, order: int = 0) -> np.ndarray:
        start, end = self._unscaled(np.array([self.low, self.high]), 0)
        factor, values = (self.high - self.low) / (end - start), self._unscaled(x, order)
        return factor * values if order else self.low + factor * (values - start)

    def inverse(self, y: np.ndarray) -> np.ndarray:
        """The ends stay exactly where they are."""
        ticks, index = np.unique(y, return_inverse=True)
        x, step = np.full(len(ticks), self.low), self.high - self.low
        for _ in range(52):
            step /= 2
            x += step * (self(x + step) < ticks)
        return np.where((y <= self.low) | (y >= self.high), y, x[index])

    def _unscaled(self, x: np.ndarray, order: int) -> np.ndarray:
        total = x - self.low if order == 0 else np.full(len(x), float(order == 1))
        legendre = np.polynomial.Legendre.basis(max(order - 1, 0))
        for center, width, height in self.layers:
            z = (x - center) / width
            if order == 0:
                total += height * width * np.arcsinh(z)
            else:  # 1 / √(1 + z²) generates the Legendre polynomials.
                root = np.hypot(1, z)
                size = height * width * math.factorial(order - 1)
                total += size * legendre(-z / root) / (width * root) ** order
        return total


def warped(X: np.ndarray, warps: Sequence[Warp], *, back: bool = False) -> np.ndarray:
    """g(X), or the points that g takes to X."""
    Y = np.array(X) if warps else X
    for warp in warps:
        Y[:, warp.axis] = (warp.inverse if back else warp)(X[:, warp.axis])
    return Y


def pulled_back(asked: Functionals, spots: Sequence[Spot], warps: Sequence[Warp]) -> Functionals:
    """The functionals of ξ that equal these of u."""
    if not spots and not warps:
        return asked
    X = asked.points
    logs = [spot.log_jet(X) for spot in spots]
    log = cache(lambda orders: sum((each(orders) for each in logs), np.zeros(len(X))))
    value = np.exp(log((0,) * X.shape[1]))
    weight = _composed(lambda _: value, log)
    slopes = {w.axis: cache(lambda order, w=w: w(X[:, w.axis], order)) for w in warps}
    columns: dict[Operator, np.ndarray] = defaultdict(lambda: np.zeros(len(asked)))
    for operator, given in zip(asked.operators, asked.weights.toarray().T, strict=True):
        # Without a warp the highest derivatives share one factor, so a Laplacian stays whole.
        if not warps:
            columns[operator] += given * value[asked.owner]
        for orders, coefficient in operator:
            for kept in itertools.product(*(range(k + 1) for k in orders)) if spots else [orders]:
                if kept == orders and not warps:
                    continue
                rest = tuple(a - b for a, b in zip(orders, kept, strict=True))
                factor = coefficient * math.prod(map(math.comb, orders, kept)) * weight(rest)
                for left, slope in _through_warps(kept, slopes):
                    columns[derivative(left)] += given * (factor * slope)[asked.owner]
    weights = sp.csr_array(np.column_stack(list(columns.values())))
    return Functionals(warped(X, warps), tuple(columns), asked.owner, weights)


def _composed(outer: Callable[[int], np.ndarray], inner: Jet) -> Jet:
    """The derivatives of G(f(x)), from those of G and of f."""

    @cache
    def jet(orders: MultiIndex) -> np.ndarray:
        terms = [
            count * outer(len(factors)) * math.prod(map(inner, factors))
            for count, factors in chain_terms(orders)
        ]
        return np.sum(terms, axis=0)

    return jet


def _through_warps(
    orders: MultiIndex, slopes: Mapping[int, Callable[[int], np.ndarray]]
) -> Iterator[tuple[MultiIndex, np.ndarray | float]]:
    """A derivative of ξ(g(x)), as derivatives of ξ and their factors."""
    by_axis: list[list[tuple[int, np.ndarray | float]]] = [[(k, 1.0)] for k in orders]
    for axis, slope in slopes.items():
        by_axis[axis] = [
            (len(factors), count * math.prod(slope(k) for (k,) in factors))
            for count, factors in chain_terms([orders[axis]])
        ]
    for choice in itertools.product(*by_axis):
        left, factors = zip(*choice, strict=True)
        yield left, math.prod(factors)
