"""What coarse solves settle before the real one: the kernels, a guess, and how fast modes grow."""

from __future__ import annotations

import dataclasses

from kfpde.backends.options import Dense
from kfpde.geometry import Points
from kfpde.kernels.compiled import serial_blas
from kfpde.kernels.covariance import radial
from kfpde.learning.rounds import (
    FOLDS_PER_SCALE,
    KernelsAndGuess,
    learn,
    learn_from_slabs,
    learned_fields,
)
from kfpde.nonlinear.backend_choice import check_capacity
from kfpde.nonlinear.cascade import as_pilot, coarse_collocation, coarsest_count
from kfpde.nonlinear.context import Kernels, SolveContext, count_of
from kfpde.nonlinear.discrete_solution import solve_stage
from kfpde.nonlinear.rounding_floor import most_points
from kfpde.nonlinear.singularities import Survey
from kfpde.nonlinear.slab_solutions import slabs_for_growth
from kfpde.nonlinear.spots import with_spots
from kfpde.problem.initial_value import as_evolution
from kfpde.solver.growth import growth_rate
from kfpde.solver.slabs import solve_course

# One solve follows a mode that grows by this many e-folds over the whole time.
_HARMLESS_FOLDS = 2.0
_MOST_COARSE_SLABS = 40
# In lengths of the space. Narrower kernels damp growth on coarse points.
_MARCHING_SCALE = 0.7


def prepare(
    context: SolveContext, given: Kernels, request: int | Points, found: Survey
) -> tuple[SolveContext, KernelsAndGuess]:
    """The context with its rate of growth, and the kernels, learned or recalled."""
    # Singular corners would mislead learning too. Their spots then follow the new scales.
    given = with_spots(context, given, found.singular)
    if isinstance(request, int) and not context.formulation.can_march:
        _check_capacity_early(context, given, request)
    names = learned_fields(context, given)
    key = dict(given), names, context.settings.learn
    recalled = context.store.recall_kernels(key) if context.store else None
    pilot = KernelsAndGuess(recalled, None) if recalled else learn(context, given, request)
    if (evolving := as_evolution(context.formulation)) is not None:
        with context.monitor.phase("growth", absorb=True), serial_blas():
            if growth := _harmful_growth(context.but(formulation=evolving), pilot):
                # The solve of the whole span is then wrong, and has misled the learning.
                context = context.but(formulation=evolving, growth=growth)
                context, marched = _marched(
                    context, given, pilot.kernels, count_of(request), not recalled
                )
                pilot = KernelsAndGuess(marched, None)
    if context.store and names:
        context.store.keep_kernels(key, pilot.kernels)
    return context, pilot._replace(kernels=with_spots(context, pilot.kernels, found.singular))


def _check_capacity_early(context: SolveContext, kernels: Kernels, count: int) -> None:
    """Before any time goes into learning. On a line the rounding floor spares most points."""
    if len(context.extents) == 1 and not isinstance(context.settings.backend, Dense):
        count = int(min(count, most_points(context, kernels)))
    check_capacity(context, kernels, count)


def _harmful_growth(context: SolveContext, pilot: KernelsAndGuess) -> float:
    """A solve that suppressed a mode still shows its rate, since it stays at the unstable state."""
    if (stage := pilot.guess) is None:
        if (
            collocation := coarse_collocation(context, coarsest_count(context), pilot.kernels)
        ) is None:
            return 0.0
        stage = solve_stage(as_pilot(context), collocation, pilot.kernels)
    rate = growth_rate(context, [stage], pilot.kernels)
    return rate if rate * context.extents[-1] > _HARMLESS_FOLDS else 0.0


def _marched(
    context: SolveContext, given: Kernels, learned: Kernels, count: int, may_learn: bool
) -> tuple[SolveContext, Kernels]:
    """The rate and the kernels, corrected by a march on coarse points."""
    names, kernels = learned_fields(context, given) if may_learn else [], dict(learned)
    for name in names:
        scales = (*(_MARCHING_SCALE * context.extents[:-1]), FOLDS_PER_SCALE / context.growth)
        kernels[name] = dataclasses.replace(radial(learned[name]), scales=scales)
    coarse_count = (
        min(slabs_for_growth(context), _MOST_COARSE_SLABS) * coarsest_count(context) * 2 // 3
    )
    course = solve_course(as_pilot(context), coarse_count, KernelsAndGuess(kernels, None))
    if stages := [stage for stage in course.stages if not stage.failure]:
        context = context.but(growth=max(context.growth, growth_rate(context, stages, kernels)))
    if names and stages:
        return context, learn_from_slabs(context, stages, given, count)
    return context, kernels
