"""The direct solver and conjugate gradients, a system and time steps, against M."""

import math

from . import SMALL

COUNTS = [600] if SMALL else [1000, 3000, 10_000, 30_000, 100_000]
# Each path's arguments, and the fewest and the most points that it is given.
_PATHS = {
    "scalar, direct": ({"name": "elliptic", "solver": "direct"}, 0, 100_000),
    "scalar, CG": ({"name": "elliptic", "solver": "cg"}, 0, 100_000),
    "system, direct": ({"name": "kovasznay", "solver": "direct"}, 0, 10_000),
    "system, CG": ({"name": "kovasznay", "solver": "cg"}, 3000, 100_000),
    "time steps": ({"name": "allen_cahn", "time": "steps"}, 0, 10_000),
}


def setup_cache():
    from benchmarks.speed.paths import solve
    from benchmarks.speed.timing import measure

    return {
        (path, count): measure(solve, not SMALL, points=count, warm_up=not SMALL, **options)
        for path, (options, fewest, most) in _PATHS.items()
        for count in COUNTS
        if fewest <= count <= most
    }


setup_cache.timeout = 7200


def _tracked(name: str, key: str, unit: str):
    def value(runs, path, count):
        return runs.get((path, count), {}).get(key, math.nan)

    value.__name__, value.unit = f"track_{name}", unit
    value.param_names, value.params = ["path", "M"], [list(_PATHS), COUNTS]
    return value


track_solve = _tracked("solve", "seconds", "seconds")
track_error = _tracked("error", "error", "RMS error")
track_cg = _tracked("cg", "iterations", "iterations")
