"""The compiled loop that fills covariance matrices of functionals, a strip of columns at once."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from kfpde.kernels.compiled import compiled, compiled_part
from kfpde.kernels.simd import (
    LANES,
    filled,
    load,
    low_bits_as_exponent,
    padded_zeros,
    square_root,
    store,
    where_below,
)
from kfpde.kernels.tables import GAUSSIAN, Table

# Each stage runs over this many columns before the next, so that no result is waited for.
STRIP = 128
# Adding this rounds a double to an integer, and leaves its biased exponent in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
# log 2 in two parts, of which the first times any exponent is exact.
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EVEN_TAYLOR = tuple(1 / math.factorial(n) for n in range(12, 0, -2))
_ODD_TAYLOR = tuple(1 / math.factorial(n) for n in range(13, 1, -2))


class Placed(NamedTuple):
    """Functionals in a kernel's units, one in each column."""

    positions: np.ndarray  # The axes; then the sine, then the cosine, of half each one's angle.
    weights: np.ndarray  # One row for each operator.


class Scratch(NamedTuple):
    """The monomials and the f_k of one point against a strip of columns."""

    monomials: np.ndarray
    radial: np.ndarray
    sums: np.ndarray
    radii: np.ndarray  # The circle that each axis is wrapped on, or zero to treat it as flat.


def scratch_for(table: Table) -> Scratch:
    dimension = len(table.periods)
    monomials = padded_zeros(1 + 3 * dimension + len(table.products), STRIP)
    radial = padded_zeros(1 + max(table.smoothness.max(), table.deepest.max()), STRIP)
    return Scratch(monomials, radial, padded_zeros(1, STRIP)[0], np.zeros(dimension))


@compiled_part
def exp_minus(x: Any) -> Any:
    """exp(−x) for x ≥ 0, to the last bit or two."""
    x = where_below(x, 709.0, x, 709.0)
    rounded = _ROUNDER - x * (1 / math.log(2))
    exponent = rounded - _ROUNDER
    rest = (0.0 - x - exponent * _LOG2_HIGH) - exponent * _LOG2_LOW
    squared, even, odd = rest * rest, filled(0.0), filled(0.0)
    for n in range(len(_EVEN_TAYLOR)):
        even, odd = even * squared + _EVEN_TAYLOR[n], odd * squared + _ODD_TAYLOR[n]
    return (1.0 + (rest + squared * (even + rest * odd))) * low_bits_as_exponent(rounded)


@compiled_part
def multiply_out(monomials: np.ndarray, first: int, products: np.ndarray, count: int) -> None:
    """Fill the rows of monomials from `first` on."""
    for m in range(len(products)):
        left, right, out = (
            monomials[products[m, 0]],
            monomials[products[m, 1]],
            monomials[first + m],
        )
        for j in range(0, count, LANES):
            store(out, j, load(left, j) * load(right, j))


@compiled_part
def _separate(
    rows: np.ndarray, row: int, columns: np.ndarray, first: int, count: int, work: Scratch
) -> None:
    """Write s, c and r² between one point and a strip of others."""
    dimension, squared = len(work.radii), work.sums
    for j in range(0, count, LANES):
        # The offset keeps the singular f_k finite at r = 0, where their monomials vanish.
        store(squared, j, 1e-60)
    for axis in range(dimension):
        a, b, radius, x = dimension + axis, 2 * dimension + axis, work.radii[axis], rows[axis, row]
        for j in range(0, 0 if radius else count, LANES):
            s = x - load(columns, (axis, first + j))
            store(work.monomials, (1 + axis, j), s)
            store(squared, j, load(squared, j) + s * s)
        for j in range(0, count if radius else 0, LANES):
            sines, cosines = load(columns, (a, first + j)), load(columns, (b, first + j))
            sine = rows[a, row] * cosines - rows[b, row] * sines
            sine = where_below(sine * sine, 1e-31, 0.0, sine)
            chord, cosine = 2 * radius * sine, rows[b, row] * cosines + rows[a, row] * sines
            store(work.monomials, (1 + axis, j), chord * cosine)
            store(work.monomials, (1 + a, j), 1.0 - 2.0 * sine * sine)
            store(squared, j, load(squared, j) + chord * chord)


@compiled_part
def _radial(p: int, deepest: int, count: int, work: Scratch) -> None:
    """Row k is exp(−r) θ_(p−k)(r), with the reverse Bessel polynomials θ."""
    radial, r, last = work.radial, work.sums, work.radial[max(p, 0)]
    for j in range(0, count, LANES):
        store(r, j, 0.5 * load(r, j) if p == GAUSSIAN else square_root(load(r, j)))
    for j in range(0, count, LANES):
        store(last, j, exp_minus(load(r, j)))
    for n in range(1, p + 1):
        out, before, earlier = radial[p - n], radial[p - n + 1], radial[p - max(n - 2, 0)]
        for j in range(0, count, LANES):
            power = load(r, j) if n == 1 else load(r, j) * load(r, j)
            store(out, j, (2 * n - 1) * load(before, j) + power * load(earlier, j))
    for j in range(0, count if 0 <= p < deepest else 0, LANES):
        inverse = power = 1.0 / load(r, j)
        for n in range(1, deepest - p + 1):
            store(radial, (p + n, j), load(radial, (p - n + 1, j)) * power)
            power *= inverse * inverse


@compiled_part
def _sum_terms(
    table: Table, left: int, weights: np.ndarray, first: int, count: int, work: Scratch
) -> None:
    """The covariances of one operator with the strip's functionals."""
    sums = work.sums
    for j in range(0, count, LANES):
        store(sums, j, 0.0)
    for term in range(table.term_bounds[left], table.term_bounds[left + 1]):
        right, factor = weights[table.terms[term, 0], first:], table.coefficients[term]
        monomial, radial = work.monomials[table.terms[term, 1]], work.radial[table.terms[term, 2]]
        for j in range(0, count, LANES):
            product = (factor * load(right, j)) * (load(monomial, j) * load(radial, j))
            store(sums, j, load(sums, j) + product)


@compiled_part
def _same_point(positions: np.ndarray, i: int, j: int, dimension: int) -> bool:
    same = True
    for axis in range(dimension):
        same &= positions[axis, i] == positions[axis, j]
    return same


@compiled
def add_gram(
    table: Table,
    field: int,
    rows: Placed,
    columns: Placed,
    window: tuple[int, int, int, int, int],
    out: np.ndarray,
    work: Scratch,
) -> None:
    """Add one field's covariances to out[start:stop, low:width].

    The window is (start, stop, low, width, skew). Row i may leave out the columns before i − skew.
    """
    start, stop, low, width, skew = window
    dimension = len(work.radii)
    for j in range(0, STRIP, LANES):
        store(work.monomials, (0, j), 1.0)
        for axis in range(dimension):
            curvature = work.radii[axis] ** -2 if work.radii[axis] else 0.0
            store(work.monomials, (1 + dimension + axis, j), 1.0)
            store(work.monomials, (1 + 2 * dimension + axis, j), curvature)
    while start < stop:
        end = start + 1
        while end < stop and _same_point(rows.positions, start, end, dimension):
            end += 1
        for first in range(max((start - skew) // 8 * 8, low), width, STRIP):
            count = min(STRIP, width - first)
            _separate(rows.positions, start, columns.positions, first, count, work)
            _radial(table.smoothness[field], table.deepest[field], count, work)
            multiply_out(work.monomials, 1 + 3 * dimension, table.products, count)
            for left in range(table.operator_bounds[field], table.operator_bounds[field + 1]):
                is_summed = False
                for row in range(start, end):
                    weight, line = rows.weights[left, row], out[row, first:]
                    if weight != 0 and not is_summed:
                        _sum_terms(table, left, columns.weights, first, count, work)
                        is_summed = True
                    for j in range(0, count if weight else 0, LANES):
                        store(line, j, load(line, j) + weight * load(work.sums, j))
        start = end
