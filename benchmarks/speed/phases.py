"""The phases of a sparse solve done again one at a time, each beside the least it could take."""

import numba
import numpy as np
from pykdtree.kdtree import KDTree

from benchmarks.speed.limits import bandwidth, lapack_rate
from benchmarks.speed.timing import best_time, timed
from kfpde.backends.interface import Unmonitored
from kfpde.backends.iterative import IterativeSystem
from kfpde.backends.row_factor import row_pattern
from kfpde.factor.lattice import find_lattice
from kfpde.factor.levels import lattice_levels, maximin_levels
from kfpde.kernels.compiled import thread_count

# What each phase is held against.
LIMITS = {
    "order": "pykdtree building a tree of the points",
    "pattern": "pykdtree finding each block's number of parents, about one point",
    "factor": "LAPACK's Cholesky on every block",
    "preconditioner": "LAPACK's Cholesky on every block",
    "product": "reading every block twice at the memory's bandwidth",
    "preconditioning": "reading every block once",
    "evaluation": "LAPACK's Cholesky on every cell",
}


def _unbuilt_backend(solution):
    """A solution keeps no factor, and the solver builds its patterns side by side."""
    backend = solution._fields.fits[0].backend
    return type(backend)(backend.fields, **backend.settings())


def _levels(points, neighbors):
    if (lattice := find_lattice(points)) is None:
        return list(maximin_levels(points, points[:0], neighbors))
    return list(lattice_levels(points, lattice, points[:0], neighbors))


def _cholesky_seconds(sizes) -> float:
    cubes = np.asarray(sizes, float) ** 3
    return float(cubes.sum()) / 3 / lapack_rate(round(np.mean(cubes) ** (1 / 3)))


def _sweep_seconds(factor) -> float:
    x = np.random.default_rng(0).normal(size=len(factor.order))
    return min(timed(factor.apply, x.copy())[0] for _ in range(9))


def parts(case, solution) -> dict:
    """The seconds of each phase, and under "least" those of its limit."""
    backend, X = _unbuilt_backend(solution), case.probes(len(solution.points))
    prior, rows, seconds, least = backend.prior, solution._fields.fits[0].rows, {}, {}
    embedded = prior.fields["u"].covariance.embed(prior.points, prior.points[0])
    seconds["order"] = timed(_levels, embedded, prior.neighbors["u"])[0]
    both, pattern = timed(lambda: prior.patterns["u"])
    seconds["pattern"] = both - seconds["order"]
    least["order"], tree = timed(KDTree, embedded)
    firsts = embedded[pattern.order[pattern.bounds[:-1]]]
    least["pattern"] = timed(tree.query, firsts, k=max(len(pattern.parents) // len(firsts), 1))[0]

    layout, rate = row_pattern(prior, rows), bandwidth(min(2**30, 4000 * len(embedded)))
    seconds["factor"], factor = timed(lambda: prior.factors["u"])
    seconds["preconditioner"], system = timed(
        IterativeSystem, prior, rows, layout, 1, Unmonitored()
    )
    for built, applied, each, sweeps in (
        ("factor", "product", factor, 2),
        ("preconditioner", "preconditioning", system._local, 1),
    ):
        least[built] = _cholesky_seconds(each.sizes)
        seconds[applied], least[applied] = _sweep_seconds(each), sweeps * each.swept_bytes / rate

    cell, parents = backend._predictor("u")._cells(X)
    measured = parents.shape[1] * backend.size / len(embedded)
    least["evaluation"] = _cholesky_seconds(measured + np.bincount(cell, minlength=len(parents)))
    distinct = len(factor.distinct) / len(factor.sizes)
    return seconds | {"least": least, "bandwidth": rate, "distinct": distinct}


def threads(case, solution) -> dict:
    prior, most, results = _unbuilt_backend(solution).prior, thread_count(), {}
    prior.order  # noqa: B018  (the pattern is built outside the clock)
    try:
        for name, count in ("one_thread", 1), ("two_threads", min(2, most)):
            numba.set_num_threads(count)
            results[name] = best_time(lambda: prior._factor("u", precision=False))
    finally:
        numba.set_num_threads(most)
    return results
