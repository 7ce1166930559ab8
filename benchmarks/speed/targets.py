"""The ratios that say whether kfpde is fast: each from two measurements in one run."""

import math

from benchmarks.speed import comparison, paths, rivals
from benchmarks.speed.figures import Row, ratio

# By order: the cells along an axis at which NGSolve's error passes 1e-8.
_CELLS = {4: (64, 72), 8: (7, 8)}
# The points with which the release's error on the cube passes 1e-7.
_RELEASED_CUBE = 50**3


def _by_accuracy(bench, name: str, accuracy: float, repeats: int = 1) -> dict:
    accuracy, repeats = (1e-4, 1) if bench.quick else (accuracy, repeats)
    options = {"name": name, "accuracy": accuracy, "warm_up": not bench.quick}
    return bench.take(paths.solve, repeats=repeats, **options)


def ngsolve_seconds(order: int) -> float:
    method = f"NGSolve, order {order}"
    runs = [comparison.run("elliptic", method, cells, 5) for cells in _CELLS[order] * 2]
    return comparison.time_to(1e-8, runs[2:])


def eight_digits(bench):
    run = _by_accuracy(bench, "elliptic", 5e-9, repeats=5)
    yield Row(
        "*elliptic* by `accuracy=5e-9`: error", run["error"], f"{run['count']:,} points", 1e-8
    )
    for order, most in (4, 0.5), (8, 8):
        rival = bench.take(ngsolve_seconds, order=order)
        yield ratio(f"its time over NGSolve's at order {order}", run["seconds"], rival, most=most)


def ten_digits(bench):
    run, title = _by_accuracy(bench, "elliptic", 1e-10), "*elliptic* by `accuracy=1e-10`"
    yield Row(f"{title}: relative error", run["variation"], f"{run['count']:,} points", 1e-10)
    large = bench.solve("large")
    title = f"its time over that of {large['count']:,} grid points"
    yield ratio(title, run["seconds"], large["seconds"], most=0.25)


def cube(bench):
    run = _by_accuracy(bench, "cube", 1e-7, repeats=2)
    count = 1000 if bench.quick else _RELEASED_CUBE
    old = bench.take(paths.released_cube, count=count, folder=str(bench.release))
    yield Row("*cube* by `accuracy=1e-7`: error", run["error"], f"{run['count']:,} points", 1e-7)
    title = f"its time over the release's on {old['count']:,} points, for {old['error']:.1e}"
    yield ratio(title, run["seconds"], old["seconds"], most=0.25)


def flow(bench):
    count = 600 if bench.quick else 40_000
    system, scalar = (
        bench.take(paths.solve, name=name, points=count, warm_up=not bench.quick)
        for name in ("kovasznay", "elliptic")
    )
    title = f"*kovasznay* over *elliptic*, {count:,} points each"
    yield ratio(title, system["seconds"], scalar["seconds"], most=15)
    yield Row("*kovasznay*: error", system["error"], f"{system['iterations']} CG iterations")


def scattered(bench):
    """The quickest of a few runs each, taken in turn."""
    layouts, turns = ("random", "grid"), range(1 if bench.quick else 3)
    runs = [[bench.solve("several", layout=each, turn=turn) for each in layouts] for turn in turns]
    random, grid = (min(each, key=lambda run: run["seconds"]) for each in zip(*runs, strict=True))
    title = f"random points over a grid, {grid['count']:,} each"
    yield ratio(title, random["seconds"], grid["seconds"], most=2.5)


def million(bench):
    run = bench.solve("large")
    side, title = math.isqrt(run["count"]), f"*elliptic* on {run['count']:,} grid points"
    rival = bench.take(rivals.multigrid_seconds, side=side, solver="ruge_stuben_solver")
    yield ratio(f"{title}, over one Ruge–Stüben solve by PyAMG", run["seconds"], rival, most=5)
    spent = ", ".join(f"{phase} {seconds:.1f}" for phase, seconds in run["phases"].items())
    yield Row("its peak memory in GB", run["peak"] / 1e9, spent, 2)
    yield Row("its error", run["error"], f"{run['iterations']} CG iterations", 1e-10)


def iterations(bench):
    many, few = (bench.solve(size, layout="random") for size in ("large", "small"))
    title = f"CG iterations on random points, {many['count']:,} over {few['count']:,}"
    yield ratio(title, many["iterations"], few["iterations"] or math.nan, "iterations", most=1.5)
    cost = f"{many['peak'] / 1e9:.1f} GB, error {many['error']:.1e}"
    yield Row("seconds for the larger", many["seconds"], cost)


def factorisation(bench):
    run = bench.take(paths.factorisations, count=500 if bench.quick else 2414)
    title = f"the direct factorisation of *cylinder*, {run['unknowns']:,} unknowns, over CHOLMOD's"
    yield ratio(title, run["ours"], run["cholmod"], most=1)


TARGETS = {
    each.__name__.replace("_", "-"): each
    for each in (
        eight_digits,
        ten_digits,
        cube,
        flow,
        scattered,
        million,
        iterations,
        factorisation,
    )
}
