"""The compiled loop that conditions queries on the measurements around their cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.factor.conditional import Source, Workspace, fill_matrix, pad, place, round_up
from kfpde.factor.elimination import (
    back_substitute,
    eliminate,
    forward_substitute,
    less_product,
    store_tile,
)
from kfpde.factor.prior import Prior
from kfpde.kernels.compiled import compiled, compiled_part
from kfpde.kernels.simd import LANES, filled


class Jobs(NamedTuple):
    """Visit v answers the query points bounds[v]:bounds[v + 1] from the points parents[cell[v]].

    Job j is the visits visits[j]:visits[j + 1]. Their cells are congruent: one matrix serves.
    """

    visits: np.ndarray
    bounds: np.ndarray
    cell: np.ndarray
    parents: np.ndarray


@compiled_part
def _place_data(
    known: Source, data: np.ndarray, parents: np.ndarray, rows: int, at: int, matrix: np.ndarray
) -> None:
    """Write the parents' data, and zeros below them, in the columns from `at` on."""
    row = 0
    for parent in parents:
        for measurement in range(known.first[parent], known.first[parent + 1]):
            for k in range(data.shape[1]):
                matrix[row, at + k] = data[measurement, k]
            row += 1
    for below in range(row, rows):
        for k in range(data.shape[1]):
            matrix[below, at + k] = 0.0


@compiled_part
def _means(
    matrix: np.ndarray,
    edges: tuple[int, int, int, int],
    queries: int,
    data: int,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """The signed products of the eliminated columns, from `queries` and from `data` on."""
    count, zero = out.shape[1] - 1, (filled(0.0), filled(0.0), filled(0.0), filled(0.0))
    for i in range(0, len(out), 4):
        for j in range(0, count, LANES):
            for segment in range(2):
                start, stop = edges[segment], edges[segment + 1]
                tile = less_product(zero, matrix, queries + i, matrix, data + j, start, stop)
                store_tile(sums, 4 * segment, j, tile)
        for query in range(min(4, len(out) - i)):
            for k in range(count):
                out[i + query, k] = sums[4 + query, k] - sums[query, k]


@compiled_part
def _solve_for_data(edges: tuple[int, int, int, int], at: int, count: int, work: Workspace) -> None:
    """Turn these columns of data into the weights of the queries' covariances, for `_means`."""
    matrix, inverse, columns = work.matrix, work.pivots[0], work.matrix[:, at:]
    eliminate(matrix, edges, edges[3], work.pivots)
    forward_substitute(matrix, edges, inverse, columns, count)
    back_substitute(matrix, inverse, edges[3], columns, count)
    for row in range(edges[1], edges[2]):
        for k in range(count):
            columns[row, k] = -columns[row, k]


@compiled
def interpolate(
    prior: Prior,
    known: Source,
    data: np.ndarray,
    asked: Source,
    jobs: Jobs,
    span: tuple[int, int],
    with_variance: bool,
    work: Workspace,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the mean for each column of the data, and then the variance, to out."""
    matrix, count = work.matrix, data.shape[1]
    # One column of data is solved for, and then a query costs only its covariances.
    is_solved = count == 1 and not with_variance
    for job in range(span[0], span[1]):
        start, stop = jobs.visits[job], jobs.visits[job + 1]
        parents, n = jobs.parents[jobs.cell[start]], np.int64(0)
        for parent in parents:
            n = place(known, np.int64(parent), known.points[parents[0]], n, work)
        first = round_up(n) + round_up(len(work.polynomials))
        # The elimination overwrites up to a vector beyond its last column.
        begin = column = pad(n, first + LANES * is_solved, work)
        for visit in range(start, stop):
            origin = known.points[jobs.parents[jobs.cell[visit], 0]]
            for point in range(jobs.bounds[visit], jobs.bounds[visit + 1]):
                column = place(asked, point, origin, column, work)
        width = pad(column, round_up(column), work)
        edges = np.int64(0), round_up(n), first, first
        filled_rows = edges[0], edges[1], first, width if with_variance else first
        fill_matrix(prior, filled_rows, n, width, True, work)
        for visit in range(start, stop):
            at = width + (visit - start) * count
            _place_data(known, data, jobs.parents[jobs.cell[visit]], first, at, matrix)
        if is_solved:
            _solve_for_data(edges, width, stop - start, work)
        else:
            eliminate(matrix, edges, width + (stop - start) * count, work.pivots)

        shift = begin - asked.first[jobs.bounds[start]]
        for visit in range(start, stop):
            low, high = asked.first[jobs.bounds[visit]], asked.first[jobs.bounds[visit + 1]]
            _means(matrix, edges, low + shift, width + (visit - start) * count, sums, out[low:high])
        for query in range(first, column if with_variance else first):
            variance = matrix[query, query]
            for k in range(first):
                variance -= matrix[k, query] * matrix[k, query] * (1 if k < n else -1)
            out[query - shift, count] = variance
