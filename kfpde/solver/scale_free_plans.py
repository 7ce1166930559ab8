"""Levels under the scale-free prior, each of which learns from the one before."""

from __future__ import annotations

import math
from collections.abc import Sequence

from kfpde.adapt.balanced_level import solve_balanced
from kfpde.adapt.goal import OVER_BUDGET, Goal, step_ratio
from kfpde.adapt.levels import Level, Plan, probes_for
from kfpde.adapt.refinement import is_spread, refined
from kfpde.backends.options import Dense, Sparse
from kfpde.geometry import Points
from kfpde.kernels.covariance import is_scale_free
from kfpde.learning.principal_part import is_boundary_value_problem, scale_free_kernels
from kfpde.nonlinear.backend_choice import is_direct
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.problem.fluxes import balance_laws
from kfpde.runtime.capacity import available_bytes, check_fits
from kfpde.solver.matern_plans import MaternPlanner
from kfpde.solver.planner import Planner

# By dimension: the first level, and the fewest points that a level can have.
_FIRST_POINTS, _FEWEST_POINTS = {1: 60, 2: 400, 3: 500}, {1: 12, 2: 70, 3: 200}
_MOST_FIRST_POINTS, _PROBES = 10_000, 4000
# A gap above this is more than the quadrature of the balances would make.
_LEAKING = 0.1
# Graded levels grow by at most this, since each can only refine what the one before has seen.
_GRADED_GROWTH = 2.0
# The operations of the largest factorisation in a default solve, and its most points.
_BUDGET, _MOST_DEFAULT_POINTS = 1.5e12, 40_000
# What a solve by conjugate gradients costs for each point, in the factorisation's operations:
# for one field, and for each field of a system, which takes many more iterations.
_CG_COST, _CG_COST_IN_SYSTEMS = 4e5, 4e7
# The Gauss–Newton tolerance of the levels that only lead to the points asked for.
_COARSE_TOLERANCE = 1e-6


def suits_scale_free(context: SolveContext, goal: Goal, given: Kernels) -> bool:
    """Unless the user asks for what only Matérn kernels have: scales to learn, or a nugget."""
    fields, settings = context.formulation.fields, context.settings
    is_named = any(map(is_scale_free, given.values()))
    if any(fields[name].kernel is not None and not is_scale_free(given[name]) for name in given):
        return False
    has_nugget = isinstance(settings.backend, Dense) and settings.backend != Dense()
    if not is_named and (settings.learn is not None or has_nugget or context.store is not None):
        return False
    if not is_boundary_value_problem(context):
        return False
    most = min(goal.cap, context.domain.size or math.inf)
    return is_named or most >= 2.5 * _FEWEST_POINTS[len(context.extents)]


class ScaleFreePlanner(Planner):
    """Levels are solved directly. Where nothing leaks, large ones pass to conjugate gradients."""

    # A graded level has only twice the points, and may spend them on a feature not yet resolved.
    extra_patience = 2

    def __init__(self, context: SolveContext, goal: Goal, given: Kernels) -> None:
        formulation, self._context, self._goal, self._given = (
            context.formulation,
            context,
            goal,
            given,
        )
        with context.monitor.phase("equations"):
            self._kernels = scale_free_kernels(context, given)
            self._probes = probes_for(context, self._kernels, _PROBES)
            X = self._probes.X[:16]
            self._laws = balance_laws(formulation.rules, formulation.model.axes, X)

    def first(self) -> Plan:
        dimension, ratio = len(self._context.extents), step_ratio(self._context)
        most = min(self._goal.cap, self._context.domain.size or math.inf)
        count = max(min(_FIRST_POINTS[dimension], most / ratio**2), _FEWEST_POINTS[dimension])
        # Very few points can miss a condition. A real fault is left for more of them to name.
        while 4 * count < min(most, _MOST_FIRST_POINTS) and not self._meets_conditions(int(count)):
            count *= 4
        if not self._goal.chooses_points and self._goal.points and count > most / 2:
            return self._plan(self._goal.points, None)
        return self._plan(int(min(count, most)), None)

    def _meets_conditions(self, count: int) -> bool:
        selections = self._context.formulation.selections(
            self._context.sample(count, self._kernels)
        )
        return all(map(len, selections))

    def _plan(self, points: int | Points, last: Level | None) -> Plan:
        context = self._context
        if not self._goal.chooses_points and points is not self._goal.points:
            context = context.aside(
                tolerance=max(context.settings.tolerance or 0, _COARSE_TOLERANCE)
            )
        plan = Plan(context, points, self._kernels, self._probes)
        if last is None:
            return plan
        roughness = last.plan.roughness if last.structure is None else last.structure.roughness
        return plan._replace(guess=last.guess, roughness=roughness)

    def solve(self, plan: Plan, levels: Sequence[Level]) -> Level:
        solved = [level for level in levels if level.structure is not None]
        return solve_balanced(plan, self._laws, solved[-1] if solved else None)

    def finer(self, levels: Sequence[Level], count: int) -> Plan | str:
        last, goal, context = levels[-1], self._goal, self._context
        if not goal.chooses_points:
            assert goal.points is not None
            self._check_capacity(levels, count)
            steps = round(math.log(count / last.size) / math.log(step_ratio(context) + 1))
            between = int(last.size * (count / last.size) ** (1 / max(steps, 1)))
            return self._plan(between if steps > 1 else goal.points, last)
        is_even = self._stays_even(last)
        if not is_even and count > 1.3 * _GRADED_GROWTH * last.size:
            count = int(_GRADED_GROWTH * last.size)
        flops, memory = self._cost(levels, count)
        if goal.is_default and (flops > _BUDGET or count > _MOST_DEFAULT_POINTS):
            return OVER_BUDGET
        if memory > 0.7 * available_bytes():
            return "More points would not fit in memory. Ask for less."
        if is_even:
            return self._plan(count, last)
        X, found = last.course.points().coordinates, last.structure
        if found is None:
            return f"On more points the solve failed: {last.course.failure}"
        with context.monitor.phase("refinement"):
            where = context.domain, X, context.scales(self._kernels), found.spacing, found.indicator
            points = refined(*where, count, self._goal.cap, context.settings.seed)
        return self._plan(points, last)

    def _check_capacity(self, levels: Sequence[Level], count: int) -> None:
        """Before any time goes into the levels on the way."""
        options, needed = self._context.settings.backend, self._cost(levels, count)[1]
        if isinstance(options, Dense):
            remedy = 'Use fewer points, or backend="sparse".'
            check_fits(needed, f"A dense solve on {count:,} points", remedy)
        elif is_direct(self._context):
            remedy = "Use fewer points, or solver='auto'."
            check_fits(needed, f"A direct solve on {count:,} points", remedy)

    def _stays_even(self, last: Level) -> bool:
        """A lattice is the most accurate layout for a solution that is equally smooth all over."""
        found = last.structure
        is_smooth = found is None or (found.gap < _LEAKING and is_spread(found.indicator))
        return isinstance(last.plan.points, int) and is_smooth

    def _cost(self, levels: Sequence[Level], count: int) -> tuple[float, float]:
        """The operations and the bytes of a factorisation, as nested dissection has them grow."""
        last = next((each for each in reversed(levels) if each.structure is not None), None)
        if last is None or last.structure is None:
            return 0.0, 0.0
        powers = {1: (1.0, 1.0), 2: (1.5, 1.15), 3: (2.0, 1.4)}[len(self._context.extents)]
        if isinstance(self._context.settings.backend, Dense):
            powers = 3.0, 2.0
        gain = count / last.size
        return last.structure.flops * gain ** powers[0], last.structure.bytes * gain ** powers[1]

    def successor(self, levels: Sequence[Level], count: int) -> Planner:
        last, options, goal = levels[-1], self._context.settings.backend, self._goal
        is_forced = isinstance(options, Sparse) and options.solver == "cg"
        is_open = options is None or (isinstance(options, Sparse) and options.solver == "auto")
        if not (is_open or is_forced) or any(map(is_scale_free, self._given.values())):
            return self
        is_smooth = len(levels) > 1 and last.structure and not last.structure.needs_balances
        if goal.chooses_points:
            is_smooth = is_smooth and self._stays_even(last)
        fields = len(self._kernels)
        iterative = count * (_CG_COST if fields == 1 else fields * _CG_COST_IN_SYSTEMS)
        is_cheaper = len(self._context.extents) > 1 and iterative < self._cost(levels, count)[0]
        if is_forced or (is_smooth and is_cheaper):
            start = count if goal.chooses_points else goal.points
            return MaternPlanner(self._context, goal, self._given, start)
        return self
