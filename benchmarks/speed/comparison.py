"""Error against time on the elliptic problem, beside finite differences and finite elements."""

import functools
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import kfpde as kf
from benchmarks.cases import paper
from benchmarks.cases.case import rms
from benchmarks.paper.report import markdown, number
from benchmarks.speed import rivals, solves
from benchmarks.speed.timing import timed

OURS, QUARTIC = "kfpde", "quartic elements, scikit-fem"
_ERRORS = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8
_case = functools.cache(paper.elliptic)


def _collocation(cells: int, kernel=None):
    case = _case(kernel)
    solution = solves.timed_solve(case, solves.sample(case, (cells + 1) ** 2, "grid"))[1]
    return solution["u"], len(solution.points)


# Each method, and the cells along an axis of its runs.
METHODS = {
    OURS: (_collocation, (30, 50, 70, 100, 140, 200, 280, 340, 400, 500, 700)),
    "kfpde, given a Gaussian kernel": (
        functools.partial(_collocation, kernel=kf.Gaussian(0.2)),
        (12, 16, 20, 24, 30, 36, 42, 50),
    ),
    "five-point differences, PyAMG": (rivals.differences, (64, 128, 256, 512, 1024)),
    "quadratic elements, scikit-fem": (
        functools.partial(rivals.elements, 2),
        (16, 32, 64, 128, 256, 512),
    ),
    QUARTIC: (functools.partial(rivals.elements, 4), (8, 16, 32, 64, 96, 128, 160)),
}


def curve(method: str, quick: bool) -> list[tuple[int, float, float]]:
    """The unknowns, seconds and error of each run. The time ends before the evaluation."""
    (solve, sizes), X = METHODS[method], _case().probes()
    exact, runs = _case().exact["u"](*X.T), []
    for cells in () if quick else sizes[:2]:
        solve(cells)
    for cells in sizes[:2] if quick else sizes:
        seconds, (solution, unknowns) = timed(solve, cells)
        runs.append((unknowns, seconds, rms(solution(X) - exact)))
        del solution
    return runs


def time_to(error: float, runs) -> float:
    """By a power law between the runs on either side. NaN if no run is that accurate."""
    _, seconds, errors = np.log(runs).T
    if not len(reached := np.flatnonzero(errors <= math.log(error))):
        return math.nan
    pair = [reached[0], max(reached[0] - 1, 0)]
    return math.exp(np.interp(math.log(error), errors[pair], seconds[pair]))


def report(curves: dict) -> str:
    runs = (
        [method, f"{unknowns:,}", f"{seconds:.2f}", number(error)]
        for method, each in curves.items()
        for unknowns, seconds, error in each
    )
    times = (
        [method, *(f"{time_to(error, each):.2f}".replace("nan", "–") for error in _ERRORS)]
        for method, each in curves.items()
    )
    heads = "method", *(number(error).replace(".00", "") for error in _ERRORS)
    first = markdown("Error against time", ("method", "unknowns", "seconds", "error"), runs)
    return f"{first}\n{markdown('Seconds to reach an error', heads, times)}"


def draw(curves: dict, path: Path) -> None:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    ax = figure.subplots()
    for (method, runs), marker in zip(curves.items(), "ovs^D", strict=True):
        ax.loglog(*np.array(runs).T[1:], marker=marker, label=method)
    ax.set(title="−Δu + u³ = f", xlabel="seconds", ylabel="RMS error at random points")
    ax.tick_params(which="minor", labelbottom=False)
    ax.grid(alpha=0.3)
    ax.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
