"""What the local conditionals know of the prior: its kernels, and the polynomials beside them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfpde.kernels.functionals import MultiIndex, Operator
from kfpde.kernels.tables import (
    FREE_DEGREES_BEYOND,
    MonomialList,
    Radial,
    Table,
    in_kernel_units,
    tabulate,
    unsigned,
)

# The variance, in a magnified block, of polynomials that the conditional mean is to reproduce.
LARGE_VARIANCE = 1e8
# That of the next degree, where it has any. More would cost more iterations than it gains.
_MILD_VARIANCE = 0.04
# Smoother kernels than this (ν − ½) are left as they are: a block of theirs is singular to rounding
# at any radius at which the magnified process still resembles the true one.
SMOOTHEST_MAGNIFIED = 3
# A scale-free field is a Matérn field of this many times the scale, with every block magnified.
_INFINITE = 1e6
# What its blocks are magnified to, and the variance of its polynomials there.
_FREE_RADIUS, _FREE_VARIANCE = 0.4, 1e6
# A high degree reaches errors at which that variance would show.
_HIGH_DEGREE_VARIANCE = 1e9


class Polynomials(NamedTuple):
    """Each field's monomials, and what each operator makes of them."""

    bounds: np.ndarray  # Where each field's monomials start.
    degrees: np.ndarray
    variances: np.ndarray  # Of each one's coefficient, in the field's Taylor series.
    least_variances: np.ndarray
    anchored: np.ndarray  # The monomials that rounding to single precision must not disturb.
    products: np.ndarray
    term_bounds: np.ndarray  # Where each monomial's terms start.
    terms: np.ndarray  # The operator, and the monomial that it leaves.
    coefficients: np.ndarray


class Prior(NamedTuple):
    """A sum of independent Matérn fields. `magnify` selects the stabilised conditional."""

    table: Table
    polynomials: Polynomials
    nugget: float
    magnify: bool
    fine_radii: np.ndarray  # Below which each field resembles a polynomial.
    radii: np.ndarray  # What each field's smaller blocks are magnified to.


def describe_prior(
    kernels: Sequence[Radial],
    operators: Sequence[Sequence[Operator]],
    nugget: float,
    magnify: bool,
    reproducing: int = 0,
    is_exacting: bool = False,
) -> Prior:
    """The prior of the kernels, each under its own operators, whose terms share one order.

    The conditional means reproduce as many polynomials as `reproducing` neighbours determine.
    If it `is_exacting`, they nearly reproduce the next degree, and one more is anchored.
    """
    options = nugget, magnify, reproducing, is_exacting
    return _described(tuple(kernels), tuple(map(tuple, operators)), *options)


@functools.lru_cache(maxsize=64)
def _described(
    kernels: Sequence[Radial],
    operators: Sequence[Sequence[Operator]],
    nugget: float,
    magnify: bool,
    reproducing: int,
    is_exacting: bool,
) -> Prior:
    """Every level of a solve asks for the same few. No one writes to their arrays."""
    dimension, kernels = len(kernels[0].units), [_in_the_limit(each) for each in kernels]
    monomials, first = MonomialList(dimension), 0
    bounds, term_bounds = [0], [0]
    degrees: list[int] = []
    variances, least, anchored, terms, coefficients = [], [], [], [], []
    for kernel, own in zip(kernels, operators, strict=True):
        p = kernel.smoothness
        exact = [
            k
            for k in range(p + FREE_DEGREES_BEYOND + kernel.extra_degrees + 1)
            if kernel.is_scale_free or math.comb(k + dimension, k) <= 0.9 * reproducing
        ]
        large = _FREE_VARIANCE if kernel.is_scale_free else LARGE_VARIANCE
        large = _HIGH_DEGREE_VARIANCE if kernel.extra_degrees else large
        highest, more = max([p, *exact]), is_exacting and p == SMOOTHEST_MAGNIFIED
        for powers in _monomials(dimension, highest + more) if magnify else []:
            for number, operator in enumerate(own, first):
                for orders, factor in in_kernel_units(operator, kernel):
                    if times := math.prod(map(math.perm, powers, orders)):
                        left = tuple(a - b for a, b in zip(powers, orders, strict=True))
                        terms.append((number, monomials.number(left)))
                        coefficients.append(factor * times)
            if sum(powers) < p + bool(reproducing) + more:
                anchored.append(len(degrees))
            degrees.append(sum(powers))
            variances.append(_taylor_variance(powers, p))
            least.append(large * (sum(powers) in exact) + _MILD_VARIANCE * (sum(powers) > highest))
            term_bounds.append(len(terms))
        bounds.append(len(degrees))
        first += len(own)
    polynomials = Polynomials(
        bounds=np.array(bounds, np.int64),
        degrees=np.array(degrees, np.int64),
        variances=np.array(variances, float),
        least_variances=np.array(least, float),
        anchored=np.array(anchored, np.int64),
        products=monomials.products(),
        term_bounds=unsigned(term_bounds),
        terms=unsigned(terms).reshape(-1, 2),
        coefficients=np.array(coefficients, float),
    )
    radii = np.array([_radius(kernel, dimension) for kernel in kernels])
    fine_radii = np.array(
        [np.inf if k.is_scale_free else max(k.smoothness / 2 - 0.5, 1.0) for k in kernels]
    )
    table = tabulate(kernels, operators)
    return Prior(table, polynomials, float(nugget), bool(magnify), fine_radii, radii)


def in_units(prior: Prior, lengths: np.ndarray) -> Prior:
    """The same prior, for coordinates that count these lengths along each axis."""
    table = prior.table
    table = table._replace(units=table.units * lengths, periods=table.periods / lengths)
    return prior._replace(table=table)


def _in_the_limit(kernel: Radial) -> Radial:
    """For a scale-free kernel, a far wider Matérn kernel with the same term in r^(2ν)."""
    if not kernel.is_scale_free:
        return kernel
    amplitude = kernel.amplitude * _INFINITE ** (kernel.smoothness + 0.5)
    units = tuple(unit / _INFINITE for unit in kernel.units)
    return kernel._replace(units=units, amplitude=amplitude)


def _radius(kernel: Radial, dimension: int) -> float:
    """A smaller one is truer to the kernel, until the block is singular to rounding again."""
    if kernel.is_scale_free:
        return _FREE_RADIUS * max(kernel.smoothness, 2) ** 2 / 3
    if kernel.smoothness > SMOOTHEST_MAGNIFIED:
        return 0.0
    return 0.2 * max(kernel.smoothness, 2) * (1.6 if dimension == 1 else 1)


def _taylor_variance(powers: MultiIndex, smoothness: int) -> float:
    """From the kernel's expansion in x · y. Zero for a derivative that the field does not have."""
    if sum(powers) > smoothness:
        return 0.0
    steps = range(2 * smoothness - 1, 2 * (smoothness - sum(powers)), -2)
    return 1 / (math.prod(steps) * math.prod(map(math.factorial, powers)))


def _monomials(dimension: int, degree: int) -> list[MultiIndex]:
    """Exponents, by rising degree."""
    return [
        tuple(map(axes.count, range(dimension)))
        for k in range(degree + 1)
        for axes in itertools.combinations_with_replacement(range(dimension), k)
    ]
