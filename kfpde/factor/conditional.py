"""The local matrix whose elimination conditions a few functionals on their parents.

A fine block's covariance K is singular to rounding. Magnified by g to a radius near one, the same
process is nearly Matérn again, plus polynomials P of variances Λ ∝ g^(2ν − 2 degree). The sum
K + P Λ Pᵀ would lose K's digits, so the polynomials get rows of their own, with −Λ⁻¹ on the
diagonal. The columns are: the parents, the polynomials, then whatever is being conditioned.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kfpde.factor.prior import Prior
from kfpde.kernels.compiled import compiled, compiled_part
from kfpde.kernels.gram import Placed, Scratch, add_gram, multiply_out, scratch_for
from kfpde.kernels.simd import LANES, filled, load, padded_zeros, store

# The nugget of a magnified block: just enough to keep its pivots positive.
ROUNDING_NUGGET = 1e-14
# In columns. No fewer than LANES, since a strip may run so far beyond its end.
_WORTH_SKIPPING = 32


class Source(NamedTuple):
    """Functionals by point: those of point i are the rows first[i]:first[i + 1]."""

    points: np.ndarray
    first: np.ndarray
    weights: np.ndarray
    noise: np.ndarray


class Workspace(NamedTuple):
    """One thread's local matrix, and a column of each other array for each of its columns."""

    matrix: np.ndarray
    pivots: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray
    noise: np.ndarray
    deviations: np.ndarray
    polynomials: np.ndarray
    monomials: np.ndarray
    center: np.ndarray
    placed: Placed
    scratch: Scratch


def workspace_for(prior: Prior, functionals: int) -> Workspace:
    """Room for so many functionals, beside the polynomials and the padding."""
    dimension, operators = len(prior.table.periods), len(prior.table.operator_orders)
    size = functionals + len(prior.polynomials.degrees) + 12
    return Workspace(
        matrix=padded_zeros(size, size),
        pivots=padded_zeros(2, size),
        offsets=padded_zeros(dimension, size),
        weights=padded_zeros(operators, size),
        noise=padded_zeros(1, size)[0],
        deviations=np.zeros(size),
        polynomials=padded_zeros(len(prior.polynomials.degrees), size),
        monomials=padded_zeros(1 + dimension + len(prior.polynomials.products), size),
        center=np.zeros(dimension),
        placed=Placed(padded_zeros(3 * dimension, size), padded_zeros(operators, size)),
        scratch=scratch_for(prior.table),
    )


@compiled_part
def round_up(count: int) -> int:
    return (count + 3) // 4 * 4


@compiled
def place(source: Source, point: int, origin: np.ndarray, column: int, work: Workspace) -> int:
    """Put a point's functionals in the columns from `column` on, and return the next one."""
    for row in range(source.first[point], source.first[point + 1]):
        for axis in range(len(origin)):
            work.offsets[axis, column] = source.points[point, axis] - origin[axis]
        for operator in range(source.weights.shape[1]):
            work.weights[operator, column] = source.weights[row, operator]
        work.noise[column] = source.noise[row]
        column += 1
    return column


@compiled
def pad(start: int, stop: int, work: Workspace) -> int:
    """Put the zero functional, at the origin, in these columns, and return the next one."""
    for column in range(start, stop):
        for axis in range(len(work.offsets)):
            work.offsets[axis, column] = 0.0
        for operator in range(len(work.weights)):
            work.weights[operator, column] = 0.0
        work.noise[column] = 0.0
    return stop


@compiled_part
def _frame(periods: np.ndarray, framed: int, width: int, work: Workspace) -> bool:
    """Centre the first `framed` columns. False if they reach round a periodic axis."""
    flat = True
    for axis in range(len(periods)):
        offsets, period = work.offsets[axis], periods[axis]
        for column in range(width if period else 0):
            offsets[column] -= period * np.rint(offsets[column] / period)
        low = high = 0.0
        for column in range(framed):
            low, high = min(low, offsets[column]), max(high, offsets[column])
        work.center[axis] = (low + high) / 2
        flat &= period == 0 or high - low < 0.8 * period
    return flat


@compiled_part
def _radius(units: np.ndarray, framed: int, work: Workspace) -> float:
    largest = 0.0
    for column in range(framed):
        squared = 0.0
        for axis in range(len(units)):
            offset = (work.offsets[axis, column] - work.center[axis]) * units[axis]
            squared += offset * offset
        largest = max(largest, squared)
    return math.sqrt(largest)


@compiled_part
def _magnify(prior: Prior, field: int, g: float, width: int, work: Workspace) -> None:
    """Place the columns in the field's own units, magnified by g."""
    table, dimension = prior.table, len(work.center)
    positions, weights = work.placed
    for axis in range(dimension):
        unit, period = g * table.units[field, axis], table.periods[axis]
        for j in range(0, width, LANES):
            store(positions, (axis, j), (load(work.offsets, (axis, j)) - work.center[axis]) * unit)
        work.scratch.radii[axis] = period * unit / (2 * np.pi) if g == 1 else 0.0
        for column in range(width if work.scratch.radii[axis] else 0):
            angle = np.pi * work.offsets[axis, column] / period
            positions[dimension + axis, column] = math.sin(angle)
            positions[2 * dimension + axis, column] = math.cos(angle)
    for operator in range(table.operator_bounds[field], table.operator_bounds[field + 1]):
        factor = g ** (table.operator_orders[operator] - table.smoothness[field] - 0.5)
        for j in range(0, width, LANES):
            store(weights, (operator, j), load(work.weights, (operator, j)) * factor)


@compiled_part
def _apply_to_polynomials(prior: Prior, field: int, width: int, work: Workspace) -> None:
    basis, monomials, dimension = prior.polynomials, work.monomials, len(work.center)
    for j in range(0, width, LANES):
        store(monomials, (0, j), 1.0)
        for axis in range(dimension):
            store(monomials, (1 + axis, j), load(work.placed.positions, (axis, j)))
    multiply_out(monomials, 1 + dimension, basis.products, width)
    for row in range(basis.bounds[field], basis.bounds[field + 1]):
        for j in range(0, width, LANES):
            sums = filled(0.0)
            for term in range(basis.term_bounds[row], basis.term_bounds[row + 1]):
                weights = load(work.placed.weights, (basis.terms[term, 0], j))
                left = load(monomials, (basis.terms[term, 1], j))
                sums += basis.coefficients[term] * weights * left
            store(work.polynomials, (row, j), sums)


@compiled
def fill_matrix(
    prior: Prior,
    edges: tuple[int, int, int, int],
    framed: int,
    width: int,
    surrounded: bool,
    work: Workspace,
) -> None:
    """Fill the rows up to edges[-1], over `width` columns, from what was placed in `work`.

    The first `framed` columns decide the magnification. Polynomials are given a large variance
    only in a block that is `surrounded` by enough parents to determine them.
    """
    matrix, basis, parents = work.matrix, prior.polynomials, edges[1]
    for row in range(edges[3]):
        for j in range(row // 8 * 8, width + LANES - 1, LANES):
            store(matrix, (row, j), 0.0)
    # The kernel has nothing for the polynomials' columns. Few of them are not worth skipping.
    is_skipped, zero = edges[2] - parents >= _WORTH_SKIPPING, np.int64(0)
    windows = (
        (zero, parents, zero, parents if is_skipped else width, zero),
        (zero, parents * is_skipped, edges[2], width, zero),
        (edges[2], edges[3], zero, width, zero),
    )
    flat = _frame(prior.table.periods, framed, width, work)
    for field in range(len(prior.table.smoothness)):
        radius = _radius(prior.table.units[field], framed, work)
        # A scale-free field has no covariance round a circle, so its blocks are always unrolled.
        is_flat = flat or prior.fine_radii[field] == np.inf
        is_fine = prior.magnify and is_flat and parents > 0 and 0 < radius < prior.fine_radii[field]
        g = max(prior.radii[field] / radius, 1.0) if is_fine else 1.0
        _magnify(prior, field, g, width, work)
        for window in windows:
            add_gram(prior.table, field, work.placed, work.placed, window, matrix, work.scratch)
        _apply_to_polynomials(prior, field, width, work)
        for row in range(basis.bounds[field], basis.bounds[field + 1]):
            power = 2.0 * (prior.table.smoothness[field] - basis.degrees[row]) + 1
            least = basis.least_variances[row] * (surrounded and is_fine)
            variance = max((g**power - 1) * basis.variances[row], least)
            if variance > 0:
                for column in range(parents):
                    matrix[column, parents + row] = work.polynomials[row, column]
                for column in range(edges[2], width):
                    matrix[parents + row, column] = work.polynomials[row, column]
                matrix[parents + row, parents + row] = -1 / variance
    for row in range(edges[3]):
        matrix[row, row] += prior.nugget * matrix[row, row] + work.noise[row]
        work.deviations[row] = math.sqrt(abs(matrix[row, row]))
