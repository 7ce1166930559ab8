"""Inverse problems: the error of a coefficient, how often its 95% band covers it, and the cost."""

import argparse
import time
import warnings
from collections.abc import Iterator

import numpy as np

import kfpde as kf
from benchmarks.cases import inverse, paper
from benchmarks.cases.case import Case, rms
from benchmarks.paper.report import markdown, number

_HEADS = "problem", "M", "steps", "error", "over its variation", "covered", "seconds", "of .std"


def _measured(case: Case, points, name: str, band: bool = True) -> list[float]:
    """The columns after the first. Times are those of the process."""
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data leave the solution uncertain")
        solution = kf.solve(case.problem, points, progress=False)
    solved, field = time.process_time(), solution[name]
    X = case.probes(1000)[:, : len(field.axes)]
    exact = case.exact[name](*X.T)
    missed = field(X) - exact
    covered = np.mean(np.abs(missed) < 1.96 * field.std(X)) if band else np.nan
    errors = rms(missed) / rms(exact), rms(missed) / exact.std()
    times = solved - start, time.process_time() - solved if band else np.nan
    return [len(solution.points), len(solution.history), *errors, covered, *times]


def _row(label: str, runs: list[list[float]]) -> list[str]:
    """The most points and steps of any run, and the mean of the rest."""
    counts, means = np.max(runs, axis=0)[:2], np.mean(runs, axis=0)[2:]
    rest = ("–" if np.isnan(each) else number(each) for each in means)
    return [label, *(f"{each:,.0f}" for each in counts), *rest]


def faint(options: argparse.Namespace) -> Iterator[list[str]]:
    for label, kernel in ("learned", None), ("given", kf.Matern(2.5, 0.5)):
        for noise in 10.0 ** -np.arange(1, 9):
            cases = (inverse.faint(noise, kernel, seed) for seed in range(options.draws))
            runs = [_measured(case, 400, "q") for case in cases]
            yield _row(f"faint, noise {noise:.0e}, kernel {label}", runs)


def transient(options: argparse.Namespace) -> Iterator[list[str]]:
    yield _row("transient", [_measured(inverse.transient(), None, "a", options.band)])


def darcy(options: argparse.Namespace) -> Iterator[list[str]]:
    case = paper.darcy(options.points // 10)
    points = case.problem.domain.sample(options.points, "grid")
    yield _row("darcy", [_measured(case, points, "a", options.band)])


def elliptic(options: argparse.Namespace) -> Iterator[list[str]]:
    """A forward solve, as the measure of cost."""
    case = paper.elliptic()
    points = case.problem.domain.sample(10 * options.points, "grid")
    yield _row("elliptic, forward", [_measured(case, points, "u", band=False)])


def main(arguments: list[str] | None = None) -> None:
    problems = {each.__name__: each for each in (faint, transient, darcy, elliptic)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.inverse", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(problems)}")
    parser.add_argument("--draws", type=int, default=40, help="of the noise, for faint")
    parser.add_argument("--points", type=int, default=100_000, help="for darcy")
    parser.add_argument("--no-band", dest="band", action="store_false", help="leave out .std")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in problems]:
        parser.error(f"there is no problem {unknown[0]!r}; choose from: {', '.join(problems)}")
    print(markdown("Inverse problems", _HEADS, []), end="", flush=True)
    for name in options.names or problems:
        for cells in problems[name](options):
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
