"""The costs that small problems feel: starting up, a dense step, reading a table."""

import tempfile
from pathlib import Path

import numpy as np

import kfpde as kf
from benchmarks.cases import paper
from benchmarks.paper.trial import last_iterate
from benchmarks.speed.limits import cholesky_seconds
from benchmarks.speed.timing import best_time, python, timed

_SMALL_SOLVE = """
import kfpde as kf
from benchmarks.cases.paper import elliptic
kf.solve(elliptic().problem)["u"]([[0.5, 0.5]])
"""


def start(compiling: bool, repeats: int) -> tuple[float, float]:
    """Seconds for a new process to solve on the default points, and for one to import JAX."""
    bare = best_time(lambda: python("import jax"), repeats)
    if not compiling:
        return best_time(lambda: python(_SMALL_SOLVE), repeats), bare
    with tempfile.TemporaryDirectory() as empty:
        return timed(python, _SMALL_SOLVE, NUMBA_CACHE_DIR=empty)[0], bare


def dense_step(count: int) -> tuple[float, float]:
    """Seconds for a Gauss–Newton step as the paper took it, and for a Cholesky factorisation."""
    problem = paper.elliptic(kf.Gaussian(0.2)).problem
    points = problem.domain.sample(count, "random", boundary_fraction=0.1)

    def cost(steps):
        runs = [timed(last_iterate, problem, points, kf.Dense(1e-12), steps) for _ in range(3)]
        return min(seconds for seconds, _ in runs), len(runs[0][1].history)

    # The difference leaves out what is done once: tracing the equation, and filling Θ.
    (short, few), (long, many) = cost(1), cost(3)
    return (long - short) / (many - few), cholesky_seconds(count, 5)


def table_reading(rows: int, digits: int = 10) -> tuple[float, float]:
    """Seconds for `read_table` and for pandas, on three columns of numbers."""
    import pandas

    with tempfile.TemporaryDirectory() as folder:
        path, values = Path(folder, "table.csv"), np.random.default_rng(0).normal(size=(rows, 3))
        np.savetxt(path, values, f"%.{digits}g", ",", header="x,y,T", comments="")
        np.testing.assert_allclose(kf.read_table(path)["T"], values[:, 2], rtol=1e-9)
        return best_time(lambda: kf.read_table(path)), best_time(lambda: pandas.read_csv(path))
