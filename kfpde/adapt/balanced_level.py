"""One level under the scale-free prior: solved with balance rows, and read for its roughness."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kfpde.adapt.levels import Level, Plan, Structure
from kfpde.adapt.refinement import indicators
from kfpde.adapt.roughness import from_spacing, inherited, learned
from kfpde.backends.direct import DirectSystem
from kfpde.backends.interface import BALANCE, Measured, Rows
from kfpde.backends.options import Dense, Sparse
from kfpde.backends.scale_free import PointFactors, ScaleFreeBackend
from kfpde.discretize.balances import BalancedCollocation, collocated_with_balances
from kfpde.discretize.solvability import check_solvable
from kfpde.errors import ConvergenceError
from kfpde.geometry import Points
from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.discrete_solution import DiscreteSolution, prior_mean, solve_with
from kfpde.nonlinear.slab_solutions import SlabSolutions
from kfpde.problem import Collocation
from kfpde.problem.fluxes import BalanceLaw

# By dimension, for one field and for a system, whose points each carry more measurements.
_NEIGHBORS = {1: (10, 10), 2: (30, 20), 3: (60, 40)}
# The steps on one factorisation that take the balance rows out of a nonlinear solution.
_CHORD_STEPS = 3


def solve_balanced(plan: Plan, laws: Sequence[BalanceLaw], coarser: Level | None) -> Level:
    """The balance rows are taken out again if that suits the coarser level better."""
    context = plan.context
    with context.monitor.phase("points"):
        points = plan.points
        points = points if isinstance(points, Points) else context.sample(points, plan.kernels)
    with context.monitor.phase("balances" if laws else "points"):
        scales = context.scales(plan.kernels)
        collocation = collocated_with_balances(context.formulation, points, laws, scales)
        if plan.guess is None and plan.roughness is None:
            check_solvable(context.formulation, collocation, scales)
    fields = {n: Measured(plan.kernels[n], each) for n, each in collocation.measurements.items()}
    for backend in _backends(plan, fields):
        if not (stage := solve_with(context, collocation, fields, backend, plan.guess)).failure:
            break
    if stage.failure:
        return Level(plan, SlabSolutions([stage], []))
    with context.monitor.phase("error estimates", absorb=True):
        system = backend.system_for(stage.fit.rows, context.monitor)
        assert isinstance(system, DirectSystem)
        plain = _without_balances(stage, collocation, system) if laws else stage
        balanced = plan.probes.values(context, SlabSolutions([stage], []))
        collocated = plan.probes.values(context, SlabSolutions([plain], [])) if laws else balanced
        sizes = plan.probes.variations(balanced)
        gap, needed = _distance(balanced, collocated, sizes), bool(laws)
        if coarser is not None and (before := coarser.structure) is not None:
            # The quadrature of the balances caps the accuracy where nothing leaks. That is so if
            # the solution moves less without them, and lies where they are heading.
            moved = _distance(balanced, before.balanced, sizes)
            needed &= gap > moved / 2 or _distance(collocated, before.collocated, sizes) > moved
        stage = stage if needed else plain
        factors = backend.factors
        found = {n: factors.innovations(n, stage.values[backend.slices[n]]) for n in fields}
        lengths, whitened = factors.hierarchy.lengths, {n: found[n].whitened for n in fields}
        details = [found[n].whitened * found[n].deviation for n in fields] / sizes[:, None]
        structure = Structure(
            learned(factors.embedded, lengths, factors.spacing, whitened, plan.probes.kinship > 0),
            factors.spacing,
            indicators(factors.embedded, factors.spacing, lengths, details.max(axis=0)),
            balanced,
            collocated,
            gap,
            needed,
            system.analysis.flops,
            system.analysis.bytes,
        )
    return Level(plan, SlabSolutions([stage], []), structure)


def with_errors(level: Level, errors: Mapping[str, float]) -> Level:
    """The level, with its posterior scaled to these RMS errors if its prior is scale-free."""
    stage = level.course.stages[0]
    if not isinstance(backend := stage.fit.backend, ScaleFreeBackend):
        return level
    scaled = ScaleFreeBackend(backend.fields, **backend.settings() | {"errors": errors})
    stage = dataclasses.replace(stage, fit=dataclasses.replace(stage.fit, backend=scaled))
    return dataclasses.replace(level, course=SlabSolutions([stage], []))


def _backends(plan: Plan, fields: dict[str, Measured]) -> Iterator[ScaleFreeBackend]:
    """With the roughness that was learned, and then with a milder one, which rounds better."""
    options, solver = plan.context.settings.backend, "direct"
    if isinstance(options, Dense):
        solver = "dense"
    elif options is not None and options.is_direct:
        solver = options.solver
    neighbors = dict.fromkeys(fields, _neighbor_count(plan.context))
    with plan.context.monitor.phase("order and pattern"):
        factors = PointFactors(fields, neighbors, solver == "dense")
        where = factors.embedded, factors.hierarchy.lengths, factors.spacing
        known = {name: inherited(each, *where) for name, each in (plan.roughness or {}).items()}
    if known:
        yield ScaleFreeBackend(fields, neighbors, known, solver, factors=factors)
    mild = dict.fromkeys(fields, from_spacing(factors.spacing))
    for name, each in (plan.roughness or {}).items():
        mild[name] = np.maximum(known[name], each.usual * mild[name])
    yield ScaleFreeBackend(fields, neighbors, mild, solver, factors=factors)


def _neighbor_count(context: SolveContext) -> int:
    options = context.settings.backend
    usual = _NEIGHBORS[len(context.extents)][len(context.formulation.fields) > 1]
    return (isinstance(options, Sparse) and options.neighbors) or usual


def _without_balances(
    stage: DiscreteSolution, collocation: Collocation, system: DirectSystem
) -> DiscreteSolution:
    assert isinstance(collocation, BalancedCollocation)
    rows, mean = stage.fit.rows, prior_mean(collocation.plain, stage.kernels)
    kept, values, targets = rows.kind != BALANCE, stage.values, stage.targets.copy()
    jacobian, least = rows.jacobian[kept], np.inf
    for _ in range(1 if stage.is_linear else _CHORD_STEPS):
        try:
            trial = system.without_balances(targets[:, None])[:, 0]
        except ConvergenceError:
            break
        # A solution that leaks is far from this one, and there the steps may grow.
        if not (change := np.linalg.norm(trial - values)) < least:
            break
        values, least = trial, change
        if not stage.is_linear:
            residual = collocation.plain.linearize(mean + values, np.zeros(0)).residual
            targets[kept] = jacobian @ values - residual
    own = Rows(jacobian, rows.noise[kept][:, kept], rows.owner[kept], rows.kind[kept])
    fit = dataclasses.replace(stage.fit, coefficients=values, rows=own)
    return dataclasses.replace(stage, fit=fit, values=values, targets=targets[kept])


def _distance(left: np.ndarray, right: np.ndarray, sizes: np.ndarray) -> float:
    return float(np.max(np.sqrt(np.mean((left - right) ** 2, axis=1)) / sizes))
