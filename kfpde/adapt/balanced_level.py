"""One level under the scale-free prior: solved with balance rows, and read for its roughness."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from kfpde.adapt.imbalance import balances_of
from kfpde.adapt.levels import Level, Plan, Structure
from kfpde.adapt.refinement import FINEST, indicators
from kfpde.adapt.roughness import above_rounding, from_radii, from_spacing, inherited, learned
from kfpde.adapt.stationary import focus_of
from kfpde.backends.direct import DirectSystem
from kfpde.backends.interface import BALANCE, Measured, Rows
from kfpde.backends.options import Dense, Sparse
from kfpde.backends.scale_free import Cloud, Innovations, PointFactors, ScaleFreeBackend
from kfpde.discretize.balanced_collocation import BalancedCollocation, collocated_with_balances
from kfpde.discretize.balances import Balancing
from kfpde.discretize.solvability import check_solvable
from kfpde.errors import ConvergenceError
from kfpde.geometry import Points
from kfpde.kernels.compiled import serial_blas
from kfpde.nonlinear.discrete_solution import (
    DiscreteSolution,
    balanced_at_walls,
    prior_mean,
    solve_with,
)
from kfpde.nonlinear.gauss_newton import rms
from kfpde.nonlinear.slab_solutions import SlabSolutions
from kfpde.problem import Collocation
from kfpde.problem.fluxes import BalanceLaw
from kfpde.solution.record import Balance

# By dimension, for one field and for a system, whose points each carry more measurements.
_NEIGHBORS = {1: (10, 10), 2: (30, 20), 3: (60, 25)}
# Under a high degree, for each free polynomial: a point has two measurements or more.
_PER_POLYNOMIAL = 0.6
# So few measurements cost little with twice the neighbours, which brings them near the exact prior.
_FEW_MEASUREMENTS, _FEW_POINTS = 2500, 500
# A gap above this is more than the quadrature of the balances would make.
LEAKING = 0.1
NEGLIGIBLE = 1e-3
# The steps on one factorisation that take the balance rows out of a nonlinear solution.
_CHORD_STEPS = 3


def solve_balanced(plan: Plan, laws: Sequence[BalanceLaw], coarser: Level | None) -> Level:
    """The balance rows are taken out again if that suits the coarser level better."""
    # The sparse solver has threads of its own, and gives the same bits on any number of them.
    with nullcontext() if isinstance(plan.context.settings.backend, Dense) else serial_blas():
        return _solved(plan, laws, coarser)


def _solved(plan: Plan, laws: Sequence[BalanceLaw], coarser: Level | None) -> Level:
    context, before = plan.context, None if coarser is None else coarser.structure
    # Graded points follow a rough solution by themselves. Even ones need help.
    is_rough = before is not None and before.needs_balances and not plan.is_graded
    with context.monitor.phase("points"):
        points = plan.points
        points = points if isinstance(points, Points) else context.sample(points, plan.kernels)
    with context.monitor.phase("balances" if laws else "points"):
        scales = context.scales(plan.kernels)
        if plan.extra_degrees and not laws:
            collocation = context.formulation.collocate(points, is_smooth=True)
        else:
            balancing = Balancing(laws, focus_of(coarser) if coarser and is_rough else None)
            collocation = collocated_with_balances(context.formulation, points, balancing, scales)
        if plan.guess is None and plan.roughness is None:
            check_solvable(context.formulation, collocation, scales)
    fields = {n: Measured(plan.kernels[n], each) for n, each in collocation.measurements.items()}
    for backend in _backends(plan, fields, is_rough):
        stage = solve_with(context, collocation, fields, backend, plan.guess)
        if not stage.failure or stage.ran_out_of_steps:
            break
    if stage.failure:
        return Level(plan, SlabSolutions([stage], []))
    with context.monitor.phase("error estimates", absorb=True):
        system = backend.system_for(stage.fit.rows, context.monitor)
        assert isinstance(system, DirectSystem)
        # Without them the parameters would have to be found again.
        are_kept = bool(laws and context.formulation.parameters)
        plain = _without_balances(stage, collocation, system) if laws and not are_kept else stage
        balanced = plan.probes.values(context, SlabSolutions([stage], []))
        collocated = plan.probes.values(context, SlabSolutions([plain], [])) if laws else balanced
        sizes = plan.probes.variations(balanced)
        gap, needed = distance(balanced, collocated, sizes), bool(laws)
        moved = np.inf if before is None else distance(balanced, before.balanced, sizes)
        if before is not None and not are_kept:
            needed &= _leaks(gap, moved, distance(collocated, before.collocated, sizes))
        stage = stage if needed else plain
        factors = backend.factors
        found = {n: factors.innovations(n, stage.values[backend.slices[n]]) for n in fields}
        size_of = plan.probes.by_field(sizes)
        details = {n: found[n].whitened * found[n].deviation / size_of[n] for n in fields}
        structure = Structure(
            learned(factors.clouds, {n: found[n].whitened for n in fields}, plan.probes.is_kin),
            factors.spacing,
            _indicator(factors, details),
            balanced,
            collocated,
            gap,
            moved,
            needed,
            system.analysis.flops,
            system.analysis.bytes,
            _balances(stage, collocation) if laws else (),
            max(_innovation(factors.clouds[n], found[n]) / size_of[n] for n in fields),
        )
    if needed and before is not None:
        stage = balanced_at_walls(context, stage, collocation, backend)
    return Level(plan, SlabSolutions([stage], []), structure)


def _leaks(gap: float, moved: float, moved_without: float) -> bool:
    """By the gap, and by how far the solution has moved with the balance rows and without.

    Their quadrature caps the accuracy where nothing leaks. That is so if the solution moves less
    without them, and lies where they are heading.
    """
    is_settled = gap < NEGLIGIBLE and moved_without < moved / 3
    return moved_without > moved or gap > min(3 * moved if is_settled else moved / 2, LEAKING)


def _balances(stage: DiscreteSolution, collocation: Collocation) -> tuple[Balance, ...]:
    assert isinstance(collocation, BalancedCollocation)
    z = prior_mean(collocation.plain, stage.kernels) + stage.values
    return balances_of(collocation, z, collocation.plain.parameters_at(stage.parameters.estimates))


def _indicator(factors: PointFactors, details: dict[str, np.ndarray]) -> np.ndarray:
    """At each point, that of the worst field in any region that the point belongs to."""
    indicator = np.zeros(len(factors.spacing))
    for cloud in {id(each): each for each in factors.clouds.values()}.values():
        worst = np.max([details[n] for n in details if factors.clouds[n] is cloud], axis=0)
        own = indicators(cloud.embedded, cloud.spacing, cloud.lengths, worst)
        indicator[cloud.index] = np.maximum(indicator[cloud.index], own)
    return indicator


def _innovation(cloud: Cloud, found: Innovations) -> float:
    """At the finest points, in the units of a typical one: a corner's own are many times larger."""
    is_finest = (cloud.lengths <= FINEST * cloud.spacing) & np.isfinite(found.deviation)
    if not is_finest.any():
        return math.inf
    return rms(found.whitened[is_finest]) * float(np.median(found.deviation[is_finest])) + 1e-200


def with_errors(level: Level, errors: Callable[[], Mapping[str, float]]) -> Level:
    """The level, with its posterior scaled to these RMS errors if its prior is scale-free."""
    stage = level.course.stages[0]
    if not isinstance(backend := stage.fit.backend, ScaleFreeBackend):
        return level
    settings: dict[str, Any] = {**backend.settings(), "errors": errors}
    scaled = type(backend)(backend.fields, **settings)
    stage = dataclasses.replace(stage, fit=dataclasses.replace(stage.fit, backend=scaled))
    return dataclasses.replace(level, course=SlabSolutions([stage], []))


def _backends(
    plan: Plan, fields: dict[str, Measured], is_rough: bool
) -> Iterator[ScaleFreeBackend]:
    """With the roughness that was learned, and then with a milder one, which rounds better."""
    solver = solver_of(plan)
    neighbors = dict.fromkeys(fields, neighbor_count(plan, fields))
    with plan.context.monitor.phase("order and pattern"):
        factors = PointFactors(fields, neighbors, solver == "dense")
        clouds, old = factors.clouds, plan.roughness or {}
        known = {name: inherited(each, clouds[name]) for name, each in old.items()}
    # The balances cap the accuracy, so a prior at the edge of rounding would gain nothing.
    for name, each in old.items() if is_rough else ():
        known[name] = np.maximum(known[name], each.usual * above_rounding(clouds[name]))
    if plan.extra_degrees:
        steep = {n: from_radii(clouds[n].hierarchy.radii, plan.extra_degrees) for n in fields}
        steep |= {name: each.usual * steep[name] for name, each in old.items()}
        yield ScaleFreeBackend(fields, neighbors, steep, solver, factors=factors)
    if known:
        yield ScaleFreeBackend(fields, neighbors, known, solver, factors=factors)
    mild = {name: from_spacing(factors.spacing)[cloud.index] for name, cloud in clouds.items()}
    for name, each in old.items():
        mild[name] = np.maximum(known[name], each.usual * mild[name])
    yield ScaleFreeBackend(fields, neighbors, mild, solver, factors=factors)
    if len(factors.spacing) < _FEW_POINTS:  # The later ones may not tie all flat ones down.
        yield ScaleFreeBackend(fields, neighbors, mild, solver, flat_share=0.5)


def solver_of(plan: Plan) -> str:
    if isinstance(options := plan.context.settings.backend, Dense):
        return "dense"
    return options.solver if options is not None and options.is_direct else "direct"


def neighbor_count(plan: Plan, fields: dict[str, Measured]) -> int:
    context, options = plan.context, plan.context.settings.backend
    usual = _NEIGHBORS[len(context.extents)][context.formulation.width > 1]
    size = sum(len(each.functionals) for each in fields.values())
    if plan.extra_degrees:
        polynomials = math.comb(plan.degree + len(context.extents), plan.degree)
        usual = max(usual, math.ceil(_PER_POLYNOMIAL * polynomials))
    elif size < _FEW_MEASUREMENTS and len(context.extents) < 3:
        usual *= 2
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
        if not (change := float(np.linalg.norm(trial - values))) < least:
            break
        values, least = trial, change
        if not stage.is_linear:
            residual = collocation.plain.linearize(mean + values, np.zeros(0)).residual
            targets[kept] = jacobian @ values - residual
    own = Rows(jacobian, rows.noise[kept][:, kept], rows.owner[kept], rows.kind[kept])
    fit = dataclasses.replace(stage.fit, coefficients=values, rows=own)
    return dataclasses.replace(stage, fit=fit, values=values, targets=targets[kept])


def distance(left: np.ndarray, right: np.ndarray, sizes: np.ndarray) -> float:
    return float(np.max(np.sqrt(np.mean((left - right) ** 2, axis=1)) / sizes))
