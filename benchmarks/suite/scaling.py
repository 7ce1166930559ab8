"""Costs and errors against the number of points. Each solve runs once, and serves all of them."""

import itertools
import math
import statistics

from . import SMALL

COUNTS = [300, 600] if SMALL else [1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000]
_CASES = {"2-D": "elliptic", "3-D": "cube"}
_SERIES = {"space": list(_CASES), "layout": ["uniform", "random"], "backend": ["sparse", "dense"]}
_MOST_POINTS = {"dense": 10_000, "3-D": 100_000}
# Fixed costs hide the growth at small sizes, so an exponent is fitted to this many of the largest.
_FITTED = 3


def setup_cache():
    # asv imports this module for every number that it reads, so the solver is imported late.
    from benchmarks.speed.solves import solve
    from benchmarks.speed.timing import measure

    runs = {}
    for space, layout, backend, count in itertools.product(*_SERIES.values(), COUNTS):
        if any(count > _MOST_POINTS.get(each, math.inf) for each in (space, backend)):
            continue
        extras = ["evaluation", "parts"] if backend == "sparse" else ["evaluation"]
        options = {"layout": layout, "backend": backend, "extras": extras, "warm_up": not SMALL}
        run = measure(solve, not SMALL, name=_CASES[space], count=count, **options)
        if not run["error"] < 1:
            raise ArithmeticError(f"The error is {run['error']} for {space}, {count}, {options}.")
        runs[space, layout, backend, count] = run
    return runs


setup_cache.timeout = 7200


def _tracked(name: str, key: str, unit: str):
    """The benchmarks of a quantity, and of its exponent. NaN is asv's "does not apply"."""

    def value(runs, *series_and_count):
        return runs.get(series_and_count, {}).get(key, math.nan)

    def exponent(runs, *series):
        pairs = [(count, value(runs, *series, count)) for count in COUNTS]
        logs = [(math.log(count), math.log(each)) for count, each in pairs if each > 0][-_FITTED:]
        if len(logs) < 2:
            return math.nan
        return statistics.linear_regression(*zip(*logs, strict=True)).slope

    for function, suffix, axes in (
        (value, "", _SERIES | {"M": COUNTS}),
        (exponent, "_exponent", _SERIES),
    ):
        function.__name__ = f"track_{name}{suffix}"
        function.param_names, function.params = list(axes), list(axes.values())
    value.unit, exponent.unit = unit, "exponent"
    return value, exponent


track_solve, track_solve_exponent = _tracked("solve", "seconds", "seconds")
track_memory, track_memory_exponent = _tracked("memory", "peak", "bytes")
track_error, track_error_exponent = _tracked("error", "error", "RMS error")
track_cg, track_cg_exponent = _tracked("cg", "iterations", "iterations")
track_order, track_order_exponent = _tracked("order", "order", "seconds")
track_pattern, track_pattern_exponent = _tracked("pattern", "pattern", "seconds")
track_factor, track_factor_exponent = _tracked("factor", "factor", "seconds")
track_preconditioner, track_preconditioner_exponent = _tracked(
    "preconditioner", "preconditioner", "seconds"
)
track_product, track_product_exponent = _tracked("product", "product", "seconds")
track_evaluation, track_evaluation_exponent = _tracked("evaluation", "evaluation", "seconds")
