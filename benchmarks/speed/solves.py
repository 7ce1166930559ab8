"""One solve measured as a whole."""

import warnings

import kfpde as kf
from benchmarks.cases import engineering, paper
from benchmarks.speed import phases
from benchmarks.speed.timing import timed
from kfpde.nonlinear.backend_choice import bytes_needed
from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.default_kernels import starting_kernels
from kfpde.nonlinear.settings import checked_settings
from kfpde.problem import formulate
from kfpde.runtime.capacity import off_lattice
from kfpde.runtime.progress import Progress, peak_memory

CASES = {"elliptic": paper.elliptic, "holes": engineering.holes, "cube": engineering.cube}
# Just enough for "auto" to choose conjugate gradients, and so to load their compiled loops.
WARM_UP = 8000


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
    if {"parts", "threads"} & set(extras):  # These take the phases of conjugate gradients apart.
        backend = kf.Sparse(solver="cg")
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
    run = SolveContext(formulate(case.problem), settings, Progress(False))
    load = run.load._replace(off_lattice=off_lattice(solution.points.coordinates))
    results = {
        "count": count,
        "seconds": seconds,
        "peak": peak,
        "peak_before": before,
        "estimate": float(bytes_needed(run, starting_kernels(run), count, load)),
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


EXTRAS = {"evaluation": _evaluation, "std": _std, "parts": phases.parts, "threads": phases.threads}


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
