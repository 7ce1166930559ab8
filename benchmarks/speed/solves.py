"""One solve measured: as a whole, and part by part."""

import warnings

import numba
import numpy as np

import kfpde as kf
from benchmarks.cases import engineering, paper
from benchmarks.speed.limits import lapack_rate
from benchmarks.speed.timing import best_time, timed
from kfpde.factor.ordering import maximin_order
from kfpde.kernels.compiled import thread_count
from kfpde.problem import formulate
from kfpde.solver.choices import bytes_needed, starting_kernels
from kfpde.solver.progress import Progress, peak_memory
from kfpde.solver.run import Run
from kfpde.solver.settings import checked_settings

CASES = {"elliptic": paper.elliptic, "holes": engineering.holes, "cube": engineering.cube}
# Just enough for "auto" to choose the sparse back end, and so to load its compiled loops.
WARM_UP = 2500


def sample(case, count: int, layout: str | None):
    """With no layout, the solver places the points."""
    return case.problem.domain.sample(count, layout) if layout else count


def timed_solve(case, points, **options):
    with warnings.catch_warnings():
        # The smallest sizes are meant to be under-resolved.
        warnings.simplefilter("ignore", kf.AccuracyWarning)
        return timed(kf.solve, case.problem, points, progress=False, **options)


def cg_iterations(solution) -> int:
    return int(sum(step.cg_iterations for step in solution.history))


def solve(name, count, layout="grid", backend="auto", extras=(), warm_up=True) -> dict:
    """Seconds, bytes and error of a solve, and after it those of the named `EXTRAS`."""
    case = CASES[name]()
    if warm_up:
        small = timed_solve(case, sample(case, min(count, WARM_UP), layout), backend=backend)[1]
        case.error(small)
        if "std" in extras:
            _std(case, small)
        del small
    points, before = sample(case, count, layout), peak_memory()
    seconds, solution = timed_solve(case, points, backend=backend)
    peak, count = peak_memory(), len(solution.points)
    settings = checked_settings(backend, None, None, 50, None, 0)
    run = Run(formulate(case.problem), settings, Progress(False))
    results = {
        "count": count,
        "seconds": seconds,
        "peak": peak,
        "peak_before": before,
        "estimate": float(bytes_needed(run, starting_kernels(run), count)),
        "error": case.error(solution),
        "iterations": cg_iterations(solution),
        "phases": {phase: cost[0] for phase, cost in solution._record.phases.items()},
    }
    for extra in extras:
        results |= EXTRAS[extra](case, solution)
    return results


def _evaluation(case, solution) -> dict:
    return {"evaluation": timed(solution["u"], case.probes(len(solution.points)))[0]}


def _std(case, solution) -> dict:
    return {"std": timed(solution["u"].std, case.probes())[0]}


def _unbuilt_prior(solution):
    """A solution keeps no factor, and the solver builds its patterns side by side."""
    return solution._fields.fits[0].backend.emptied().prior


def _parts(case, solution) -> dict:
    """The main factor built again, a step at a time. The pattern's time leaves out the order's."""
    prior = _unbuilt_prior(solution)
    embedded = prior.fields["u"].covariance.embed(prior.points, prior.points[0])
    order = timed(maximin_order, embedded)[0]
    both = timed(lambda: prior.patterns)[0]
    x = np.random.default_rng(0).normal(size=len(prior.order))
    seconds, factor = timed(lambda: prior.factors["u"])
    sizes = np.diff(factor.blocks.rows) + np.diff(factor.blocks.column_bounds)
    cubes = sizes.astype(float) ** 3
    typical = round(np.mean(cubes) ** (1 / 3))
    return {
        "order": order,
        "pattern": both - order,
        "factor": seconds,
        "product": min(timed(factor.apply, x.copy())[0] for _ in range(9)),
        "factor_bytes": factor.nbytes,
        "block_size": typical,
        "factor_rate": float(cubes.sum()) / 3 / seconds,
        "lapack_rate": lapack_rate(typical),
    }


def _threads(case, solution) -> dict:
    prior, most, results = _unbuilt_prior(solution), thread_count(), {}
    prior.order  # noqa: B018  (the pattern is built outside the clock)
    try:
        for name, count in ("one_thread", 1), ("two_threads", min(2, most)):
            numba.set_num_threads(count)
            results[name] = best_time(lambda: prior._factor("u", precision=False))
    finally:
        numba.set_num_threads(most)
    return results


EXTRAS = {"evaluation": _evaluation, "std": _std, "parts": _parts, "threads": _threads}


def reuse(count: int, warm_up: bool = True) -> dict:
    """What learning the kernel costs, and what a cache saves on a second right-hand side."""
    first, second, cache = paper.elliptic(), paper.elliptic(amplitudes={1: 2.0, 4: 3.0}), kf.Cache()
    if warm_up:
        timed_solve(first, WARM_UP)
    points = sample(first, count, "grid")
    learned, solution = timed_solve(first, points, cache=cache)
    cached, again = timed_solve(second, points, cache=cache)
    return {
        "learned": learned,
        "given": timed_solve(paper.elliptic(solution.kernels["u"]), points)[0],
        "cached": cached,
        "uncached": timed_solve(second, points)[0],
        "error": second.error(again),
    }
