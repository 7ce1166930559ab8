"""The derivatives of radial kernels, worked out once and laid out for the compiled loops.

A radial kernel is a function f of ρ = r²/2 = Σ q(z_i), where z is the difference of two points in
the kernel's units. On an ordinary axis q = z²/2, and on a periodic one of radius R it is
R²(1 − cos(z/R)). With f_k the k-th derivative in ρ, every derivative of f is a sum of terms
(monomial in s = q′, c = q″ and w = 1/R²) × f_k.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfpde.kernels.functionals import MultiIndex, Operator, order_of

# The smoothness that stands for the Gaussian kernel.
GAUSSIAN = -1
# Polynomials are reproduced up to this many degrees beyond a field's smoothness.
FREE_DEGREES_BEYOND = 2

# Exponents of s on every axis, then of c, then of w.
Monomial = tuple[int, ...]


class Radial(NamedTuple):
    """A Matérn kernel of ν = smoothness + 1/2, or the Gaussian, on axes of known periods."""

    smoothness: int
    units: tuple[float, ...]  # What turns the user's lengths into the kernel's own.
    amplitude: float
    periods: tuple[float, ...]  # Zero on an axis that does not repeat.
    is_scale_free: bool = False  # Whether it stands for its own limit of infinite scale.
    extra_degrees: int = 0  # Of the polynomials that it then leaves free.


class Table(NamedTuple):
    """The covariances between operators, for a sum of independent fields."""

    smoothness: np.ndarray
    units: np.ndarray
    periods: np.ndarray
    deepest: np.ndarray  # Each field's highest k.
    operator_bounds: np.ndarray  # Where each field's operators start.
    operator_orders: np.ndarray
    products: np.ndarray  # Each monomial beyond 1, s, c and w is the product of two earlier ones.
    term_bounds: np.ndarray  # Where each left operator's terms start.
    terms: np.ndarray  # Right operator, monomial and k.
    coefficients: np.ndarray


class MonomialList:
    """Numbers monomials so that each is one multiplication away from earlier ones."""

    def __init__(self, variables: int) -> None:
        rows = np.eye(variables + 1, variables, -1, int).tolist()
        self.index = {tuple(row): number for number, row in enumerate(rows)}
        self._pairs: list[tuple[int, int]] = []

    def number(self, monomial: Monomial) -> int:
        if monomial not in self.index:
            half = tuple(power // 2 for power in monomial)
            if not any(half):
                half = _raised(half, monomial.index(1), 1)
            rest = tuple(power - taken for power, taken in zip(monomial, half, strict=True))
            self._pairs.append((self.number(half), self.number(rest)))
            self.index[monomial] = len(self.index)
        return self.index[monomial]

    def products(self) -> np.ndarray:
        return unsigned(self._pairs).reshape(-1, 2)


def unsigned(values: Sequence | np.ndarray) -> np.ndarray:
    """Indices for compiled loops, which test signed ones for wrapping at every use."""
    return np.ascontiguousarray(values, dtype=np.uint32)


def _raised(exponents: tuple[int, ...], position: int, by: int) -> tuple[int, ...]:
    return (*exponents[:position], exponents[position] + by, *exponents[position + 1 :])


@functools.cache
def _derivative_terms(
    orders: MultiIndex, periodic: tuple[bool, ...]
) -> dict[tuple[Monomial, int], int]:
    """That derivative of f, as the coefficient of each (monomial, k)."""
    dimension = len(orders)
    if not any(orders):
        return {((0,) * (3 * dimension), 0): 1}
    s = next(axis for axis, order in enumerate(orders) if order)
    c, w = s + dimension, s + 2 * dimension
    terms: dict[tuple[Monomial, int], int] = defaultdict(int)
    for (powers, k), factor in _derivative_terms(_raised(orders, s, -1), periodic).items():
        terms[_raised(powers, s, 1), k + 1] += factor
        if powers[s]:
            terms[_raised(_raised(powers, s, -1), c, periodic[s]), k] += factor * powers[s]
        if powers[c]:
            terms[_raised(_raised(_raised(powers, c, -1), s, 1), w, 1), k] -= factor * powers[c]
    return terms


def in_kernel_units(operator: Operator, kernel: Radial) -> Operator:
    """The operator as it acts on a field of amplitude one over the kernel's own lengths."""
    return tuple(
        (orders, factor * kernel.amplitude * math.prod(map(pow, kernel.units, orders)))
        for orders, factor in operator
    )


def _covariance_terms(
    left: Operator, right: Operator, kernel: Radial
) -> dict[tuple[Monomial, int], float]:
    """Coefficients of monomial × |f_k|, where the Matérn f_k is not yet divided by f(0)."""
    periodic = tuple(period > 0 for period in kernel.periods)
    at_zero = math.prod(range(1, 2 * kernel.smoothness, 2))
    terms: dict[tuple[Monomial, int], float] = defaultdict(float)
    for alpha, a in left:
        for beta, b in right:
            orders = tuple(i + j for i, j in zip(alpha, beta, strict=True))
            for (monomial, k), factor in _derivative_terms(orders, periodic).items():
                row = 0 if kernel.smoothness == GAUSSIAN else k
                terms[monomial, row] += (-1) ** (k + sum(beta)) * a * b * factor / at_zero
    return terms


def tabulate(kernels: Sequence[Radial], operators: Sequence[Sequence[Operator]]) -> Table:
    """The table for each kernel with its own list of operators, numbered consecutively."""
    monomials = MonomialList(3 * len(kernels[0].units))
    operator_bounds = np.cumsum([0, *map(len, operators)])
    terms, coefficients, term_bounds = [], [], [0]
    for kernel, own, first in zip(kernels, operators, operator_bounds, strict=False):
        scaled = [in_kernel_units(operator, kernel) for operator in own]
        for left in scaled:
            for number, right in enumerate(scaled, first):
                for (monomial, k), factor in _covariance_terms(left, right, kernel).items():
                    terms.append((number, monomials.number(monomial), k))
                    coefficients.append(factor)
            term_bounds.append(len(terms))
    return Table(
        smoothness=np.array([kernel.smoothness for kernel in kernels], np.int64),
        units=np.array([kernel.units for kernel in kernels], float),
        periods=np.array(kernels[0].periods, float),
        deepest=np.array([2 * max(map(order_of, own), default=0) for own in operators], np.int64),
        operator_bounds=unsigned(operator_bounds),
        operator_orders=np.array([order_of(each) for own in operators for each in own], np.int64),
        products=monomials.products(),
        term_bounds=unsigned(term_bounds),
        terms=unsigned(terms).reshape(-1, 3),
        coefficients=np.array(coefficients, float),
    )
