"""Problems in time at default settings, and the time to an error of 1e-4 beside SciPy's BDF."""

import argparse
import functools
import itertools
import math
import time
import warnings

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import kfpde as kf
from benchmarks.cases import transient, unsteady
from benchmarks.cases.evolution import capacity, permeability
from benchmarks.paper.report import markdown, number

# Each problem, with the accuracy that is asked for.
PROBLEMS = {
    "quench": (transient.quench, None),
    "allen_cahn": (transient.allen_cahn, None),
    "richards": (transient.richards, None),
    "electrolyte": (transient.electrolyte, None),
    "robertson": (transient.robertson, None),
    "robertson_long": (functools.partial(transient.robertson, 1e7), None),
    "packet": (transient.packet, None),
    "chaos": (transient.chaos, 1e-2),
    "gray_scott": (transient.gray_scott, 2e-2),
    "option": (transient.option, None),
    "porous": (transient.porous, None),
    "van_der_pol": (transient.van_der_pol, None),
    "flash": (transient.flash, None),
    "taylor_green": (unsteady.taylor_green, None),
    "started_channel": (unsteady.started_channel, None),
    "started_cavity": (unsteady.started_cavity, None),
}
_GOAL = 1e-4


def allen_cahn_volumes(cells):
    """The nodes, the rate of the inner ones, and the first state."""
    x = np.linspace(-1, 1, cells + 1)

    def rate(t, u):
        return 1e-4 * np.diff(u, 2, prepend=-1, append=-1) * cells**2 / 4 + 5 * u * (1 - u**2)

    return x, rate, x**2 * np.cos(np.pi * x)


def richards_volumes(cells):
    """The cells are graded towards the jump at the top, as someone who knew of it would do."""
    z = 40 * (1 - np.linspace(1, 0, cells + 1) ** 2)
    gaps, volumes = np.diff(z), (z[2:] - z[:-2]) / 2

    def rate(t, inner):
        h = np.concatenate([[-61.5], inner, [-20.7]])
        downward = permeability((h[1:] + h[:-1]) / 2) * (np.diff(h) / gaps + 1)
        return np.diff(downward) / (volumes * capacity(inner))

    return z, rate, np.where(z < 40, -61.5, -20.7)


RIVALS = {"allen_cahn": allen_cahn_volumes, "richards": richards_volumes}


def by_bdf(case, volumes, cells, tolerance):
    """The seconds of the march alone, and its field as a function of the points."""
    x, rate, first = volumes(cells)
    pattern = sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(cells - 1,) * 2)
    options = {"rtol": tolerance, "atol": tolerance, "jac_sparsity": pattern, "dense_output": True}
    start = time.process_time()
    path = solve_ivp(rate, case.problem.domain.interval, first[1:-1], "BDF", **options).sol
    seconds = time.process_time() - start

    def field(X):
        states = np.pad(path(X[:, 1]), ((1, 1), (0, 0)))
        states[[0, -1]] = first[[0, -1], None]
        return CubicSpline(x, states)(X[:, 0]).diagonal()

    return seconds, dict.fromkeys(case.exact, field)


def by_steps(case, accuracy):
    """The seconds of the whole solve, with the tracing and any compiling."""
    start = time.process_time()
    solution = kf.solve(case.problem, accuracy=accuracy, progress=False)
    return time.process_time() - start, solution


def quickest(case, run, ladders):
    """The least seconds that reach the goal, with the error and the settings.

    Each ladder of settings is climbed until it does. That run is timed three times.
    """
    X, best = case.probes(1500), (math.inf, math.nan, ())
    for ladder in ladders:
        for settings in ladder:
            if (error := case.variation_error(run(*settings)[1], X=X)) <= _GOAL:
                best = min(best, (min(run(*settings)[0] for _ in range(3)), error, settings))
                break
    return best


def comparison_row(name):
    case = PROBLEMS[name][0]()
    counts = [round(100 * 2 ** (k / 2)) for k in range(13)]
    ladders = [itertools.product(counts, [tolerance]) for tolerance in (3e-5, 1e-5, 3e-6)]
    theirs = quickest(case, functools.partial(by_bdf, case, RIVALS[name]), ladders)
    accuracies = [(2e-2,), (1e-2,), (5e-3,), (2e-3,), (1e-3,), (1e-4,)]
    ours = quickest(case, functools.partial(by_steps, case), [accuracies])
    cells = [
        f"{seconds:.2f} s, error {number(error)}, at {', '.join(f'{s:g}' for s in settings)}"
        for seconds, error, settings in (ours, theirs)
    ]
    return [name, *cells, f"{ours[0] / theirs[0]:.1f}"]


def accuracy_row(name):
    make, accuracy = PROBLEMS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", kf.AccuracyWarning)
        seconds, solution = by_steps(case := make(), accuracy)
    errors = [case.variation_error(solution, [field]) for field in case.exact]
    figures = [abs(measure(solution) / value - 1) for measure, value in case.figures.values()]
    warns = any(each.category is kf.AccuracyWarning for each in caught)
    estimate = number(solution.error_estimate) + ", and a warning" * warns
    measured = number(max(errors)) if errors else "–", estimate
    worst = number(max(figures)) if figures else "–"
    return [name, f"{accuracy:g}" if accuracy else "–", *measured, worst, f"{seconds:.1f}"]


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stepping", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(PROBLEMS)}")
    parser.add_argument("--bdf", action="store_true", help="compare with finite volumes and BDF")
    options = parser.parse_args(arguments)
    offered, row, title = PROBLEMS, accuracy_row, "Time steps"
    heads = "problem", "accuracy=", "error", "estimate", "worst figure", "seconds"
    if options.bdf:
        offered, row, title = RIVALS, comparison_row, f"Time to an error of {_GOAL:g}"
        heads = "problem", "kfpde (accuracy)", "BDF (cells, tolerance)", "ratio"
    if unknown := [name for name in options.names if name not in offered]:
        parser.error(f"there is no problem {unknown[0]!r}; choose from: {', '.join(offered)}")
    by_steps(transient.option(), 1e-2)  # The first row should not pay for loading JAX.
    print(markdown(title, heads, []), end="", flush=True)
    for name in options.names or offered:
        print(f"| {' | '.join(row(name))} |", flush=True)


if __name__ == "__main__":
    main()
