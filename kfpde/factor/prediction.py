"""The field anywhere, by conditioning on the measurements at the nearest points.

The points are grouped into cells. All queries in a cell share one factorisation, and on a lattice
so do congruent cells. A query's answer depends on its own position alone, never on what else was
asked.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.factor.conditional import ROUNDING_NUGGET, Source, workspace_for
from kfpde.factor.congruence import Groups, originals
from kfpde.factor.halo import FEWEST_SCATTERED, FEWEST_SORTED, Territories, nudged, pooled
from kfpde.factor.interpolation import Jobs, interpolate
from kfpde.factor.lattice import Lattice, find_lattice, in_steps
from kfpde.factor.parents import nearest
from kfpde.factor.prior import Prior, describe_prior, in_units
from kfpde.factor.splitting import compact_groups, group_centers
from kfpde.kernels.compiled import in_threads
from kfpde.kernels.covariance import RadialCovariance
from kfpde.kernels.functionals import Functionals, Operator, ranges
from kfpde.kernels.kdtree import KDTree
from kfpde.kernels.ranks import ALONE, Ranks
from kfpde.kernels.simd import LANES, padded_zeros

# For each neighbour: the points of a cell, and those that its queries are conditioned on.
_POINTS_PER_NEIGHBOR, PARENTS_PER_NEIGHBOR = 0.4, 1.7
# A query farther out in its cell's neighbourhood than this gets one of its own.
_CENTRAL = 0.65
# In a solid a cell reaches further into its neighbourhood. Free polynomials hold out there too.
_CENTRAL_IF_SCALE_FREE_SOLID = 0.85
# Variances need the queries' own rows too, whose cost grows with the square of their number.
_QUERIES_PER_JOB, _QUERIES_WITH_VARIANCE = 256, 96
# Off a lattice, the points that a bin would hold if they filled their box evenly.
_POINTS_IN_A_BIN = 150


class Frame(NamedTuple):
    """The lowest corner of all points, and their lattice or else the side of their bins.

    No cell crosses a bin, so that a part of the points can be cut without the rest.
    """

    origin: np.ndarray
    lattice: Lattice | None
    side: float


def frame_of(covariance: RadialCovariance, points: np.ndarray, ranks: Ranks = ALONE) -> Frame:
    """That of all ranks' points."""
    (low, high), count = Territories(points, ranks).bounds, ranks.sum(len(points))
    # Only Matérn kernels are ever divided among ranks.
    if count < FEWEST_SCATTERED or covariance.radial.is_scale_free:
        return Frame(low, find_lattice(points, ranks), np.inf)
    # A bin may be wider than the shortest sides of the box.
    volumes = np.cumprod(np.sort((high - low) / covariance.scales)[::-1])
    sides = (volumes * _POINTS_IN_A_BIN / count) ** (1 / np.arange(1, len(low) + 1))
    return Frame(low, find_lattice(points, ranks), float(sides.max()))


class LocalPredictor:
    """The conditional distribution of a field, given measurements that are sorted by point.

    If they are a part of more, `frame` is that of the whole.
    """

    def __init__(
        self,
        covariance: RadialCovariance,
        known: Functionals,
        neighbors: int,
        frame: Frame | None = None,
    ) -> None:
        self._covariance, self._known, self._neighbors = covariance, known, neighbors
        self._counts = np.bincount(known.owner, minlength=len(known.points))
        self._first = np.cumsum(self._counts) - self._counts
        self._origin, self._lattice, side = frame or frame_of(covariance, known.points)
        self._embedded = covariance.embed(known.points, self._origin)
        self._tree, self._points = KDTree(self._embedded), known.points
        size = max(2, round(_POINTS_PER_NEIGHBOR * neighbors))
        if self._lattice is None:
            self._cell, centers = _compact_cells(self._embedded, size, side)
            self._spacing = float(np.ptp(self._embedded)) / len(known.points)
            self._spacing = side if side < np.inf else self._spacing
        else:
            steps = self._lattice.steps / covariance.scales
            self._cell, centers = _lattice_cells(self._embedded, self._lattice, steps, size)
            self._points, self._spacing = in_steps(known.points, self._lattice), float(steps.min())
        self._centers = nudged(centers, self._spacing)
        self._priors: dict[tuple[Operator, ...], Prior] = {}

    def mean(self, data: np.ndarray, asked: Functionals) -> np.ndarray:
        """The conditional mean, for a vector of measured values or each column of a matrix."""
        means = self._answer(data.reshape(len(data), -1), asked, False)[:, :-1]
        return means.reshape(len(asked), *data.shape[1:])

    def variance(self, asked: Functionals) -> np.ndarray:
        """What is left unknown, given the measurements."""
        return np.maximum(self._answer(np.zeros((len(self._known), 1)), asked, True)[:, -1], 0)

    def _prior(self, operators: tuple[Operator, ...]) -> Prior:
        if operators not in self._priors:
            kernels = [self._covariance.radial]
            prior = describe_prior(kernels, [operators], ROUNDING_NUGGET, True, self._neighbors)
            lattice = self._lattice
            self._priors[operators] = prior if lattice is None else in_units(prior, lattice.steps)
        return self._priors[operators]

    def _answer(self, data: np.ndarray, asked: Functionals, with_variance: bool) -> np.ndarray:
        out = np.zeros((len(asked), data.shape[1] + 1))
        if not len(asked):
            return out
        operators = tuple(dict.fromkeys(self._known.operators + asked.operators))
        prior, counts = self._prior(operators), np.bincount(asked.owner)
        asking = np.flatnonzero(counts)
        cell, parents = self._cells(asked.points.take(asking, axis=0))

        used, parents = _renumbered(parents, len(self._counts))
        measured = ranges(self._first[used], self._counts[used])
        known = _source(self._known.over(operators), self._points, used, self._counts, measured)
        data = np.ascontiguousarray(data.take(measured, axis=0), dtype=float)

        # Each cell brings its own columns of data, so many of those leave nothing to share.
        is_shared = self._lattice is not None and data.shape[1] == 1 and not with_variance
        kinds = _kinds(known, parents) if is_shared else np.arange(len(parents))
        most = _QUERIES_WITH_VARIANCE if with_variance else _QUERIES_PER_JOB
        sequence, jobs = _jobs(cell, parents, kinds, max(1, most // counts.max()))
        asking = asking[sequence]
        rows = ranges((np.cumsum(counts) - counts)[asking], counts[asking])
        rows = np.argsort(asked.owner, kind="stable")[rows]
        points = asked.points if self._lattice is None else in_steps(asked.points, self._lattice)
        queries = _source(asked.over(operators), points, asking, counts, rows)

        columns = np.diff(queries.first[jobs.bounds[jobs.visits]] + data.shape[1] * jobs.visits)
        size = int(self._counts[used][parents].sum(axis=1).max() + columns.max()) + LANES

        def answer(*span: int) -> None:
            work, sums = workspace_for(prior, size), padded_zeros(8, data.shape[1])
            interpolate(prior, known, data, queries, jobs, span, with_variance, work, sums, out)

        in_threads(answer, len(columns), int(np.clip(len(columns) / 8, 4, 8 + 2e10 / size**3)))
        answers = np.empty_like(out)
        answers[rows] = out
        return answers

    def _cells(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each query point, and the parents of each cell."""
        queries = self._covariance.embed(points, self._origin)
        closest = nearest(self._tree, nudged(queries, self._spacing), 1)[1][:, 0]
        used, cell = _renumbered(self._cell[closest], len(self._centers))
        count = round(PARENTS_PER_NEIGHBOR * self._neighbors)
        distances, parents = nearest(self._tree, self._centers[used], count)
        offsets = queries - self._centers[used][cell]
        is_free_solid = self._covariance.radial.is_scale_free and points.shape[1] == 3
        central = _CENTRAL_IF_SCALE_FREE_SOLID if is_free_solid else _CENTRAL
        far = np.einsum("ij,ij->i", offsets, offsets) > (central * distances[cell, -1]) ** 2
        if far.any():
            alone, number = np.unique(closest[far], return_inverse=True)
            cell[far] = len(used) + number
            around = nudged(self._embedded[alone], self._spacing)
            parents = np.vstack([parents, nearest(self._tree, around, count)[1]])
        if self._lattice is not None:  # Congruent cells must list their parents alike.
            by_place = np.argsort(self._lattice.place[parents], kind="stable")
            parents = np.take_along_axis(parents, by_place, axis=1)
        return cell, parents


def _compact_cells(points: np.ndarray, size: int, side: float) -> tuple[np.ndarray, np.ndarray]:
    """Each point's cell, and each cell's centre."""
    is_large = len(points) >= FEWEST_SORTED
    in_order, own = pooled(points, ALONE, np.zeros(len(points)) if is_large else None)
    index, bounds = compact_groups(in_order, size, bins=np.floor(in_order / side))
    cell = np.empty(len(index), np.int32)
    cell[own[index]] = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    return cell, group_centers(in_order, index, bounds)


def _lattice_cells(
    points: np.ndarray, lattice: Lattice, steps: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The same for equal boxes of nodes, which any part of the lattice can tell for itself."""
    sides = np.ones(len(steps), np.int64)
    while True:
        longer = sides + (np.arange(len(steps)) == np.log(sides * steps).round(6).argmin())
        if longer.prod() > size + 1:
            break
        sides = longer
    boxes = lattice.nodes // sides[:, None]
    boxes -= boxes.min(axis=1, keepdims=True)
    shape = boxes.max(axis=1) + 1
    cell = _renumbered(np.ravel_multi_index(tuple(boxes), shape), shape.prod())[1]
    return cell, np.column_stack([np.bincount(cell, x) / np.bincount(cell) for x in points.T])


def _kinds(known: Source, parents: np.ndarray) -> np.ndarray:
    """For each cell, the first whose parents are congruent to its own."""
    cells = np.arange(len(parents) + 1)
    return originals(known, Groups(parents.ravel(), parents.shape[1] * cells, 0 * cells))


def _jobs(
    cell: np.ndarray, parents: np.ndarray, kinds: np.ndarray, per_job: int
) -> tuple[np.ndarray, Jobs]:
    """The queries by the kind of their cell, and the jobs that answer them in that order."""
    sequence = np.argsort(kinds[cell] * len(kinds) + cell)
    cell = cell[sequence]
    totals = np.bincount(kinds[cell])
    starts_job = ranges(np.zeros_like(totals), totals) % per_job == 0
    starts = np.flatnonzero(starts_job | (np.diff(cell, prepend=-1) != 0))
    visits = np.append(np.flatnonzero(starts_job[starts]), len(starts))
    return sequence, Jobs(visits, np.append(starts, len(cell)), cell[starts], parents)


def _renumbered(numbers: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct numbers and each one's place among them, without sorting."""
    present = np.zeros(limit, bool)
    present[numbers] = True
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[numbers]


def _source(
    every: Functionals, points: np.ndarray, chosen: np.ndarray, counts: np.ndarray, rows: np.ndarray
) -> Source:
    """The functionals `rows`, which are those at the chosen points, in their order."""
    first = np.concatenate([[0], np.cumsum(counts[chosen])])
    weights = every.weights[rows].toarray()
    return Source(points.take(chosen, axis=0), first, weights, np.zeros(len(rows)))
