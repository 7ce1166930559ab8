"""The field anywhere, by conditioning on the measurements at the nearest points.

The points are grouped into cells, and all queries in a cell share one factorisation. A query's
answer depends on its own position alone, never on what else was asked.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pykdtree.kdtree import KDTree

from kfpde.factor.conditional import (
    ROUNDING_NUGGET,
    Source,
    Workspace,
    fill_matrix,
    pad,
    place,
    round_up,
    workspace_for,
)
from kfpde.factor.elimination import eliminate, less_product, store_tile
from kfpde.factor.pattern import nearest
from kfpde.factor.prior import Prior, describe_prior
from kfpde.factor.splitting import compact_groups, group_centers
from kfpde.kernels.compiled import compiled, in_threads
from kfpde.kernels.covariance import RadialCovariance
from kfpde.kernels.functionals import Functionals, Operator, ranges
from kfpde.kernels.simd import LANES, filled, padded_zeros

# A query farther out in its cell's neighbourhood than this gets one of its own.
_CENTRAL = 0.65
_QUERIES_PER_JOB = 96


class _Jobs(NamedTuple):
    """Job j answers the query points bounds[j]:bounds[j + 1] from the points parents[cell[j]]."""

    bounds: np.ndarray
    cell: np.ndarray
    parents: np.ndarray


@compiled
def _predict(
    prior: Prior,
    known: Source,
    data: np.ndarray,
    asked: Source,
    jobs: _Jobs,
    span: tuple[int, int],
    with_variance: bool,
    work: Workspace,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the mean for each column of the data, and then the variance, to out."""
    matrix, count = work.matrix, data.shape[1]
    zero = filled(0.0), filled(0.0), filled(0.0), filled(0.0)
    for job in range(span[0], span[1]):
        parents = jobs.parents[jobs.cell[job]]
        origin, n = known.points[parents[0]], np.int64(0)
        for parent in parents:
            n = place(known, np.int64(parent), origin, n, work)
        first = column = pad(n, round_up(n) + round_up(len(work.polynomials)), work)
        for point in range(jobs.bounds[job], jobs.bounds[job + 1]):
            column = place(asked, point, origin, column, work)
        width = pad(column, round_up(column), work)
        edges = np.int64(0), round_up(n), first, first
        filled_rows = edges[0], edges[1], first, width if with_variance else first
        fill_matrix(prior, filled_rows, n, width, True, work)
        row = 0
        for parent in parents:
            for measurement in range(known.first[parent], known.first[parent + 1]):
                for k in range(count):
                    matrix[row, width + k] = data[measurement, k]
                row += 1
        for row in range(n, first):
            for k in range(count):
                matrix[row, width + k] = 0.0
        eliminate(matrix, edges, width + count, work.pivots)
        for i in range(first, column, 4):
            for j in range(0, count, LANES):
                store_tile(sums, 0, j, less_product(zero, matrix, i, matrix, width + j, 0, n))
                tile = less_product(zero, matrix, i, matrix, width + j, edges[1], first)
                store_tile(sums, 4, j, tile)
            for query in range(i, min(i + 4, column)):
                answer = out[asked.first[jobs.bounds[job]] + query - first]
                for k in range(count):
                    answer[k] = sums[4 + query - i, k] - sums[query - i, k]
                answer[count] = matrix[query, query]
                for k in range(first if with_variance else 0):
                    answer[count] -= matrix[k, query] * matrix[k, query] * (1 if k < n else -1)


class LocalPredictor:
    """The conditional distribution of a field, given measurements that are sorted by point."""

    def __init__(self, covariance: RadialCovariance, known: Functionals, neighbors: int) -> None:
        self._covariance, self._known, self._neighbors = covariance, known, neighbors
        self._counts = np.bincount(known.owner, minlength=len(known.points))
        self._first = np.cumsum(self._counts) - self._counts
        self._embedded = covariance.embed(known.points, known.points[0])
        self._tree = KDTree(self._embedded)
        index, bounds = compact_groups(self._embedded, max(2, round(0.4 * neighbors)))
        self._centers = group_centers(self._embedded, index, bounds)
        self._cell = np.empty(len(index), np.int32)
        self._cell[index] = np.repeat(np.arange(len(self._centers)), np.diff(bounds))
        self._priors: dict[tuple[Operator, ...], Prior] = {}

    def mean(self, data: np.ndarray, asked: Functionals) -> np.ndarray:
        """The conditional mean, for a vector of measured values or each column of a matrix."""
        means = self._answer(data.reshape(len(data), -1), asked, False)[:, :-1]
        return means.reshape(len(asked), *data.shape[1:])

    def variance(self, asked: Functionals) -> np.ndarray:
        """What is left unknown, given the measurements."""
        return np.maximum(self._answer(np.zeros((len(self._known), 1)), asked, True)[:, -1], 0)

    def _answer(self, data: np.ndarray, asked: Functionals, with_variance: bool) -> np.ndarray:
        out = np.empty((len(asked), data.shape[1] + 1))
        if not len(asked):
            return out
        operators = tuple(dict.fromkeys(self._known.operators + asked.operators))
        if operators not in self._priors:
            self._priors[operators] = describe_prior(
                [self._covariance.radial], [operators], ROUNDING_NUGGET, True, self._neighbors
            )
        prior, counts = self._priors[operators], np.bincount(asked.owner)
        asking = np.flatnonzero(counts)
        cell, parents = self._cells(asked.points[asking])
        by_cell = np.argsort(cell, kind="stable")
        cell, asking = cell[by_cell], asking[by_cell]
        rank = np.arange(len(cell)) - np.searchsorted(cell, cell)
        per_job = max(1, _QUERIES_PER_JOB // counts.max())
        starts = np.flatnonzero(rank % per_job == 0)
        rows = ranges((np.cumsum(counts) - counts)[asking], counts[asking])
        rows = np.argsort(asked.owner, kind="stable")[rows]
        queries = _source(asked.over(operators), asking, counts, rows)

        used, parents = _renumbered(parents, len(self._counts))
        measured = ranges(self._first[used], self._counts[used])
        known = _source(self._known.over(operators), used, self._counts, measured)
        jobs = _Jobs(np.append(starts, len(cell)), cell[starts], parents)
        data = np.ascontiguousarray(data[measured], dtype=float)
        size = self._counts[used][parents].sum(axis=1).max() + per_job * counts.max()

        def answer(start: int, stop: int) -> None:
            work, sums = workspace_for(prior, size + data.shape[1]), padded_zeros(8, data.shape[1])
            span = start, stop
            _predict(prior, known, data, queries, jobs, span, with_variance, work, sums, out)

        in_threads(answer, len(starts), int(np.clip(len(starts) / 8, 8, 8 + 2e9 / size**3)))
        answers = np.empty_like(out)
        answers[rows] = out
        return answers

    def _cells(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each query point, and the parents of each cell."""
        queries = self._covariance.embed(points, self._known.points[0])
        closest = nearest(self._tree, queries, 1)[1][:, 0]
        used, cell = _renumbered(self._cell[closest], len(self._centers))
        count = round(1.7 * self._neighbors)
        distances, parents = nearest(self._tree, self._centers[used], count)
        offsets = queries - self._centers[used][cell]
        far = np.einsum("ij,ij->i", offsets, offsets) > (_CENTRAL * distances[cell, -1]) ** 2
        if far.any():
            alone, number = np.unique(closest[far], return_inverse=True)
            cell[far] = len(used) + number
            parents = np.vstack([parents, nearest(self._tree, self._embedded[alone], count)[1]])
        return cell, parents


def _renumbered(numbers: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct numbers and each one's place among them, without sorting."""
    present = np.zeros(limit, bool)
    present[numbers] = True
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[numbers]


def _source(
    functionals: Functionals, points: np.ndarray, counts: np.ndarray, rows: np.ndarray
) -> Source:
    first = np.concatenate([[0], np.cumsum(counts[points])])
    weights = functionals.weights[rows].toarray()
    return Source(functionals.points[points], first, weights, np.zeros(len(rows)))
