"""The compiled loop that computes each block's conditional and packs it for the sweeps.

With z_own | z_parents ~ N(A z_parents, L Lᵀ), a block stores W = [A | L] in the covariance form,
and W = L⁻¹ [−A | I] in the precision form. Both are ragged: row i ends at own column i. Four rows
at a time are interleaved, a vector of each in turn, so that a sweep reads one stream.

Single precision halves the bytes that a sweep reads, but alone it would spoil the exact
reproduction of polynomials, which carries all the accuracy. So each block repeats a few of its
columns, the anchors, with weights that cancel the rounding error on polynomials of low degree.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.factor.conditional import Source, Workspace, fill_matrix, pad, place, round_up
from kfpde.factor.elimination import back_substitute, eliminate
from kfpde.factor.pattern import Pattern
from kfpde.factor.prior import Prior
from kfpde.kernels.compiled import compiled, compiled_part
from kfpde.kernels.simd import LANES, as_single, filled, load, store

# How many times a conditional variance may grow for the sake of reproducing polynomials.
_MOST_INFLATION = 4.0


class Blocks(NamedTuple):
    """Block b has the rows rows[b]:rows[b + 1], and reads its own run of `columns`.

    Its W is the run number matrix[b] of `values`, which congruent blocks share.
    """

    rows: np.ndarray
    column_bounds: np.ndarray
    columns: np.ndarray
    matrix: np.ndarray
    value_bounds: np.ndarray
    values: np.ndarray


class Solved(NamedTuple):
    """One thread's Wᵀ, by the local matrix's rows, and the row that each column of W is."""

    transposed: np.ndarray
    rows: np.ndarray


def packed_sizes(own: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """How many values blocks of so many rows and columns take up."""
    sizes = np.zeros(len(own), np.int64)
    for row in range(0, own.max(), 4):
        sizes += (row < own) * 4 * LANES * -(-(columns + row + 4) // LANES)
    return sizes


@compiled
def _count_columns(pattern: Pattern, first: np.ndarray, anchors: int, bounds: np.ndarray) -> None:
    for block in range(len(bounds) - 1):
        count = anchors
        for k in range(pattern.parent_bounds[block], pattern.parent_bounds[block + 1]):
            count += first[pattern.parents[k] + 1] - first[pattern.parents[k]]
        bounds[block + 1] = bounds[block] + count


def allocate(
    pattern: Pattern, first: np.ndarray, original: np.ndarray, anchors: int, dtype: type
) -> Blocks:
    is_original = original == np.arange(len(original))
    rows = first[pattern.bounds]
    column_bounds = np.zeros(len(rows), np.int64)
    _count_columns(pattern, first, anchors, column_bounds)
    sizes = packed_sizes(np.diff(rows)[is_original], np.diff(column_bounds)[is_original])
    value_bounds = np.concatenate([[0], np.cumsum(sizes)])
    memory: np.ndarray = np.zeros(value_bounds[-1] + 16, dtype)
    values = memory[-memory.ctypes.data % 64 // memory.itemsize :]
    columns, matrix = np.empty(column_bounds[-1], np.uint32), (np.cumsum(is_original) - 1)[original]
    return Blocks(rows, column_bounds, columns, matrix, value_bounds, values)


@compiled_part
def run_of(blocks: Blocks, block: int) -> slice:
    """Where in the values a block's W lies."""
    matrix = blocks.matrix[block]
    return slice(blocks.value_bounds[matrix], blocks.value_bounds[matrix + 1])


@compiled_part
def columns_of(blocks: Blocks, block: int) -> slice:
    return slice(blocks.column_bounds[block], blocks.column_bounds[block + 1])


@compiled_part
def _is_inflated(matrix: np.ndarray, edges: tuple[int, int, int, int], stop: int) -> bool:
    """Whether the polynomials bring most of the conditional variance of a column before `stop`."""
    for column in range(edges[2], stop):
        polynomial = total = 0.0
        for row in range(edges[1], edges[2]):
            polynomial += matrix[row, column] ** 2
        for row in range(edges[2], column + 1):
            total += matrix[row, column] ** 2
        if total > _MOST_INFLATION * (total - polynomial):
            return True
    return False


@compiled_part
def _condition(
    prior: Prior, edges: tuple[int, int, int, int], stop: int, surrounded: bool, work: Workspace
) -> int:
    """Fill and factor the local matrix, and return how many functionals were lost to rounding.

    Parents on a few lines or planes, as in a thin part of the domain, leave some polynomials
    undetermined. Their large variance would pass into Θ and stall conjugate gradients, so such a
    block is factored again without it, unless the field is scale-free.
    """
    reproducing = surrounded and bool(prior.polynomials.least_variances.any())
    while True:
        fill_matrix(prior, edges, edges[3], edges[3], reproducing, work)
        lost = eliminate(work.matrix, edges, edges[3], work.pivots)
        may_retry = reproducing and prior.fine_radii[0] < np.inf
        if not (may_retry and _is_inflated(work.matrix, edges, stop)):
            return lost
        reproducing = not reproducing


@compiled_part
def _solve(
    edges: tuple[int, int, int, int], own: int, precision: bool, work: Workspace, out: np.ndarray
) -> None:
    first = edges[2]
    for row in range(edges[3]):
        for j in range(0, own, LANES):
            store(out, (row, j), filled(0.0) if precision else load(work.matrix, (row, first + j)))
    for i in range(edges[3] - first):
        for j in range(i):
            out[first + i, j] = 0.0
        if precision:
            out[first + i, i] = 1.0
    back_substitute(work.matrix, work.pivots[0], edges[3] if precision else first, out, own)


@compiled_part
def _lagrange_basis(anchored: np.ndarray, size: int, work: Workspace, anchors: np.ndarray) -> None:
    """Recombine these polynomials so that each is one at its own anchor and zero at the others."""
    basis, deviation = work.polynomials, work.deviations
    for k in range(len(anchored)):
        row, largest, anchors[k] = anchored[k], 0.0, 0
        for column in range(size):
            if abs(basis[row, column]) > largest * deviation[column]:
                largest, anchors[k] = abs(basis[row, column]) / deviation[column], column
        # What is left of a polynomial that the others already span is rounding error.
        scale = 1 / basis[row, anchors[k]] if largest > 1e-13 else 0.0
        for j in range(0, size, LANES):
            store(basis, (row, j), load(basis, (row, j)) * scale)
        for other in anchored:
            factor = basis[other, anchors[k]] * (other != row)
            for j in range(0, size, LANES):
                store(basis, (other, j), load(basis, (other, j)) - factor * load(basis, (row, j)))


@compiled_part
def _cancel_rounding(
    anchored: np.ndarray, first: int, size: int, own: int, basis: np.ndarray, out: np.ndarray
) -> None:
    """Write the anchors' weights over the rows of the polynomials, from `first` on."""
    for k in range(len(anchored)):
        for j in range(0, own, LANES):
            sums = filled(0.0)
            for row in range(size):
                exact = load(out, (row, j))
                sums += basis[anchored[k], row] * (exact - as_single(exact))
            store(out, (first + k, j), sums)


@compiled_part
def _pack(
    out: np.ndarray, source_rows: np.ndarray, columns: int, own: int, values: np.ndarray
) -> None:
    at = np.uint64(0)
    for i in range(0, own, 4):
        length = columns + min(i + 4, own)
        for j in range(0, columns + i + 4, LANES):
            for lane in range(min(LANES, length - j)):
                line = out[source_rows[j + lane], i:]
                for k in range(4):
                    values[at + np.uint64(k * LANES + lane)] = line[k]
            at += np.uint64(4 * LANES)


@compiled
def assemble(
    prior: Prior,
    source: Source,
    pattern: Pattern,
    blocks: Blocks,
    precision: bool,
    chosen: np.ndarray,
    anchors: np.ndarray,
    work: Workspace,
    solved: Solved,
) -> int:
    """Fill the chosen blocks' values, and return how many functionals were lost to rounding.

    Each gets a row of `anchors`: their places among its parents' functionals, then its own.
    """
    lost, (out, source_rows) = 0, solved
    anchored = prior.polynomials.anchored[: anchors.shape[1]]
    for block in chosen:
        parents = pattern.parents[pattern.parent_bounds[block] : pattern.parent_bounds[block + 1]]
        origin, count = source.points[pattern.bounds[block]], np.int64(0)
        for parent in parents:
            count = place(source, np.int64(parent), origin, count, work)
        first = column = pad(count, round_up(count) + round_up(len(work.polynomials)), work)
        for point in range(pattern.bounds[block], pattern.bounds[block + 1]):
            column = place(source, point, origin, column, work)
        own, size = column - first, pad(column, round_up(column), work)
        edges = np.int64(0), round_up(count), first, size
        lost += _condition(prior, edges, column, len(parents) >= pattern.neighbors, work)
        _solve(edges, own, precision, work, out)

        places = anchors[blocks.matrix[block]]
        # In the covariance form the own columns multiply innovations, which are not smooth.
        smooth, columns = column if precision else count, count + len(anchored)
        _lagrange_basis(anchored, smooth, work, places)
        _cancel_rounding(anchored, edges[1], smooth, own, work.polynomials, out)
        for j in range(count):
            source_rows[j] = j
        for k in range(len(anchored)):
            source_rows[count + k] = edges[1] + k
            places[k] -= (first - count) * (places[k] >= first)
        for i in range(own):
            source_rows[columns + i] = first + i
        _pack(out, source_rows, columns, own, blocks.values[run_of(blocks, block)])
    return lost


@compiled
def list_columns(
    pattern: Pattern, first: np.ndarray, anchors: np.ndarray, blocks: Blocks, span: tuple[int, int]
) -> None:
    """Write the functionals that each block reads: its parents', and then its anchors."""
    for block in range(span[0], span[1]):
        columns, count = blocks.columns[columns_of(blocks, block)], 0
        for k in range(pattern.parent_bounds[block], pattern.parent_bounds[block + 1]):
            for row in range(first[pattern.parents[k]], first[pattern.parents[k] + 1]):
                columns[count] = row
                count += 1
        for k, at in enumerate(anchors[blocks.matrix[block]]):
            columns[count + k] = columns[at] if at < count else blocks.rows[block] + at - count
