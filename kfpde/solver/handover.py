"""When scale-free levels pass to conjugate gradients, and with what."""

from __future__ import annotations

from collections.abc import Sequence

from kfpde.adapt.goal import Goal
from kfpde.adapt.levels import Level
from kfpde.adapt.stationary import focus_of, rough_corners, stationary_kernels
from kfpde.discretize.balances import Balancing
from kfpde.learning.rounds import KernelsAndGuess
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.spots import with_spots
from kfpde.problem.fluxes import BalanceLaw
from kfpde.solver.direct_costs import cost_of
from kfpde.solver.matern_plans import MaternPlanner

# A gap below this shows that collocation alone would do, and so many points would have shown it.
MILD_GAP, _ENOUGH_TO_TELL = 5e-3, 3000
# Conjugate gradients are quicker for one field on more than so many points. A system takes many
# more iterations, and costs the second number of operations for each point and field.
_FEWEST_FOR_CG, _CG_COST = 7000, 1e7


def can_tell(levels: Sequence[Level]) -> bool:
    """Whether the levels show if the solution leaks, and where. On few points every one does."""
    return len(levels) > 1 and (not _would_leak(levels[-1]) or levels[-1].size > _ENOUGH_TO_TELL)


def _would_leak(level: Level) -> bool:
    """A system's gap may be mild only by the roughness that was learned, which does not pass on."""
    found, is_system = level.structure, level.plan.context.formulation.width > 1
    return found is not None and found.needs_balances and (is_system or found.gap >= MILD_GAP)


def suits_iterations(levels: Sequence[Level], count: int, goal: Goal, stays_even: bool) -> bool:
    """Their prior is stationary, so a rough solution turns to them only when it must."""
    last, cost = levels[-1], cost_of(levels, count)
    if (found := last.structure) is None or not last.is_even:
        return False
    fields = last.plan.context.formulation.width
    is_cheaper = count > _FEWEST_FOR_CG if fields == 1 else count * fields * _CG_COST < cost.flops
    if goal.chooses_points:
        return stays_even and not found.needs_balances and (is_cheaper or not cost.fits)
    return not cost.fits or (cost.is_high if _would_leak(last) else is_cheaper)


def by_iterations(
    context: SolveContext,
    goal: Goal,
    given: Kernels,
    laws: Sequence[BalanceLaw],
    levels: Sequence[Level],
    count: int,
) -> MaternPlanner:
    start = count if goal.chooses_points else goal.points
    usual = [each for each in levels if each.structure and not each.plan.extra_degrees]
    # Against the noise of data, the kernels' sizes matter and must be learned.
    if not usual or context.formulation.has_data:
        return MaternPlanner(context, goal, given, start)
    kernels: Kernels = stationary_kernels(last := usual[-1], count)
    # Weights at its corners serve one field better than balances, but stall a system.
    if context.formulation.width == 1 and (corners := rough_corners(last)):
        kernels = with_spots(context, kernels, corners)
    elif _would_leak(last):
        context = context.but(balancing=Balancing(laws, focus_of(last), as_defects=True))
    return MaternPlanner(context, goal, given, start, KernelsAndGuess(kernels, levels[-1].guess))
