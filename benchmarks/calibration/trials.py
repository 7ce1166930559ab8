"""Solves whose true errors are known, and the figures that the verdict is held to."""

import json
import math
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kfpde as kf
from benchmarks.calibration.generator import draw
from benchmarks.cases.case import Case, rms

# An error below this is rounding, of which no estimate is asked.
_ROUNDING = 1e-9


class Task(NamedTuple):
    name: str
    case: Case
    options: dict


class Trial(NamedTuple):
    """`said` is the solve's first warning or its error, and `late` a warning of `error_estimate`.

    One that `raised` has the errors of the best solution that it kept, or else no points and NaN.
    """

    name: str
    options: dict
    points: int
    error: float
    estimate: float
    said: str
    late: str
    raised: bool
    seconds: float


def true_error(case: Case, solution) -> float:
    """Of the worst field that varies, as the estimate is."""
    X = case.probes()
    exact = {name: each(*X.T) for name, each in case.exact.items()}
    return max(
        rms(abs(solution[n](X) - u)) / u.std() for n, u in exact.items() if (u != u[0]).any()
    )


def _first(caught: list[warnings.WarningMessage]) -> str:
    own = [str(each.message) for each in caught if issubclass(each.category, kf.AccuracyWarning)]
    caught.clear()
    return own[0] if own else ""


def trial(name: str, case: Case, **options) -> Trial:
    start, found, late = time.process_time(), (0, math.nan, math.nan), ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution, raised = kf.solve(case.problem, progress=False, **options), False
            said = _first(caught)
        except kf.Error as error:
            solution, raised, said = getattr(error, "solution", None), True, str(error)
        if not raised or (solution is not None and said.startswith("The accuracy of")):
            found = len(solution.points), true_error(case, solution), solution.error_estimate
            late = _first(caught)
    return Trial(name, options, *found, said, late, raised, time.process_time() - start)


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


def logged(log: Path | None) -> list[Trial]:
    lines = log.read_text().splitlines() if log and log.exists() else []
    return [Trial(**json.loads(line)) for line in lines]


def trials(tasks: Iterable[Task], log: Path | None = None) -> Iterator[Trial]:
    """Each is added to the `log` as it ends, and those that are in it are not solved again."""
    done = {(each.name, str(each.options)): each for each in logged(log)}
    for name, case, options in tasks:
        if (each := done.get((name, str(options)))) is None:
            each = trial(name, case, **options)
            if log:
                with log.open("a") as file:  # In one write, so that shards can share the file.
                    file.write(json.dumps(each._asdict()) + "\n")
        yield each


def figures(trials: Sequence[Trial]) -> dict[str, tuple[list[Trial], int]]:
    """For each fault: the trials that have it, and how many could."""
    solved = [each for each in trials if not each.raised]
    rated = [each for each in trials if each.error > _ROUNDING]
    wrong, right = (
        [t for t in solved if not t.error <= 0.03],
        [t for t in solved if t.error < 0.003],
    )
    asked = [each for each in trials if "accuracy" in each.options]
    met, missed = ([t for t in asked if t.raised == raised] for raised in (False, True))
    return {
        "silent, with an error above 3%": ([t for t in wrong if not t.said], len(wrong)),
        "warned, with an error within 0.3%": ([t for t in right if t.said or t.late], len(right)),
        "estimate over 3× too high": ([t for t in rated if t.estimate > 3 * t.error], len(rated)),
        "estimate over 3× too low": ([t for t in rated if 3 * t.estimate < t.error], len(rated)),
        "estimate over 10× too low": ([t for t in rated if 10 * t.estimate < t.error], len(rated)),
        "accuracy met, but 3× off": (
            [t for t in met if t.error > 3 * t.options["accuracy"]],
            len(met),
        ),
        "accuracy refused, but met 3× over": (
            [t for t in missed if 3 * t.error < t.options["accuracy"]],
            len(missed),
        ),
        "warned only at error_estimate": ([t for t in solved if t.late], len(solved)),
        "raised": ([t for t in trials if t.raised], len(trials)),
    }
