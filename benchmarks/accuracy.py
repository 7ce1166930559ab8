"""Solve the reference problems with default settings, and print each error beside its target."""

import argparse
import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kfpde as kf
from benchmarks.cases import engineering, inverse, paper
from benchmarks.cases.case import Case, rms
from benchmarks.paper.report import markdown, number
from benchmarks.speed.solves import WARM_UP, cg_iterations, sample, timed_solve

_QUICK_POINTS, _QUICK_ACCURACY = 1024, 3e-2


class Goal(NamedTuple):
    """`measure` takes the case and its solution."""

    what: str
    most: float
    measure: Callable[..., float]


class Target(NamedTuple):
    """A solve, and what it must reach. With no count, the solver chooses one."""

    make: Callable[[], Case]
    count: int | None
    goals: list[Goal]
    layout: str | None = None
    accuracy: float | None = None
    note: str = ""


def _error(most: float) -> Goal:
    return Goal("error", most, Case.error)


def _relative(most: float, names: str = "") -> Goal:
    what = f"relative error in {', '.join(names)}" if names else "relative error"
    return Goal(
        what, most, lambda case, solution: case.relative_error(solution, list(names) or None)
    )


def _at(name: str, published, most: float, relative: bool = False) -> Goal:
    X, values = published

    def measure(case, solution):
        return np.max(np.abs(solution[name](X) - values) / (np.abs(values) if relative else 1))

    return Goal(f"{'relative ' * relative}error at the published points", most, measure)


def _parameter(name: str, true: float) -> Goal:
    def measure(case, solution):
        return abs(solution[name].value / true - 1)

    return Goal(f"relative error in {name}", 0.02, measure)


def _tabulated(path: Path | None, names: str, most: float) -> Goal:
    """Against a table whose columns are x, y and these fields."""
    if path is None:
        return Goal("no reference table given", most, lambda case, solution: math.nan)
    table = kf.read_table(path)
    columns = np.array([table[k] for k in range(2 + len(names))])

    def measure(case, solution):
        found = np.array([solution[name](columns[:2].T) for name in names])
        known = np.isfinite(found)  # A mesh's nodes may lie just outside a curved boundary.
        return rms((found - columns[2:])[known]) / rms(columns[2:][known])

    return Goal(f"relative error in {', '.join(names)} against the table", most, measure)


def _late_error(case, solution) -> float:
    X = case.probes()
    return case.error(solution, X=X[X[:, -1] > 0.05])


def _cost_of_doubling(case, solution) -> float:
    """The whole time span over its first half, both after compiling."""
    count = len(solution.points)
    half = timed_solve(engineering.advection(5.0), count // 2)[0]
    return timed_solve(case, count)[0] / half


def _over_uniform(case, solution) -> float:
    uniform = timed_solve(case, sample(case, len(solution.points), "uniform"))[1]
    return case.error(solution) / case.error(uniform)


def targets(cavity: Path | None = None, holes: Path | None = None) -> dict[str, list[Target]]:
    def on_grid(make, *goals, count=40_401):
        return Target(make, count, list(goals), "grid")

    ladder = {10_201: 2e-5, 40_401: 1e-6, 160_801: 5e-8, 1_002_001: 1e-8}
    beams = {"metres": engineering.beam, "millimetres": functools.partial(engineering.beam, 1e3)}
    of_holes = [_relative(1e-4), _at("u", engineering.HOLES_VALUES, 1e-4, relative=True)]
    of_holes += [_tabulated(holes, "u", 1e-4)] if holes else []
    doubling = Goal("time to t = 10 over that to t = 5", 2.5, _cost_of_doubling)
    refined = Goal("error over that of as many uniform points", 0.1, _over_uniform)
    shock = functools.partial(paper.burgers, viscosity=0.01 / np.pi)
    return {
        "elliptic": [on_grid(paper.elliptic, _error(e), count=m) for m, e in ladder.items()],
        "layouts": [
            Target(paper.elliptic, 40_401, [_error(most)], layout, note=f"elliptic, {layout}")
            for layout, most in (("uniform", 5e-6), ("random", 1e-5))
        ],
        "rough": [on_grid(paper.rough, _error(3e-8))],
        "eikonal": [on_grid(paper.eikonal, _error(1e-6))],
        "monge": [on_grid(paper.monge, _error(1e-7))],
        "burgers": [on_grid(paper.burgers, _error(5e-5))],
        "darcy": [on_grid(paper.darcy, _relative(1e-3, "u"), _relative(2e-2, "a"), count=10_000)],
        "plate": [Target(engineering.plate, 40_000, [_at("T", engineering.PLATE_VALUES, 0.02)])],
        "slab": [Target(engineering.slab, 10_000, [Goal("error for t > 0.05", 1e-3, _late_error)])],
        "advection": [Target(engineering.advection, 200_000, [_relative(1e-4), doubling])],
        "string": [Target(engineering.string, 40_000, [_relative(1e-4)])],
        "beam": [
            Target(make, count, [_relative(1e-5)], note=f"{unit}, {count:,} points asked for")
            for unit, make in beams.items()
            for count in (100, 50_000)
        ],
        "biharmonic": [Target(engineering.biharmonic, 4000, [_relative(1e-5)])],
        "cube": [Target(engineering.cube, 70_000, [_relative(1e-5)])],
        "helmholtz": [Target(engineering.helmholtz, 40_000, [_relative(1e-4)])],
        "holes": [Target(engineering.holes, 40_000, of_holes)],
        "kovasznay": [Target(engineering.kovasznay, 10_000, [_relative(1e-4, "uv")])],
        "cavity": [Target(engineering.cavity, 20_000, [_tabulated(cavity, "uv", 2e-3)])],
        "soliton": [Target(inverse.soliton, None, [_parameter("a", 6), _parameter("b", 1)])],
        "decay": [Target(inverse.decay, None, [_parameter("k", 1.9e-7)])],
        "shock": [Target(shock, 100_000, [_relative(1e-4)], accuracy=1e-4)],
        "corner": [Target(engineering.corner, 100_000, [refined], accuracy=1e-4)],
    }


def _failure(error: Exception) -> str:
    cause = " ".join(str(error).split()).split(". ")[0].replace("|", "\\|")
    return f"**failed, miss**: {type(error).__name__}: {cause}"


def _verdict(value: float, met: bool) -> str:
    return number(value) if met else f"**{number(value)}, miss**"


def _judged(goal: Goal, case: Case, solution) -> str:
    try:
        value = goal.measure(case, solution)
    except kf.Error as error:
        return _failure(error)
    if math.isnan(value):
        return "**not measured**"
    return _verdict(value, value <= goal.most)


def target_rows(name: str, target: Target, quick: bool) -> Iterator[list[str]]:
    label = f"{name} ({target.note})" if target.note else name
    count, accuracy = target.count, target.accuracy
    if quick:
        count, accuracy = min(count or math.inf, _QUICK_POINTS), accuracy and _QUICK_ACCURACY
    heads = [[label, goal.what, f"{goal.most:g}"] for goal in target.goals]
    try:
        case = target.make()
        seconds, solution = timed_solve(case, sample(case, count, target.layout), accuracy=accuracy)
    except Exception as error:  # One broken problem must not cost the rows of all the others.
        yield from ([*head, _failure(error), f"{count or 0:,}", "–", "–"] for head in heads)
        return
    costs = f"{len(solution.points):,}", f"{seconds:.1f}", str(cg_iterations(solution))
    for head, goal in zip(heads, target.goals, strict=True):
        yield [*head, _judged(goal, case, solution), *costs]


# A coarse and a finer count, where the usual ones do not suit.
_USUAL_COUNTS = 1000, 6000
_ESTIMATE_COUNTS = {
    "advection": (5000, 20_000),
    "beam": (20, 100),
    "biharmonic": (400, 2500),
    "cube": (1000, 4000),
    "darcy": (1000, 2500),
    "decay": (50, 400),
    "kovasznay": (600, 2500),
    "soliton": (800, 2000),
}


def estimate_rows(name: str, target: Target, quick: bool) -> Iterator[list[str]]:
    """The estimate is of the worst field, so the true error is too."""
    # Even points do not resolve the shock, whose estimate is that of `accuracy=`.
    if name in ("layouts", "shock") or not (case := target.make()).exact:
        return
    counts = _ESTIMATE_COUNTS.get(name, _USUAL_COUNTS)
    for count in [min(counts[0], _QUICK_POINTS)] if quick else counts:
        try:
            solution = timed_solve(case, count)[1]
            estimate = solution.error_estimate
        except Exception as error:
            yield [name, f"{count:,}", "–", "–", _failure(error)]
            continue
        true = max(case.relative_error(solution, [field]) for field in case.exact)
        ratio = _verdict(estimate / true, 0.1 <= estimate / true <= 10)
        yield [name, f"{len(solution.points):,}", number(estimate), number(true), ratio]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    offer = ", ".join(targets())
    parser.add_argument("names", nargs="*", help=f"by default all of: {offer}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the command")
    parser.add_argument("--cavity", type=Path, metavar="FILE", help="a table of x, y, u and v")
    parser.add_argument("--holes", type=Path, metavar="FILE", help="a table of x, y and u")
    parser.add_argument(
        "--estimates", action="store_true", help="the error estimates beside the true errors"
    )
    options = parser.parse_args(arguments)
    try:
        problems = targets(options.cavity, options.holes)
    except (kf.Error, OSError) as error:
        parser.error(str(error))
    if unknown := [name for name in options.names if name not in problems]:
        parser.error(f"there is no problem {unknown[0]!r}; choose from: {offer}")
    title, rows = "Accuracy", target_rows
    heads = "problem", "figure", "target", "measured", "M", "seconds", "CG iterations"
    if options.estimates:
        title, rows = "Error estimates, which should be within 10×", estimate_rows
        heads = "problem", "M", "estimate", "true relative error", "ratio"
    elif not options.quick:
        timed_solve(paper.elliptic(), WARM_UP)  # The first row should not pay for compiling.
    print(markdown(title, heads, []), end="", flush=True)
    for name in options.names or problems:
        for target in problems[name][: 1 if options.quick or options.estimates else None]:
            for cells in rows(name, target, options.quick):
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
