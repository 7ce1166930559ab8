"""Error against time, beside finite differences and finite elements."""

import functools
import itertools
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import kfpde as kf
from benchmarks.cases import flows, paper, solids
from benchmarks.cases.case import rms
from benchmarks.paper.report import markdown, number
from benchmarks.speed import rivals, solves
from benchmarks.speed.timing import timed

OURS = "kfpde, by `accuracy=`"
_case = functools.cache(paper.elliptic)
# The cases that are judged by their figures, and which of those.
_FIGURES = {
    "cantilever": (solids.cantilever, ["tip"]),
    "cylinder": (flows.cylinder, ["pressure drop", "drag"]),
}
ERRORS = {"elliptic": (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)}
ERRORS |= dict.fromkeys(_FIGURES, (1e-2, 1e-3, 1e-4))
# A run that is quicker than this is timed again, and the least time counts.
_BRIEF, _REPEATS = 1.0, 3


def _error_of(solution):
    X = _case().probes()
    return rms(solution(X) - _case().exact["u"](*X.T))


def _on_a_grid(cells: int, kernel=None):
    case = _case(kernel)
    solution = solves.timed_solve(case, solves.sample(case, (cells + 1) ** 2, "grid"))[1]
    return lambda: case.error(solution), len(solution.points)


def _by_accuracy(name: str, accuracy: float):
    make, names = _FIGURES.get(name, (paper.elliptic, []))
    case = make()
    solution = solves.timed_solve(case, None, accuracy=accuracy)[1]

    def error():
        figures = [case.figures[each] for each in names]
        offs = [abs(measure(solution) / value - 1) for measure, value in figures]
        return max(offs) if offs else case.error(solution)

    return error, len(solution.points)


def _rival(solve, *arguments):
    solution, unknowns = solve(*arguments)
    return lambda: _error_of(solution), unknowns


def _ngsolve(name: str, order: int, size: float):
    from benchmarks.speed import high_order

    return getattr(high_order, name)(order, size)


def _orders(name: str, sizes: dict) -> dict:
    return {f"NGSolve, order {k}": (functools.partial(_ngsolve, name, k), sizes[k]) for k in sizes}


def _ours(name: str, *accuracies: float) -> dict:
    return {OURS: (functools.partial(_by_accuracy, name), accuracies)}


# For each problem: each method, and the size of each of its runs, from coarse to fine.
METHODS = {
    "elliptic": {
        **_ours("elliptic", 1e-3, 1e-4, 1e-6, 1e-7, 5e-9, 5e-10),
        "kfpde, on a given grid": (_on_a_grid, (30, 50, 100, 200, 340)),
        "kfpde, given a Gaussian kernel": (
            functools.partial(_on_a_grid, kernel=kf.Gaussian(0.2)),
            (12, 16, 20, 24, 30, 36, 42),
        ),
        "five-point differences, PyAMG": (
            functools.partial(_rival, rivals.differences),
            (64, 128, 256, 512, 1024),
        ),
        "quadratic elements, scikit-fem": (
            functools.partial(_rival, rivals.elements, 2),
            (16, 32, 64, 128, 256),
        ),
        "quartic elements, scikit-fem": (
            functools.partial(_rival, rivals.elements, 4),
            (8, 16, 32, 64, 112),
        ),
        **_orders(
            "elliptic",
            {4: (6, 12, 24, 48, 68, 112), 6: (3, 5, 8, 12, 17, 24), 8: (2, 4, 6, 7, 8, 10)}
            | {10: (2, 3, 4, 5, 6), 12: (2, 3, 4, 5)},
        ),
    },
    "cantilever": {
        **_ours("cantilever", 1e-2, 1e-3),
        **_orders("cantilever", dict.fromkeys((2, 3, 4, 5), (1, 0.3, 0.1, 0.03, 0.01))),
    },
    "cylinder": {
        **_ours("cylinder", 1e-1, 1e-2, 1e-3),
        **_orders("cylinder", dict.fromkeys((2, 3, 4, 5, 6), (0.05, 0.02, 0.01, 0.005))),
    },
}


def run(name: str, method: str, size: float, repeats: int = 1) -> tuple[int, float, float]:
    """The unknowns, the seconds and the error. The time ends before the evaluation."""
    solve = METHODS[name][method][0]
    seconds, (error, unknowns) = timed(solve, size)
    for _ in range(repeats - 1 if seconds < _BRIEF else 0):
        seconds = min(seconds, timed(solve, size)[0])
    return unknowns, seconds, float(error())


def curve(name: str, method: str, quick: bool) -> list[tuple[int, float, float]]:
    solve, sizes = METHODS[name][method]
    if quick:
        return [run(name, method, size) for size in sizes[:2]]
    solve(sizes[0])
    if "grid" in method:
        solve(math.isqrt(solves.WARM_UP))
    return [run(name, method, size, _REPEATS) for size in sizes]


def curves(name: str, quick: bool) -> dict:
    return {method: curve(name, method, quick) for method in METHODS[name]}


def time_to(error: float, runs) -> float:
    """By a power law between the runs on either side, unless a later run is quicker than that.

    NaN if no run is that accurate.
    """
    _, seconds, errors = np.log(runs).T
    if not len(reached := np.flatnonzero(errors <= math.log(error))):
        return math.nan
    pair = [reached[0], max(reached[0] - 1, 0)]
    between = np.interp(math.log(error), errors[pair], seconds[pair])
    return math.exp(min(between, seconds[reached].min()) if len(reached) > 1 else between)


def _best_order(error: float, curves: dict) -> str:
    times = [(time_to(error, runs), m.split()[-1]) for m, runs in curves.items() if "NGSolve" in m]
    seconds, order = min((each for each in times if each[0] > 0), default=(math.nan, ""))
    return f"{seconds:.2g} (order {order})" if order else "–"


def report(name: str, curves: dict) -> str:
    runs = (
        [method, f"{unknowns:,}", f"{seconds:.3f}", number(error)]
        for method, each in curves.items()
        for unknowns, seconds, error in each
    )
    times = [
        [method, *(f"{time_to(error, each):.2g}".replace("nan", "–") for error in ERRORS[name])]
        for method, each in curves.items()
    ]
    times.append(["NGSolve, at its best order", *(_best_order(e, curves) for e in ERRORS[name])])
    heads = "method", *(number(error).replace(".00", "") for error in ERRORS[name])
    first = markdown(
        f"Error against time: {name}", ("method", "unknowns", "seconds", "error"), runs
    )
    return f"{first}\n{markdown(f'Seconds to reach an error: {name}', heads, times)}"


def draw(curves: dict, path: Path) -> None:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    ax = figure.subplots()
    shown = [m for m in curves if "NGSolve" not in m or m.endswith((" 4", " 8"))]
    for method, marker in zip(shown, itertools.cycle("ovs^D<>P")):
        ax.loglog(*np.array(curves[method]).T[1:], marker=marker, label=method.replace("`", ""))
    ax.set(title="−Δu + u³ = f", xlabel="seconds", ylabel="RMS error at random points")
    ax.tick_params(which="minor", labelbottom=False)
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
