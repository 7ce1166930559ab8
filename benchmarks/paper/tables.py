"""The paper's tables: the settings of each column, and the errors that it printed there."""

import math
from collections.abc import Callable
from typing import NamedTuple

import kfpde as kf
from benchmarks.cases import paper
from benchmarks.cases.case import Case
from benchmarks.paper.trial import Trial, trial


class Setup(NamedTuple):
    case: Case
    count: int
    boundary_fraction: float
    backend: kf.Dense
    max_steps: int


class Table(NamedTuple):
    """`published` maps a column's M or η to the paper's mean L² and L∞ errors."""

    title: str
    variable: str
    setup: Callable[[float], Setup]
    published: dict[float, tuple[float, float]]

    def run(self, column: float, seeds: int) -> list[Trial]:
        case, count, fraction, backend, max_steps = self.setup(column)
        sample = case.problem.domain.sample
        return [
            trial(case, sample(count, "random", fraction, seed), backend, max_steps)
            for seed in range(seeds)
        ]


def _elliptic(count, slack=0.0):
    return Setup(paper.elliptic(kf.Gaussian(0.2), slack), count, 0.1, kf.Dense(1e-12), 10)


def _nugget_by_size(count):
    return kf.Dense(1e-5 if count <= 1200 else 1e-10)


def _burgers(count):
    # The paper's kernel for this problem lacks the 2 of exp(−r² / (2 scale²)).
    kernel = kf.Gaussian({"x": 1 / (20 * math.sqrt(2)), "t": 1 / (3 * math.sqrt(2))})
    return Setup(paper.burgers(kernel), count, 1 / 6, _nugget_by_size(count), 30)


def _eikonal(count):
    return Setup(paper.eikonal(kf.Gaussian(count**-0.25)), count, 0.1, _nugget_by_size(count), 20)


def _nugget(nugget, adaptive):
    return Setup(paper.elliptic(kf.Gaussian(0.2)), 1024, 124 / 1024, kf.Dense(nugget, adaptive), 5)


def _columns(heads, l2, linf):
    pairs = zip(map(float, l2.split()), map(float, linf.split()), strict=True)
    return dict(zip(heads, pairs, strict=True))


_SIZES = 300, 600, 1200, 2400
_NUGGETS = [float(f"1e-{power}") for power in range(1, 13)]

ERROR_TABLES = {
    "elimination": Table(
        "Elliptic, elimination",
        "M",
        _elliptic,
        _columns(_SIZES, "4.84e-2 6.20e-5 2.74e-6 2.83e-7", "3.78e-1 9.71e-4 4.56e-5 5.08e-6"),
    ),
    "relaxation": Table(
        "Elliptic, relaxation",
        "M",
        lambda count: _elliptic(count, slack=1e-5),
        _columns(_SIZES, "1.15e-1 1.15e-4 1.87e-6 1.68e-7", "1.21 1.45e-3 3.38e-5 1.84e-6"),
    ),
    "burgers": Table(
        "Burgers",
        "M",
        _burgers,
        _columns(
            [2 * size for size in _SIZES],
            "1.75e-2 7.90e-3 8.65e-4 9.76e-5",
            "6.61e-1 6.39e-2 5.50e-3 7.36e-4",
        ),
    ),
    "eikonal": Table(
        "Eikonal",
        "M",
        _eikonal,
        _columns(_SIZES, "1.01e-1 1.64e-2 2.27e-4 7.78e-5", "3.59e-1 7.76e-2 3.22e-3 1.61e-3"),
    ),
}

NUGGET_TABLES = {
    "adaptive": Table(
        "Adaptive nugget ηR",
        "η",
        lambda nugget: _nugget(nugget, adaptive=True),
        _columns(
            _NUGGETS,
            "8.49e-2 9.29e-3 9.10e-3 3.34e-3 1.01e-3 3.36e-4 "
            "1.55e-4 7.05e-5 4.56e-5 6.30e-6 1.73e-6 8.31e-7",
            "4.02e-1 7.86e-2 5.58e-2 2.21e-2 7.17e-3 3.87e-3 "
            "2.41e-3 1.07e-3 7.66e-4 8.92e-5 2.62e-5 1.17e-5",
        ),
    ),
    "plain": Table(
        "Plain nugget ηI",
        "η",
        lambda nugget: _nugget(nugget, adaptive=False),
        _columns(
            _NUGGETS,
            "7.77e-2 4.46e-2 2.65e-2 1.56e-2 1.32e-2 1.46e-2 "
            "1.37e-2 8.62e-3 1.01e-2 1.92e-2 nan nan",
            "6.43e-1 3.13e-1 1.99e-1 1.47e-1 1.33e-1 1.43e-1 "
            "1.81e-1 8.28e-2 1.07e-1 3.05e-1 nan nan",
        ),
    ),
}
