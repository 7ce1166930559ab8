"""Each figure of speed beside its target, from measurements that the figures share."""

import functools
import math
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from benchmarks.paper.report import markdown, number
from benchmarks.speed import comparison, phases, rivals, small, solves
from benchmarks.speed.timing import measure

# The points of each size, in a full and in a quick run.
_COUNTS = {
    "small": (100**2, 40**2),
    "modest": (317**2, 47**2),
    "medium": (401**2, 47**2),
    "several": (548**2, 47**2),
    "large": (1001**2, 60**2),
    "huge": (2001**2, 70**2),
    "solid": (80**3, 13**3),
}
# What a figure needs measured after the solve of a size.
_EXTRAS = {
    "large": {
        "evaluation": ["evaluation"],
        "product": ["parts"],
        "limits": ["evaluation", "parts"],
    },
    "modest": {"threads": ["threads"], "std": ["std"]},
}


class Row(NamedTuple):
    figure: str
    value: float
    detail: str = ""
    most: float = math.inf
    least: float = -math.inf

    def cells(self) -> list[str]:
        shown = f"{self.value:.3g}" if abs(self.value) >= 1e-3 else number(self.value)
        bounds = {"≥": self.least, "≤": self.most}.items()
        target = ", ".join(f"{sign} {bound:g}" for sign, bound in bounds if math.isfinite(bound))
        met = self.least <= self.value <= self.most
        return [self.figure, target or "–", shown if met else f"**{shown}, miss**", self.detail]


# Translated blocks share their matrix on a grid, and none do on random points.
_LAYOUTS = "grid", "random"


def ratio(figure: str, top: float, bottom: float, unit: str = "s", **target: float) -> Row:
    return Row(figure, top / bottom, f"{top:.3g} {unit} over {bottom:.3g} {unit}", **target)


class Bench:
    """Takes each measurement once. A quick one stays in this process, and is not warmed up."""

    def __init__(self, names: Collection[str], quick: bool, picture: Path, release: Path) -> None:
        self.names, self.quick, self.picture, self.release = names, quick, picture, release
        self.take = functools.cache(functools.partial(measure, isolated=not quick))

    def solve(
        self, size: str, name: str = "elliptic", layout: str | None = "grid", turn: int = 0
    ) -> dict:
        """A later `turn` is measured anew."""
        take = self.take.__wrapped__ if turn else self.take
        offered = _EXTRAS.get(size, {}) if name == "elliptic" else {}
        return take(
            solves.solve,
            name=name,
            count=_COUNTS[size][self.quick],
            layout=layout,
            extras=tuple(sorted({extra for each in self.names for extra in offered.get(each, [])})),
            warm_up=not self.quick,
        )

    def reuse(self) -> tuple[dict, str]:
        count = _COUNTS["medium"][self.quick]
        return self.take(solves.reuse, count=count, warm_up=not self.quick), f"{count:,} points"


def _summary(name: str, run: dict, error: float = math.inf, gigabytes: float = math.inf):
    title, spent = f"*{name}*, {run['count']:,} points", run["phases"].items()
    yield Row(f"{title}: seconds", run["seconds"], ", ".join(f"{k} {v:.1f}" for k, v in spent))
    yield Row(f"{title}: error", run["error"], f"{run['iterations']} CG iterations", error)
    before = f"{run['peak_before'] / 1e9:.2f} GB before the solve"
    yield Row(f"{title}: peak memory in GB", run["peak"] / 1e9, before, gigabytes)
    sizes = run["estimate"] / 1e9, run["peak"] / 1e9
    yield ratio(f"{title}: estimated memory over the peak", *sizes, "GB", least=0.7, most=1.3)


def elliptic(bench):
    run = bench.solve("large")
    yield from _summary("elliptic", run, error=1e-8, gigabytes=4)
    solvers = {"Ruge–Stüben": "ruge_stuben", "smoothed aggregation": "smoothed_aggregation"}
    for label, name in solvers.items():
        side = math.isqrt(run["count"])
        rival = bench.take(rivals.multigrid_seconds, side=side, solver=f"{name}_solver")
        title = f"its time over PyAMG's for as many unknowns (linear, {label}, CG to 1e-10)"
        yield ratio(title, run["seconds"], rival, most=10)


def scaling(bench):
    many, few = bench.solve("large"), bench.solve("modest")
    title = f"time for {many['count']:,} points over {few['count']:,}"
    yield ratio(title, many["seconds"], few["seconds"], most=16)


def _over_solve(run: dict, extra: str, label: str, most: float) -> Row:
    title = f"{label} at {run['count']:,} points, over the solve"
    return ratio(title, run[extra], run["seconds"], most=most)


def evaluation(bench):
    yield _over_solve(bench.solve("large"), "evaluation", "evaluating anew", 0.25)


def std(bench):
    yield _over_solve(bench.solve("modest"), "std", "`.std`", 10)


def product(bench):
    for layout in _LAYOUTS:
        run = bench.solve("large", layout=layout)
        title = f"a product by Θ at {run['count']:,} {layout} points, as a share of the bandwidth"
        rates = (
            run["bandwidth"] / 1e9 * run["least"]["product"] / run["product"],
            run["bandwidth"] / 1e9,
        )
        yield ratio(title, *rates, "GB/s", least=0.5)


def limits(bench):
    runs = [bench.solve("large", layout=layout) for layout in _LAYOUTS]
    rows = [
        [phase, limit, *(f"{r[phase]:.3g} s, {r['least'][phase] / r[phase]:.2f}" for r in runs)]
        for phase, limit in phases.LIMITS.items()
    ]
    rows.append(["distinct blocks", "", *(f"{run['distinct']:.1%}" for run in runs)])
    yield markdown(
        "Seconds, and speed as a share of the limit", ("phase", "limit", *_LAYOUTS), rows
    )


def threads(bench):
    for layout in _LAYOUTS:
        run = bench.solve("modest", layout=layout)
        title = f"two threads over one, building the factor of {run['count']:,} {layout} points"
        yield ratio(title, run["one_thread"], run["two_threads"], least=1.7)


def holes(bench):
    run = bench.solve("large", "holes", None)
    yield from _summary("holes", run)
    yield ratio("*holes* over *elliptic*", run["seconds"], bench.solve("large")["seconds"], most=2)


def first_start(bench):
    times = small.start(compiling=True, repeats=1 if bench.quick else 3)
    yield ratio("a first small solve in a new process, over `import jax`", *times, most=40)


def start(bench):
    times = small.start(compiling=False, repeats=1 if bench.quick else 3)
    yield ratio("a later small solve in a new process, over `import jax`", *times, most=5)


def cache(bench):
    run, size = bench.reuse()
    title = f"gain from `kf.Cache` for a second right-hand side, {size}"
    yield ratio(title, run["uncached"], run["cached"])
    yield Row("error of that second solve", run["error"])


def learning(bench):
    run, size = bench.reuse()
    title = f"time with the kernel learned over that with it given, {size}"
    yield ratio(title, run["learned"], run["given"], most=1.2)


def dense(bench):
    count = 600 if bench.quick else 2400
    title = f"a dense step at M = {count:,} over one Cholesky factorisation"
    yield ratio(title, *bench.take(small.dense_step, count=count), most=5)


def table(bench):
    rows = 10_000 if bench.quick else 1_000_000
    for digits in 10, 19:
        title = f"`read_table` over pandas, {rows:,} rows of {digits} digits"
        yield ratio(title, *bench.take(small.table_reading, rows=rows, digits=digits), most=3)


def compared(name: str, bench):
    curves = bench.take(comparison.curves, name=name, quick=bench.quick)
    if name == "elliptic":
        comparison.draw(curves, bench.picture)
    yield comparison.report(name, curves)


# Each yields its rows, and any tables of its own.
DEFAULT = {
    each.__name__.replace("_", "-"): each
    for each in (elliptic, scaling, evaluation, product, limits, threads, std, holes)
    + (first_start, start, cache, learning, dense, table)
}
ON_REQUEST = {
    **{f"compare-{name}": functools.partial(compared, name) for name in comparison.METHODS},
    "random": lambda bench: _summary("elliptic, random", bench.solve("large", layout="random")),
    "largest-2d": lambda bench: _summary("elliptic", bench.solve("huge")),
    "largest-3d": lambda bench: _summary("cube", bench.solve("solid", "cube")),
}
