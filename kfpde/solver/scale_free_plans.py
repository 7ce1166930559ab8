"""Levels under the scale-free prior, each of which learns from the one before."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np

from kfpde.adapt.balanced_level import LEAKING, solve_balanced
from kfpde.adapt.goal import DEFAULT_ACCURACY, OVER_BUDGET, Goal, step_ratio
from kfpde.adapt.levels import Level, Plan, probes_for
from kfpde.adapt.refinement import GREEDY, WARY, is_spread, refined
from kfpde.adapt.stationary import focus_of, rough_corners, stationary_kernels
from kfpde.backends.options import Dense, Sparse
from kfpde.discretize.balances import Balancing
from kfpde.geometry import Points
from kfpde.geometry.search import nearest
from kfpde.kernels.compiled import serial_blas
from kfpde.kernels.covariance import is_scale_free
from kfpde.learning.principal_part import is_boundary_value_problem, scale_free_kernels, thinness
from kfpde.learning.rounds import KernelsAndGuess
from kfpde.nonlinear.backend_choice import check_capacity, is_direct
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.default_kernels import default_kernels
from kfpde.nonlinear.spots import with_spots
from kfpde.problem.fluxes import balance_laws
from kfpde.runtime.capacity import available_bytes, check_fits
from kfpde.solver.high_degree_plans import raised_degree
from kfpde.solver.matern_plans import MaternPlanner
from kfpde.solver.planner import Planner

# By dimension: the first level, and the fewest points that a level can have.
_FIRST_POINTS, _FEWEST_POINTS = {1: 60, 2: 400, 3: 500}, {1: 12, 2: 70, 3: 200}
_MOST_FIRST_POINTS, _PROBES = 10_000, 4000
_MOST_ON_A_LINE, _ROUNDING_ON_A_LINE = 3000, 1e-5
# On less than this share of the first level's points, every solution looks rough.
_ROUGH_SHARE = 0.75
# The share of the first level's points that must lie clear of the boundary.
_LEAST_INSIDE = 0.15
# Of the domain over its thinnest layer, which points that are spaced alike both ways can resolve.
_THINNEST = 400
# How far beyond its aim an estimate must be. The first two levels may agree by chance.
_CAUTION, _CAUTION_WITH_TWO = 1.5, 6.0
# Levels that differ by less than this agree, and a gap that closes at this order is smooth.
_AGREEING, _SMOOTH_ORDER = 0.05, 3.5
# Graded levels grow by at most this, since each can only refine what the one before has seen.
_GRADED_GROWTH = 2.0
# A level that grows by less shows too little of the error.
_LEAST_GROWTH = 1.4
# The operations and bytes of the largest factorisation in a default solve, and its most points.
_BUDGET, _MOST_DEFAULT_BYTES, _MOST_DEFAULT_POINTS = 1e12, 6.5e9, 40_000
# A level's peak memory over its factorisation's: the balance rows border it, and it is rebuilt.
_OVERHEAD = 1.6
_MEMORY_SHARE = 0.4
# A gap below this shows that collocation alone would do, and so many points would have shown it.
_MILD_GAP, _ENOUGH_TO_TELL = 5e-3, 3000
# Data that no point has met count as this many times the largest indicator.
_UNSEEN_WEIGHT = 100.0
# Conjugate gradients are quicker for one field on more than so many points. A system takes many
# more iterations, and costs the second number of operations for each point and field.
_FEWEST_FOR_CG, _CG_COST = 7000, 4e7
# Gauss–Newton stops this far below a level's likely error, unless that level is the one asked for.
_BELOW_ERROR = 1e-3


def suits_scale_free(context: SolveContext, goal: Goal, given: Kernels) -> bool:
    """Unless the user asks for what only Matérn kernels have: scales to learn, or a nugget."""
    fields, settings = context.formulation.fields, context.settings
    is_named = any(map(is_scale_free, given.values()))
    if any(fields[name].kernel is not None and not is_scale_free(given[name]) for name in given):
        return False
    has_nugget = isinstance(settings.backend, Dense) and settings.backend != Dense()
    # A cache holds Matérn factors, which a system cannot do with: it would leak.
    is_cached = context.store is not None and context.formulation.width == 1
    if not is_named and (settings.learn is not None or has_nugget or is_cached):
        return False
    if not is_boundary_value_problem(context):
        return False
    most = min(goal.cap, context.domain.size or math.inf)
    if is_named:
        return True
    # Matérn kernels stretch along a thin layer, and know how many points a line can use.
    is_crowded = len(context.extents) == 1 and not goal.chooses_points and most > _MOST_ON_A_LINE
    if (is_crowded and most < math.inf) or thinness(context) > _THINNEST:
        return False
    return most >= 2.5 * _FEWEST_POINTS[len(context.extents)]


class ScaleFreePlanner(Planner):
    """Levels are solved directly. Where nothing leaks, large ones pass to conjugate gradients."""

    # A graded level has only twice the points, and may spend them on a feature not yet resolved.
    extra_patience = 2

    def __init__(self, context: SolveContext, goal: Goal, given: Kernels) -> None:
        self._context, self._goal, self._given = context, goal, given
        if not goal.chooses_points and goal.points and context.settings.backend is None:
            check_capacity(context, default_kernels(context), int(goal.cap))
        with context.monitor.phase("equations"):
            self._kernels = scale_free_kernels(context, given)
            self._probes = probes_for(context, self._kernels, _PROBES)
            self._laws = balance_laws(context.formulation)

    def caution(self, levels: Sequence[Level]) -> float:
        return _CAUTION**self._goal.is_promise if len(levels) > 2 else _CAUTION_WITH_TWO

    def first(self) -> Plan:
        dimension, ratio = len(self._context.extents), step_ratio(self._context)
        most = min(self._goal.cap, self._context.domain.size or math.inf)
        fewest = _FEWEST_POINTS[dimension] * min(self._context.formulation.width, 2)
        count = max(min(_FIRST_POINTS[dimension], most / ratio**2), min(fewest, most / 2))
        # Very few points can miss a condition. A real fault is left for more of them to name.
        while 4 * count < min(most, _MOST_FIRST_POINTS) and not self._meets_conditions(int(count)):
            count *= 4
        # Holes can take nearly all of so few, and such a level misleads those that learn from it.
        if 3 * count <= most / ratio and self._is_starved(int(count)):
            count *= 3
        if not self._goal.chooses_points and self._goal.points and count > most / 2:
            return self._plan(self._goal.points, None)
        return self._plan(int(min(count, most)), None)

    def _is_starved(self, count: int) -> bool:
        points = self._context.sample(count, self._kernels)
        return len(points.on("interior")) < _LEAST_INSIDE * len(points)

    def _meets_conditions(self, count: int) -> bool:
        formulation, points = self._context.formulation, self._context.sample(count, self._kernels)
        rules = [rule for rule in formulation.rules if rule.is_side_condition]
        pairs = zip(rules, formulation.selections(points), strict=True)
        met = {rule.number for rule, own in pairs if len(own) or rule.points is not None}
        return met == {rule.number for rule in rules}

    def _plan(self, points: int | Points, last: Level | None) -> Plan:
        context = self._context
        if points is not self._goal.points or self._goal.chooses_points:
            found = last.structure if last else None
            error = min(found.gap, 1.0) if found else 0.1
            own = context.settings.tolerance or 1e-6
            context = context.with_settings(tolerance=max(own, _BELOW_ERROR * error))
        plan = Plan(context, points, self._kernels, self._probes)
        if last is None:
            return plan
        # The innovations under another degree say nothing of those under this one.
        is_alike = last.plan.extra_degrees == plan.extra_degrees
        roughness = last.structure.roughness if last.structure and is_alike else last.plan.roughness
        if last.is_even and last.size < _ROUGH_SHARE * _FIRST_POINTS[len(context.extents)]:
            roughness = roughness if isinstance(points, Points) else None
        return plan._replace(guess=last.guess, roughness=roughness)

    def solve(self, plan: Plan, levels: Sequence[Level]) -> Level:
        solved = [level for level in levels if level.structure is not None]
        # The sparse solver has threads of its own, and gives the same bits on any number of them.
        with nullcontext() if isinstance(plan.context.settings.backend, Dense) else serial_blas():
            return solve_balanced(plan, self._laws, solved[-1] if solved else None)

    def finer(self, levels: Sequence[Level], count: int) -> Plan | str:
        last, goal = levels[-1], self._goal
        if not goal.chooses_points:
            return self._on_the_way(levels, count)
        is_even = self._stays_even(levels)
        if not is_even and count > 1.3 * _GRADED_GROWTH * last.size:
            count = int(_GRADED_GROWTH * last.size)
        while goal.is_default and (self._is_costly(levels, count) or count > _MOST_DEFAULT_POINTS):
            if (count := int(0.9 * count)) < _LEAST_GROWTH * last.size:
                return OVER_BUDGET
        if not self._fits(levels, count):
            return "More points would not fit in memory. Ask for less."
        return self._plan(count, last) if is_even else self._graded(last, count)

    def beyond(self, levels: Sequence[Level], count: int) -> Plan:
        last, found = levels[-1], levels[-1].structure
        assert found is not None
        # Points that the user gave may be graded too.
        closest, widest = np.quantile(found.spacing, [0.02, 0.98])
        if self._stays_even(levels) and widest < 2.5 * closest:
            return self._plan(count, last)
        plan = self._graded(last, count, math.inf)
        assert isinstance(plan, Plan)
        return plan

    def _on_the_way(self, levels: Sequence[Level], count: int) -> Plan | str:
        """To the points that were asked for."""
        last, asked = levels[-1], self._goal.points
        assert asked is not None
        self._check_capacity(levels, count)
        steps = self._steps_to(levels, count)
        between = int(last.size * (count / last.size) ** (1 / max(steps, 1)))
        if len(levels) == 1 and steps > 1:  # The second level may be the last of its kind.
            between = min(between, int(2.5 * last.size))
        return self._plan(between if steps > 1 else asked, last)

    def _steps_to(self, levels: Sequence[Level], count: int) -> int:
        last = levels[-1]
        steps = round(math.log(count / last.size) / math.log(step_ratio(self._context) + 1))
        # The estimate needs a level that converged.
        return max(steps, 2 * (last.structure is None and count > 1.7 * last.size))

    def _is_costly(self, levels: Sequence[Level], count: int) -> bool:
        flops, memory = self._cost(levels, count)
        return flops > _BUDGET or memory > _MOST_DEFAULT_BYTES

    def _fits(self, levels: Sequence[Level], count: int) -> bool:
        return self._cost(levels, count)[1] < _MEMORY_SHARE * available_bytes()

    def _graded(self, last: Level, count: int, cap: float | None = None) -> Plan | str:
        X, found, context = last.course.points().coordinates, last.structure, self._context
        if found is None:
            return f"On more points the solve failed: {last.course.failure}"
        with context.monitor.phase("refinement"):
            scales, indicator = context.scales(self._kernels), found.indicator.copy()
            if self._has_missed_data(last):
                near = nearest(X / scales, last.unseen.places / scales, 1)[1]
                indicator[near] = _UNSEEN_WEIGHT * (indicator.max() or 1.0)
            where = context.domain, X, scales, found.spacing, indicator
            greed = GREEDY if found.change < _AGREEING else WARY
            points = refined(*where, count, cap or self._goal.cap, greed, context.settings.seed)
        return self._plan(points, last)._replace(is_graded=True)

    def _has_missed_data(self, level: Level) -> bool:
        return level.unseen.error > (self._goal.accuracy or DEFAULT_ACCURACY) / 2

    def _check_capacity(self, levels: Sequence[Level], count: int) -> None:
        """Before any time goes into the levels on the way."""
        options, needed = self._context.settings.backend, self._cost(levels, count)[1]
        if isinstance(options, Dense):
            remedy = 'Use fewer points, or backend="sparse".'
            check_fits(needed, f"A dense solve on {count:,} points", remedy)
        elif is_direct(self._context):
            remedy = "Use fewer points, or solver='auto'."
            check_fits(needed, f"A direct solve on {count:,} points", remedy)

    def _stays_even(self, levels: Sequence[Level]) -> bool:
        """A lattice is the most accurate layout for a solution that is equally smooth all over."""
        last, found, dimension = levels[-1], levels[-1].structure, len(self._context.extents)
        if found is None or not last.is_even or self._has_missed_data(last):
            return found is None and last.is_even
        if last.size < _ROUGH_SHARE * _FIRST_POINTS[dimension]:
            return True
        # The gap closes at a high order only where nothing is singular.
        is_closing = 0 < found.gap < _MILD_GAP
        if len(levels) > 1 and (before := levels[-2].structure) is not None:
            gain = (last.size / levels[-2].size) ** (_SMOOTH_ORDER / dimension)
            is_closing &= found.gap * gain < before.gap and not found.needs_balances
        return is_closing or (found.gap < LEAKING and is_spread(found.indicator))

    def _cost(self, levels: Sequence[Level], count: int) -> tuple[float, float]:
        """The operations and the bytes of a factorisation, as nested dissection has them grow."""
        last = next((each for each in reversed(levels) if each.structure is not None), None)
        if last is None or last.structure is None:
            return 0.0, 0.0
        powers = {1: (1.0, 1.0), 2: (1.5, 1.15), 3: (1.8, 1.2)}[len(self._context.extents)]
        if isinstance(self._context.settings.backend, Dense):
            powers = 3.0, 2.0
        gain = count / last.size
        flops, memory = last.structure.flops, _OVERHEAD * last.structure.bytes
        return flops * gain ** powers[0], memory * gain ** powers[1]

    def successor(self, levels: Sequence[Level], count: int) -> Planner:
        options, goal = self._context.settings.backend, self._goal
        is_forced = isinstance(options, Sparse) and options.solver == "cg"
        is_open = options is None or (isinstance(options, Sparse) and options.solver == "auto")
        if any(map(is_scale_free, self._given.values())):
            return self
        if len(self._context.extents) == 1 and not is_direct(self._context):
            return self._on_a_line(levels)
        last, has_tried = levels[-1], any(level.plan.extra_degrees for level in levels)
        may_raise = goal.is_promise and not (has_tried or is_forced or isinstance(options, Dense))
        may_raise = may_raise and goal.chooses_points and last.structure is not None
        may_raise = may_raise and not self._has_missed_data(last)
        if may_raise and (raised := raised_degree(self._context, goal, self, last)):
            return raised
        if is_forced:
            is_next = not goal.chooses_points and self._steps_to(levels, count) <= 1
            is_time = is_next or _can_tell(levels) or len(self._context.extents) == 1
            return self._by_iterations(levels, count) if is_time else self
        if is_open and _can_tell(levels) and self._suits_iterations(levels, count):
            return self._by_iterations(levels, count)
        return self

    def _by_iterations(self, levels: Sequence[Level], count: int) -> Planner:
        context, goal = self._context, self._goal
        start = count if goal.chooses_points else goal.points
        usual = [each for each in levels if each.structure and not each.plan.extra_degrees]
        # Against the noise of data, the kernels' sizes matter and must be learned.
        if not usual or context.formulation.has_data or len(context.extents) == 1:
            return MaternPlanner(context, goal, self._given, start)
        kernels: Kernels = stationary_kernels(last := usual[-1], count)
        if _would_leak(last):
            # Weights at its corners serve one field better than balances, but stall a system.
            if context.formulation.width == 1 and (corners := rough_corners(last)):
                kernels = with_spots(context, kernels, corners)
            else:
                balancing = Balancing(self._laws, focus_of(last), as_defects=True)
                context = context.but(balancing=balancing)
        pilot = KernelsAndGuess(kernels, levels[-1].guess)
        return MaternPlanner(context, goal, self._given, start, pilot)

    def _on_a_line(self, levels: Sequence[Level]) -> Planner:
        """There the direct solver soon meets rounding, so Matérn kernels find the last digits."""
        goal, found = self._goal, levels[-1].structure
        if found is None:
            return self
        is_easy = found.gap < _MILD_GAP
        if goal.chooses_points:
            assert goal.accuracy is not None
            is_easy = goal.accuracy < _ROUNDING_ON_A_LINE and found.change < _MILD_GAP
        return MaternPlanner(self._context, goal, self._given) if is_easy else self

    def _suits_iterations(self, levels: Sequence[Level], count: int) -> bool:
        """Their prior is stationary, so a rough solution turns to them only when it must."""
        last, fields = levels[-1], self._context.formulation.width
        if (found := last.structure) is None or not last.is_even:
            return False
        is_cheaper = count * fields * _CG_COST < self._cost(levels, count)[0]
        if fields == 1:
            is_cheaper = count > _FEWEST_FOR_CG
        is_large = not self._fits(levels, count)
        if self._goal.chooses_points:
            is_smooth = not found.needs_balances and self._stays_even(levels)
            return is_smooth and (is_large or is_cheaper)
        return is_large or (self._is_costly(levels, count) if _would_leak(last) else is_cheaper)


def _would_leak(level: Level) -> bool:
    found = level.structure
    return found is not None and found.needs_balances and found.gap >= _MILD_GAP


def _can_tell(levels: Sequence[Level]) -> bool:
    """Whether the levels show if the solution leaks, and where. On few points every one does."""
    return len(levels) > 1 and (not _would_leak(levels[-1]) or levels[-1].size > _ENOUGH_TO_TELL)
