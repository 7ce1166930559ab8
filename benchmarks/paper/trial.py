"""One dense solve as the paper ran it, and its errors on a grid."""

import functools
import warnings
from typing import NamedTuple

import numpy as np

import kfpde as kf
from benchmarks.cases.case import Case, rms

GRID = 60


class Trial(NamedTuple):
    l2: float
    linf: float
    steps: int
    converged: bool


def grid(domain, side: int = GRID) -> np.ndarray:
    """With the boundary, where the largest errors are."""
    axes = np.meshgrid(*np.linspace(*domain.bounds, side).T, indexing="ij")
    return np.column_stack([axis.ravel() for axis in axes])


def last_iterate(problem: kf.Problem, points, backend: kf.Dense, max_steps: int):
    """The solution, converged or not: the paper also stopped after a fixed number of steps."""
    with warnings.catch_warnings():
        # The coarsest columns are meant to be under-resolved.
        warnings.simplefilter("ignore", kf.AccuracyWarning)
        try:
            return kf.solve(problem, points, backend=backend, max_steps=max_steps, progress=False)
        except kf.ConvergenceError as error:
            return error.solution


@functools.lru_cache(maxsize=1)
def _reference(exact, domain) -> tuple[np.ndarray, np.ndarray]:
    X = grid(domain)
    return X, exact(*X.T)


def trial(case: Case, points, backend: kf.Dense, max_steps: int) -> Trial:
    solution = last_iterate(case.problem, points, backend, max_steps)
    X, exact = _reference(case.exact["u"], case.problem.domain)
    error = solution["u"](X) - exact
    return Trial(rms(error), float(np.abs(error).max()), len(solution.history), solution.converged)
