"""The compiled loop that fills covariance matrices of functionals, a vector of columns at once."""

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
    """The monomials and the f_k of one point against one vector of columns."""

    monomials: np.ndarray
    radial: np.ndarray
    radii: np.ndarray  # The circle that each axis is wrapped on, or zero to treat it as flat.


def scratch_for(table: Table) -> Scratch:
    dimension = len(table.periods)
    monomials = padded_zeros(1 + 3 * dimension + len(table.products), 0)
    radial = padded_zeros(1 + max(table.smoothness.max(), table.deepest.max()), 0)
    return Scratch(monomials, radial, np.zeros(dimension))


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
def multiply_out(monomials: np.ndarray, first: int, products: np.ndarray) -> None:
    """Fill the rows of monomials from `first` on."""
    for m in range(len(products)):
        left, right = load(monomials, (products[m, 0], 0)), load(monomials, (products[m, 1], 0))
        store(monomials, (first + m, 0), left * right)


@compiled_part
def _separate(rows: np.ndarray, row: int, columns: np.ndarray, column: int, work: Scratch) -> Any:
    """Write s and c between one point and a vector of others, and return r²."""
    # The offset keeps the singular f_k finite at r = 0, where their monomials vanish.
    dimension, squared = len(work.radii), filled(1e-60)
    for axis in range(dimension):
        if work.radii[axis] == 0:
            chord = s = rows[axis, row] - load(columns, (axis, column))
        else:
            i, j = dimension + axis, 2 * dimension + axis
            sines, cosines = load(columns, (i, column)), load(columns, (j, column))
            sine = rows[i, row] * cosines - rows[j, row] * sines
            sine = where_below(sine * sine, 1e-31, 0.0, sine)
            chord = 2 * work.radii[axis] * sine
            s = chord * (rows[j, row] * cosines + rows[i, row] * sines)
            store(work.monomials, (1 + i, 0), 1.0 - 2.0 * sine * sine)
        store(work.monomials, (1 + axis, 0), s)
        squared += chord * chord
    return squared


@compiled_part
def _radial(squared: Any, p: int, deepest: int, radial: np.ndarray) -> None:
    """Row k is exp(−r) θ_(p−k)(r), with the reverse Bessel polynomials θ."""
    r = square_root(squared)
    current = exp_minus(0.5 * squared if p == GAUSSIAN else r)
    store(radial, (max(p, 0), 0), current)
    lagged = r * current
    for n in range(1, p + 1):
        current, lagged = (2 * n - 1) * current + lagged, squared * current
        store(radial, (p - n, 0), current)
    if 0 <= p < deepest:
        inverse = power = 1.0 / r
        for n in range(1, deepest - p + 1):
            store(radial, (p + n, 0), load(radial, (p - n + 1, 0)) * power)
            power *= inverse * inverse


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
    window: tuple[int, int, int, int],
    out: np.ndarray,
    work: Scratch,
) -> None:
    """Add one field's covariances to out[start:stop, :width].

    The window is (start, stop, width, skew). Row i may leave out the columns before i − skew.
    """
    start, stop, width, skew = window
    monomials, radial, radii = work
    dimension = len(radii)
    store(monomials, (0, 0), 1.0)
    for axis in range(dimension):
        store(monomials, (1 + dimension + axis, 0), 1.0)
        store(monomials, (1 + 2 * dimension + axis, 0), radii[axis] ** -2 if radii[axis] else 0.0)
    while start < stop:
        end = start + 1
        while end < stop and _same_point(rows.positions, start, end, dimension):
            end += 1
        for column in range(max(start - skew, 0) // 8 * 8, width, LANES):
            squared = _separate(rows.positions, start, columns.positions, column, work)
            _radial(squared, table.smoothness[field], table.deepest[field], radial)
            multiply_out(monomials, 1 + 3 * dimension, table.products)
            for left in range(table.operator_bounds[field], table.operator_bounds[field + 1]):
                sums = filled(0.0)
                for term in range(table.term_bounds[left], table.term_bounds[left + 1]):
                    right, m, k = table.terms[term, 0], table.terms[term, 1], table.terms[term, 2]
                    weights = table.coefficients[term] * load(columns.weights, (right, column))
                    sums += weights * (load(monomials, (m, 0)) * load(radial, (k, 0)))
                for row in range(start, end):
                    weight = rows.weights[left, row]
                    if weight != 0:
                        store(out, (row, column), load(out, (row, column)) + weight * sums)
        start = end
