"""Levels under the scale-free prior, each of which learns from the one before."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kfpde.adapt.balanced_level import LEAKING, solve_balanced
from kfpde.adapt.goal import DEFAULT_ACCURACY, OVER_BUDGET, Goal, step_ratio
from kfpde.adapt.levels import Level, Plan, probes_for
from kfpde.adapt.refinement import GREEDY, WARY, is_spread, refined
from kfpde.backends.options import Dense, Sparse
from kfpde.geometry import Points
from kfpde.geometry.search import nearest
from kfpde.kernels.covariance import is_scale_free, with_degrees
from kfpde.learning.principal_part import is_boundary_value_problem, scale_free_kernels, thinness
from kfpde.nonlinear.backend_choice import check_capacity, is_direct
from kfpde.nonlinear.context import Kernels, SolveContext, count_of
from kfpde.nonlinear.default_kernels import default_kernels
from kfpde.problem.fluxes import balance_laws
from kfpde.solver.direct_costs import check_asked_solver, cost_of
from kfpde.solver.handover import MILD_GAP, by_iterations, can_tell, suits_iterations
from kfpde.solver.high_degree_plans import is_leaking, raised_degree, sharpened
from kfpde.solver.matern_plans import MaternPlanner
from kfpde.solver.mixed_degree_plans import mixed_degree, suits_mixed_degree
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
_MOST_DEFAULT_POINTS = 40_000
# Where conjugate gradients are asked for, direct levels go up to this share of the points to tell
# whether they need balances.
_NEARLY_ALL = 0.5
# Data that no point has met count as this many times the largest indicator.
_UNSEEN_WEIGHT = 100.0
# Gauss–Newton stops this far below a level's likely error, unless that level is the one asked for.
_BELOW_ERROR = 1e-3
# A mixed degree that is refused on one level may yet pay on a finer one.
_MIXED_TRIALS = 2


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
    """Levels are solved directly. Large even ones pass to conjugate gradients."""

    # A graded level has only twice the points, and may spend them on a feature not yet resolved.
    extra_patience = 2

    def __init__(self, context: SolveContext, goal: Goal, given: Kernels) -> None:
        self._context, self._goal, self._given = context, goal, given
        self._names_prior = any(map(is_scale_free, given.values()))
        options, may_pass = context.settings.backend, len(context.extents) > 1
        is_asked = isinstance(options, Sparse) and options.solver == "cg"
        self._must_iterate = is_asked and may_pass and not self._names_prior
        is_auto = options is None or (isinstance(options, Sparse) and options.solver == "auto")
        self._is_open = is_auto and not self._names_prior
        self._may_raise = goal.is_promise and goal.chooses_points
        self._may_raise &= not (self._must_iterate or isinstance(options, Dense))
        self._mixed_trials = _MIXED_TRIALS
        if not goal.chooses_points and goal.points and context.settings.backend is None:
            check_capacity(context, default_kernels(context), int(goal.cap))
        with context.monitor.phase("equations"):
            self._kernels: Kernels = scale_free_kernels(context, given)
            self._final_kernels = self._kernels
            if not goal.chooses_points:  # The levels on the way are too coarse for a high degree.
                self._kernels = with_degrees(self._kernels, 0)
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
        level = self._solved(plan, next((e for e in reversed(levels) if e.structure), None))
        is_last = plan.points is self._goal.points and not self._goal.chooses_points
        if not is_last or level.structure is None:
            return level
        if self._final_kernels == self._kernels:
            return sharpened(level) if self._is_open else level
        plan = plan._replace(guess=level.guess, roughness=level.structure.roughness)
        return self._solved(plan._replace(kernels=self._final_kernels), level)

    def _solved(self, plan: Plan, before: Level | None) -> Level:
        """A raised degree goes without the balances, unless the level before leaked."""
        laws, found = self._laws, before.structure if before else None
        if plan.kernels != self._kernels and found and not is_leaking(found):
            laws = []
        return solve_balanced(plan, laws, before)

    def finer(self, levels: Sequence[Level], count: int) -> Plan | str:
        last, goal = levels[-1], self._goal
        if not goal.chooses_points:
            return self._on_the_way(levels, count)
        is_even = self._stays_even(levels)
        if not is_even and count > 1.3 * _GRADED_GROWTH * last.size:
            count = int(_GRADED_GROWTH * last.size)
        while goal.is_default and (cost_of(levels, count).is_high or count > _MOST_DEFAULT_POINTS):
            if (count := int(0.9 * count)) < _LEAST_GROWTH * last.size:
                return OVER_BUDGET
        if not cost_of(levels, count).fits:
            return "More points would not fit in memory. Ask for less."
        # A mixed degree that has given way may have learned a leak.
        last = next(level for level in reversed(levels) if not level.mixture)
        return self._plan(count, last) if is_even else self._graded(last, count)

    def beyond(self, levels: Sequence[Level], count: int) -> Plan:
        last, found = levels[-1], levels[-1].structure
        assert found is not None
        if last.plan.kernels != self._kernels:
            return super().beyond(levels, count)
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
        check_asked_solver(levels, count)
        steps = self._steps_to(levels, count)
        between = int(last.size * (count / last.size) ** (1 / max(steps, 1)))
        if len(levels) == 1 and steps > 1:  # The second level may be the last of its kind.
            between = min(between, int(2.5 * last.size))
        if steps <= 1 and self._must_iterate:
            return self._plan(int(1.4 * _NEARLY_ALL * count), last)
        return self._plan(between if steps > 1 else asked, last)

    def _steps_to(self, levels: Sequence[Level], count: int) -> int:
        last = levels[-1]
        steps = round(math.log(count / last.size) / math.log(step_ratio(self._context) + 1))
        # The estimate needs a level that converged.
        return max(steps, 2 * (last.structure is None and count > 1.7 * last.size))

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

    def _stays_even(self, levels: Sequence[Level]) -> bool:
        """A lattice is the most accurate layout for a solution that is equally smooth all over."""
        last, found, dimension = levels[-1], levels[-1].structure, len(self._context.extents)
        if found is None or not last.is_even or self._has_missed_data(last):
            return found is None and last.is_even
        if last.size < _ROUGH_SHARE * _FIRST_POINTS[dimension]:
            return True
        # The gap closes at a high order only where nothing is singular.
        is_closing = 0 < found.gap < MILD_GAP
        if len(levels) > 1 and (before := levels[-2].structure) is not None:
            gain = (last.size / levels[-2].size) ** (_SMOOTH_ORDER / dimension)
            is_closing &= found.gap * gain < before.gap and not found.needs_balances
        return is_closing or (found.gap < LEAKING and is_spread(found.indicator))

    def successor(self, levels: Sequence[Level], count: int) -> Planner:
        last, goal = levels[-1], self._goal
        if self._names_prior:
            return self
        if len(self._context.extents) == 1 and not is_direct(self._context):
            return self._on_a_line(levels)
        if self._may_raise and (raised := self._raised(levels)):
            return raised
        if self._must_iterate:
            # A shape may hold far fewer points than were asked of it.
            is_next = not goal.chooses_points and count_of(last.plan.points) > _NEARLY_ALL * count
            is_due = is_next or can_tell(levels)
        else:
            is_due = self._is_open and can_tell(levels)
            is_due = is_due and suits_iterations(levels, count, goal, self._stays_even(levels))
        if is_due:
            return by_iterations(self._context, goal, self._given, self._laws, levels, count)
        return self

    def _raised(self, levels: Sequence[Level]) -> Planner | None:
        """A high degree all over, or else wherever the solution is smooth, if either pays."""
        last, goal = levels[-1], self._goal
        if last.structure is None or last.mixture or self._has_missed_data(last):
            return None
        is_untried = not any(level.plan.extra_degrees for level in levels)
        if is_untried and (raised := raised_degree(self._context, goal, self, last)):
            return raised
        if not self._mixed_trials or not suits_mixed_degree(goal, levels):
            return None
        mixed = mixed_degree(goal, self, self._plan(last.course.points(), last), last)
        self._mixed_trials = 0 if mixed else self._mixed_trials - 1
        return mixed

    def _on_a_line(self, levels: Sequence[Level]) -> Planner:
        """There the direct solver soon meets rounding, so Matérn kernels find the last digits."""
        goal, found = self._goal, levels[-1].structure
        if found is None:
            return self
        is_easy = found.gap < MILD_GAP
        if goal.chooses_points:
            assert goal.accuracy is not None
            is_easy = goal.accuracy < _ROUNDING_ON_A_LINE and found.change < MILD_GAP
        return MaternPlanner(self._context, goal, self._given) if is_easy else self
