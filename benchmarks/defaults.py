"""Solve solids, flows, materials and waves as a user would, and print how far off they are."""

import argparse
import functools
import warnings

import kfpde as kf
from benchmarks.cases import (
    engineering,
    flows,
    materials,
    parts,
    singular,
    solids,
    sources,
    vectors,
    waves,
)
from benchmarks.paper.report import markdown, number
from benchmarks.speed.timing import timed

# Each case, and what is passed to `kf.solve` beside its problem.
CASES = {
    "cantilever": (solids.cantilever, {}),
    "long_cantilever": (functools.partial(solids.cantilever, 20.0), {}),
    "cantilever_3d": (solids.cantilever_3d, {}),
    "bending": (solids.bending, {}),
    "hole": (solids.hole, {}),
    "cylinder": (flows.cylinder, {}),
    "step": (flows.step, {}),
    "poiseuille": (flows.poiseuille, {}),
    "corner": (engineering.corner, {"accuracy": 1e-6, "points": 30_000}),
    "jump": (singular.jump, {"accuracy": 1e-4, "points": 15_000}),
    "front": (singular.front, {"accuracy": 1e-4, "points": 100_000}),
    "rippled_corner": (singular.rippled, {"accuracy": 1e-6}),
    "rippled_root": (functools.partial(singular.rippled, "root", 12.0), {"accuracy": 1e-7}),
    "rippled_weak": (functools.partial(singular.rippled, "weak", 12.0), {"accuracy": 1e-9}),
    "blurred": (singular.blurred, {}),
    **{name: (getattr(parts, name), {}) for name in ("bracket", "neck", "ell")},
    **{name: (getattr(parts, name), {}) for name in ("bend", "constriction", "nozzle")},
    **{f"vector_{n}": (getattr(vectors, n), {}) for n in ("cantilever", "hole", "cylinder")},
    **{n: (getattr(materials, n), {}) for n in ("layers", "contact", "inclusion", "conjugate")},
    "blurred_div": (materials.blurred, {}),
    "insulating_inclusion": (functools.partial(materials.inclusion, 1e-3), {}),
    "fine_inclusion": (materials.inclusion, {"accuracy": 1e-7}),
    **{n: (getattr(materials, n), {}) for n in ("junction", "mould", "cable", "cooling_wall")},
    **{n: (getattr(materials, n), {}) for n in ("lagged_pipe", "lined_tube", "hidden_layer")},
    **{n: (getattr(sources, n), {}) for n in ("source", "well", "point_load", "electrode")},
    **{n: (getattr(sources, n), {}) for n in ("hidden_source", "pumping")},
    "absorbing": (waves.absorbing, {}),
}
HEADS = "problem", "relative errors", "estimate", "M", "seconds", "warnings"


def row(name: str) -> list[str]:
    make, options = CASES[name]
    case = make()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            seconds, solution = timed(kf.solve, case.problem, progress=False, **options)
        except kf.Error as error:
            return [name, f"{type(error).__name__}: {error}", "–", "–", "–", "–"]
    errors = {"RMS": case.variation_error(solution)} if case.exact else {}
    errors |= {what: abs(of(solution) / true - 1) for what, (of, true) in case.figures.items()}
    listed = ", ".join(f"{what} {number(error)}" for what, error in errors.items())
    cost = f"{len(solution.points):,}", f"{seconds:.1f}"
    return [name, listed, number(solution.error_estimate), *cost, str(len(caught))]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.defaults", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(CASES)}")
    names = parser.parse_args(arguments).names or list(CASES)
    if unknown := [name for name in names if name not in CASES]:
        parser.error(f"there is no problem {unknown[0]!r}; choose from: {', '.join(CASES)}")
    kf.solve(flows.poiseuille().problem, progress=False)  # No row should pay for compiling.
    print(markdown("Solves as a user would ask for them", HEADS, []), end="", flush=True)
    for name in names:
        print(f"| {' | '.join(row(name))} |", flush=True)


if __name__ == "__main__":
    main()
