"""Levels under Matérn kernels: for evolutions, unknown coefficients, named kernels and CG."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from kfpde.adapt.density import fewer_points, graded_points
from kfpde.adapt.goal import OVER_BUDGET, Goal, step_ratio
from kfpde.adapt.layers import hot_corners, with_layers
from kfpde.adapt.levels import Level, Plan, Probes, probes_for
from kfpde.backends.options import Sparse
from kfpde.backends.sparse import SparseBackend
from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.learning.evidence import logs_of, with_logs
from kfpde.learning.fitting import conditioned, rescaled
from kfpde.learning.rounds import KernelsAndGuess, learned_fields
from kfpde.nonlinear.backend_choice import bytes_needed, is_dense
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.default_kernels import is_matern
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.nonlinear.singularities import Survey, survey
from kfpde.nonlinear.slab_solutions import slabs_for_growth
from kfpde.nonlinear.spots import spots_of, with_spots
from kfpde.runtime.capacity import available_bytes
from kfpde.runtime.progress import Progress
from kfpde.solver.pilots import prepare
from kfpde.solver.planner import Planner
from kfpde.solver.slabs import solve_course

_log = logging.getLogger("kfpde")

# The first count, for one, two and more axes: in all, and in each slab of a growing solution.
_FIRST_POINTS, _FIRST_POINTS_IN_A_SLAB = (400, 1600, 2000), (200, 900, 3000)
_MOST_FIRST_SLABS = 40
# The most rows of a default solve, unless growth asks for more from the start.
_BUDGET = 40_000
_MOST_ADAPTATIONS = 10
# The largest scale for points that draw together at a spot, in lengths of the domain.
_GRADED_SCALE = 0.4


def first_count(context: SolveContext) -> int:
    entry = min(len(context.extents), 3) - 1
    slabs = min(slabs_for_growth(context), _MOST_FIRST_SLABS)
    return context.domain.size or max(_FIRST_POINTS[entry], slabs * _FIRST_POINTS_IN_A_SLAB[entry])


class MaternPlanner(Planner):
    """Its first level has `start` points. Without a `pilot`, it first learns its kernels."""

    def __init__(
        self,
        context: SolveContext,
        goal: Goal,
        given: Kernels,
        start: int | Points | None = None,
        pilot: KernelsAndGuess | None = None,
    ) -> None:
        is_free = start is None and (goal.chooses_points or goal.points is None)
        request = int(min(first_count(context), goal.cap)) if is_free else start or goal.points
        assert request is not None
        self.found = None
        if pilot is None:
            with context.monitor.phase("equations"):
                self.found = survey(context)
            context, pilot = prepare(context, given, request, self.found)
        self._kernels, self.guess = pilot
        if context.growth and isinstance(request, int):
            request = int(min(max(request, first_count(context)), goal.cap))
        self._context, self._goal, self._count = context, goal, request
        self._adaptations = _MOST_ADAPTATIONS * (goal.chooses_points and start is None)
        self._is_amplitude_stale, self._probes = False, self._new_probes()
        self._coarser: list[Level] = []

    def _new_probes(self) -> Probes:
        # A line takes a few thousand points at most, however many are asked for.
        most = 3000 if len(self._context.extents) == 1 else 20_000
        count = 20_000 if self._goal.accuracy else int(np.clip(self._goal.cap, 2000, most))
        return probes_for(self._context, self._kernels, count)

    def first(self) -> Plan:
        return self._plan(self._count, self.guess)

    def _plan(self, request: int | Points, guess: DiscreteSolution | None) -> Plan:
        context, kernels, self._count = self._context, self._kernels, request
        if self._goal.chooses_points and isinstance(request, int):
            kernels = _shrunk(context, kernels, request)
            request = graded_points(context, kernels, request)
        return Plan(context, request, kernels, self._probes, guess)

    def solve(self, plan: Plan, levels: Sequence[Level]) -> Level:
        pilot = KernelsAndGuess(plan.kernels, plan.guess)
        return Level(plan, solve_course(plan.context, plan.points, pilot))

    def revised(self, level: Level) -> Plan | None:
        context, kernels, stage = self._context, self._kernels, level.course.stages[0]
        if (
            self.found is None
            or not self._adaptations
            or level.course.handovers
            or not stage.history
        ):
            return None
        with context.monitor.phase("refinement", absorb=True):
            adapted = _adapted(context, kernels, stage, self.found)
            was_stale, self._is_amplitude_stale = self._is_amplitude_stale, adapted is not None
            if adapted is None and was_stale:
                adapted = _resized(context, kernels, stage)
        if adapted is None:
            return None
        _log.debug("%d points: kernels adapted to %s", level.size, adapted)
        self._kernels, self._adaptations = adapted, self._adaptations - 1
        self._probes = self._new_probes()
        return self._plan(self._count, level.guess)

    def finer(self, levels: Sequence[Level], count: int) -> Plan | str:
        context, kernels = self._context, self._kernels
        if not self._goal.chooses_points:
            return self.first()._replace(guess=levels[-1].guess)
        if self._goal.is_default and count * context.load.rows > _BUDGET:
            return OVER_BUDGET
        if bytes_needed(context, kernels, count) > 0.8 * available_bytes():
            dense = ', or use backend="sparse"' if is_dense(context, kernels, count) else ""
            return f"More points would not fit in memory. Ask for less{dense}."
        return self._plan(count, levels[-1].guess)

    def comparable(self, levels: Sequence[Level]) -> list[Level]:
        """Coarser levels under these kernels are solved now, if there are not yet two."""
        finest, probes = levels[-1], levels[-1].plan.probes
        if finest.course.failure:
            return [finest]
        chosen = [finest]
        for level in sorted([*self._coarser, *levels], key=lambda each: -each.size):
            is_alike = level.plan.probes is probes and not level.course.failure
            if is_alike and level.size < 0.8 * chosen[0].size:
                chosen.insert(0, level)
        while len(chosen) < 3 and (coarser := self._below(chosen)) is not None:
            chosen.insert(0, coarser)
            self._coarser.append(coarser)
        return chosen

    def beyond(self, levels: Sequence[Level], count: int) -> Plan:
        return super().beyond(levels, count)._replace(points=self._spread_like(levels[-1], count))

    def _spread_like(self, level: Level, count: int) -> int | Points:
        context, kernels = level.plan.context, level.plan.kernels
        if self._goal.chooses_points:
            return graded_points(context, kernels, count)
        if isinstance(level.plan.points, Points):
            used, ranks = level.course.points(), level.course.stages[0].ranks
            return fewer_points(context, used, kernels, level.size / count, ranks)
        return count

    def _below(self, levels: Sequence[Level]) -> Level | None:
        finest, plan = levels[-1], levels[-1].plan
        tolerance = None if self._goal.accuracy is None else plan.context.settings.tolerance
        context = plan.context.aside(tolerance=tolerance).but(monitor=Progress(False), store=None)
        # The sparse back end can be far more accurate than the dense one: compare like with like.
        is_sparse = isinstance(finest.course.stages[0].fit.backend, SparseBackend)
        if is_sparse and context.settings.backend is None:
            context = context.aside(backend=Sparse())
        # Far fewer points would lose a growing mode, and with it any likeness to this solve.
        count = max(levels[0].size // (2 if context.growth else step_ratio(context)), 1)
        fewer = self._spread_like(finest, count)
        guess = finest.guess if self._goal.accuracy or not finest.course.handovers else None
        try:
            level = self.solve(Plan(context, fewer, plan.kernels, plan.probes, guess), [])
        except ProblemError:  # So few points miss a condition.
            return None
        course = level.course
        if len(course.stages) <= len(course.handovers) or (course.failure and levels[1:]):
            return None
        return level if level.size <= 0.8 * levels[0].size else None  # The shape allows no fewer.


def _shrunk(context: SolveContext, kernels: Kernels, count: int) -> Kernels:
    """The learned kernels, at scales that suit this count and leave a spot room above the floor."""
    names = learned_fields(context, kernels)
    shrunk = conditioned(context, kernels, names, count)
    factor = _GRADED_SCALE / (context.scales(shrunk) / context.extents).min()
    if factor < 1 and spots_of(kernels) and not context.domain.time_axis:
        shrunk |= {
            name: rescaled(shrunk[name], factor) for name in names if is_matern(shrunk[name])
        }
    return shrunk


def _resized(context: SolveContext, kernels: Kernels, stage: DiscreteSolution) -> Kernels | None:
    """The kernels at their most likely amplitude, which `.std` needs, if they are far from it."""
    if (
        stage.failure
        or stage.ranks.sum(stage.fit.rows.noise.nnz)
        or learned_fields(context, kernels) != list(kernels)
    ):
        return None
    rows = stage.ranks.sum(len(stage.targets))
    change = np.log(max(stage.history[-1].objective / rows, 1e-300)) / 2
    if not 0.5 < abs(change) < 30:
        return None
    shift = np.append(np.zeros(len(context.extents)), change)
    return {name: with_logs(kernel, logs_of(kernel) + shift) for name, kernel in kernels.items()}


def _adapted(
    context: SolveContext, kernels: Kernels, stage: DiscreteSolution, found: Survey
) -> Kernels | None:
    """Kernels that allow for the sharp features of this solution, if these do not."""
    if not any(kernel.warps for kernel in kernels.values()):
        mild = [corner for corner in found.corners if not corner.is_singular]
        adapted = with_spots(context, kernels, found.singular + hot_corners(context, stage, mild))
        if len(spots_of(adapted)) > len(spots_of(kernels)):
            return adapted
    return None if spots_of(kernels) else with_layers(context, kernels, stage)
