"""Solves whose true errors are known, and the figures that the verdict is held to."""

import json
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kfpde as kf
from benchmarks.calibration.generator import draw
from benchmarks.cases.case import Case

# An error below this is rounding, of which no estimate is asked.
_ROUNDING = 1e-9


class Task(NamedTuple):
    name: str
    case: Case
    options: dict


class Trial(NamedTuple):
    """`spoke` is whether the solve warned or raised. With no solution, the errors are NaN."""

    name: str
    options: dict
    points: int
    error: float
    estimate: float
    spoke: bool


def true_error(case: Case, solution) -> float:
    """Of the worst field that varies, as the estimate is."""
    X = case.probes()
    varying = [name for name, exact in case.exact.items() if np.ptp(exact(*X.T))]
    return max(case.variation_error(solution, [name], X) for name in varying)


def trial(name: str, case: Case, **options) -> Trial:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = kf.solve(case.problem, **options)
        except kf.Error:
            return Trial(name, options, 0, math.nan, math.nan, True)
        spoke = any(issubclass(each.category, kf.AccuracyWarning) for each in caught)
        estimate = solution.error_estimate
    return Trial(name, options, len(solution.points), true_error(case, solution), estimate, spoke)


def generated(seed: int, numbers: Sequence[int]) -> Iterator[Task]:
    """Each problem on a count from far too few to plenty, and by default or to an accuracy."""
    for number in numbers:
        name, case = draw(seed, number)
        rng, dimension = np.random.default_rng([seed, number, 1]), len(case.problem.domain.axes)
        fewest, most = {1: (12, 400), 2: (60, 5000), 3: (200, 3000)}[dimension]
        yield Task(name, case, {"points": int(fewest * (most / fewest) ** rng.random())})
        if dimension < 3:
            aims = [{}, {"accuracy": 1e-2}, {"accuracy": 1e-4, "points": 10_000}]
            yield Task(name, case, aims[rng.choice(3, p=[0.5, 0.3, 0.2])])


def trials(tasks: Iterable[Task], log: Path | None = None) -> Iterator[Trial]:
    """Each is added to the `log` as it ends, and those that are in it are not solved again."""
    lines = log.read_text().splitlines() if log and log.exists() else []
    done = {(t.name, str(t.options)): t for t in (Trial(*json.loads(line)) for line in lines)}
    for name, case, options in tasks:
        if (each := done.get((name, str(options)))) is None:
            each = trial(name, case, **options)
            if log:
                with log.open("a") as file:
                    print(json.dumps(each), file=file)
        yield each


def figures(trials: Sequence[Trial]) -> dict[str, tuple[list[Trial], int]]:
    """For each fault: the trials that have it, and how many could."""
    solved = [each for each in trials if each.points]
    rated = [each for each in solved if each.error > _ROUNDING]
    wrong, right = [t for t in solved if t.error > 0.03], [t for t in solved if t.error < 0.003]
    met = [each for each in solved if "accuracy" in each.options]
    return {
        "silent, with an error above 3%": ([t for t in wrong if not t.spoke], len(wrong)),
        "warned, with an error within 0.3%": ([t for t in right if t.spoke], len(right)),
        "estimate over 3× too high": ([t for t in rated if t.estimate > 3 * t.error], len(rated)),
        "estimate over 3× too low": ([t for t in rated if 3 * t.estimate < t.error], len(rated)),
        "estimate over 10× too low": ([t for t in rated if 10 * t.estimate < t.error], len(rated)),
        "accuracy met, but 3× off": (
            [t for t in met if t.error > 3 * t.options["accuracy"]],
            len(met),
        ),
        "raised": ([t for t in trials if not t.points], len(trials)),
    }
