"""What coarse solves settle before the real one: the kernels, a guess, and how fast modes grow."""

from __future__ import annotations

import dataclasses

from kfpde.backends.options import Dense
from kfpde.geometry import Points
from kfpde.kernels.compiled import serial_blas
from kfpde.kernels.covariance import radial
from kfpde.problem.initial_value import as_evolution
from kfpde.solver.cascade import as_pilot, coarse_collocation, coarsest_count
from kfpde.solver.choices import check_capacity
from kfpde.solver.floor import most_points
from kfpde.solver.growth import growth_rate
from kfpde.solver.learning import FOLDS_PER_SCALE, Pilot, learn, learn_from_slabs, learned_fields
from kfpde.solver.run import Kernels, Run, count_of
from kfpde.solver.singularities import Survey
from kfpde.solver.slabs import slabs_for_growth, solve_course
from kfpde.solver.spots import with_spots
from kfpde.solver.stage import solve_stage

# One solve follows a mode that grows by this many e-folds over the whole time.
_HARMLESS_FOLDS = 2.0
_MOST_COARSE_SLABS = 40
# In lengths of the space. Narrower kernels damp growth on coarse points.
_MARCHING_SCALE = 0.7


def prepare(run: Run, given: Kernels, request: int | Points, found: Survey) -> tuple[Run, Pilot]:
    """The run with its rate of growth, and the kernels, learned or recalled."""
    # Singular corners would mislead learning too. Their spots then follow the new scales.
    given = with_spots(run, given, found.singular)
    if isinstance(request, int) and not run.formulation.can_march:
        _check_capacity_early(run, given, request)
    names = learned_fields(run, given)
    key = dict(given), names, run.settings.learn
    recalled = run.store.recall_kernels(key) if run.store else None
    pilot = Pilot(recalled, None) if recalled else learn(run, given, request)
    if (evolving := as_evolution(run.formulation)) is not None:
        with run.monitor.phase("growth", absorb=True), serial_blas():
            if growth := _harmful_growth(run.but(formulation=evolving), pilot):
                # The solve of the whole span is then wrong, and has misled the learning.
                run = run.but(formulation=evolving, growth=growth)
                run, marched = _marched(run, given, pilot.kernels, count_of(request), not recalled)
                pilot = Pilot(marched, None)
    if run.store and names:
        run.store.keep_kernels(key, pilot.kernels)
    return run, pilot._replace(kernels=with_spots(run, pilot.kernels, found.singular))


def _check_capacity_early(run: Run, kernels: Kernels, count: int) -> None:
    """Before any time goes into learning. On a line the rounding floor spares most points."""
    if len(run.extents) == 1 and not isinstance(run.settings.backend, Dense):
        count = int(min(count, most_points(run, kernels)))
    check_capacity(run, kernels, count)


def _harmful_growth(run: Run, pilot: Pilot) -> float:
    """A solve that suppressed a mode still shows its rate, since it stays at the unstable state."""
    if (stage := pilot.guess) is None:
        if (collocation := coarse_collocation(run, coarsest_count(run), pilot.kernels)) is None:
            return 0.0
        stage = solve_stage(as_pilot(run), collocation, pilot.kernels)
    rate = growth_rate(run, [stage], pilot.kernels)
    return rate if rate * run.extents[-1] > _HARMLESS_FOLDS else 0.0


def _marched(
    run: Run, given: Kernels, learned: Kernels, count: int, may_learn: bool
) -> tuple[Run, Kernels]:
    """The rate and the kernels, corrected by a march on coarse points."""
    names, kernels = learned_fields(run, given) if may_learn else [], dict(learned)
    for name in names:
        scales = (*(_MARCHING_SCALE * run.extents[:-1]), FOLDS_PER_SCALE / run.growth)
        kernels[name] = dataclasses.replace(radial(learned[name]), scales=scales)
    coarse_count = min(slabs_for_growth(run), _MOST_COARSE_SLABS) * coarsest_count(run) * 2 // 3
    course = solve_course(as_pilot(run), coarse_count, Pilot(kernels, None))
    if stages := [stage for stage in course.stages if not stage.failure]:
        run = run.but(growth=max(run.growth, growth_rate(run, stages, kernels)))
    if names and stages:
        return run, learn_from_slabs(run, stages, given, count)
    return run, kernels
