"""A level's error: forecast from coarser levels, and measured against finer ones if it is small.

The distance from a coarser level measures that coarser one, and leaves the order of convergence to
be guessed. That will do to steer by, and to clear a solve that is far better than it need be.
"""

from __future__ import annotations

from kfpde.adapt.estimate import Estimate, estimate_error, from_finer, stagnant_residual
from kfpde.adapt.goal import UNRESOLVED, Goal
from kfpde.adapt.levels import Level
from kfpde.backends.options import Dense
from kfpde.errors import Error
from kfpde.learning.principal_part import is_boundary_value_problem
from kfpde.nonlinear.backend_choice import is_dense
from kfpde.runtime.progress import Progress
from kfpde.solver.planner import Planner
from kfpde.solver.witness import Summons, corroborated

# Enough for the finer solve's own error to be the smaller part of the distance.
_GROWTH = 1.8
# A level is small up to so many points times fields, and so many operations in a factorisation.
_SMALL, _SMALL_IF_DENSE, _FEW_FLOPS = 10_000, 2500, 1e11
# Beyond this distance the finer solve may resolve as little, so more follow while they are cheap.
_FAR, _CHEAP, _CHEAP_IN_A_SOLID = 0.1, 2000, 1000
# A forecast is seldom this many times too low, and an error seldom falls at a higher order.
_CLEAR, _HIGHEST_ORDER = 5.0, 6.0
# Up to this size a finer solve costs less than tracing the problem.
_TINY = 500
# A finer solve starts near its solution. If it needs more steps than this, it has left the level's.
_STEPS = 15


class LevelError:
    """That of the last of the `levels`. `before` are those of the others."""

    def __init__(
        self,
        planner: Planner,
        levels: list[Level],
        before: list[LevelError],
        ask: Summons,
    ) -> None:
        self._planner, self._levels, self._before, self._ask = planner, levels, before, ask
        self._forecast: Estimate | None = None
        self._estimate: Estimate | None = None

    def forecast(self) -> Estimate:
        """From the coarser levels, or from a witness if they leak."""
        self._forecast = self._forecast or self._against(None)
        return self._forecast

    def estimate(self) -> Estimate:
        if self._estimate is None:
            finer = self._finer() if self._is_open() and self._gains() else None
            self._estimate = self.forecast() if finer is None else self._against(finer)
        return self._estimate

    def is_in_doubt(self, goal: Goal) -> bool:
        """Whether the estimate might overturn a forecast that meets the goal."""
        assert goal.accuracy is not None
        level = self._levels[-1]
        if _size(level) <= _TINY or _CLEAR * self.forecast().relative > goal.limit:
            return True
        if level.is_even or not self._before:
            return False
        # Graded levels do not improve steadily, and two of them may agree by chance.
        growth = (level.size / self._levels[-2].size) ** (1 / len(level.plan.context.extents))
        return self._before[-1].so_far.relative > goal.accuracy * growth**_HIGHEST_ORDER

    def is_known(self) -> bool:
        """Whether the estimate needs no further solve."""
        if self._estimate is not None or self._forecast is None:
            return self._estimate is not None
        return not self._is_open()

    def _is_open(self) -> bool:
        return not self.forecast().is_measured and _is_small(self._levels[-1])

    @property
    def so_far(self) -> Estimate:
        """The best that needs no finer solve."""
        return self._estimate or self.forecast()

    def _against(self, finer: Level | None) -> Estimate:
        level, known = self._levels[-1], None
        pairs = zip(self._levels, self._before, strict=False)
        if level.structure is None and (balanced := [pair for pair in pairs if pair[0].structure]):
            known = balanced[-1][0], balanced[-1][1].forecast().relative
        estimate = estimate_error(self._planner.comparable(self._levels), finer)
        return corroborated(estimate, level, known, self._ask)

    def _gains(self) -> bool:
        """Whether more points bring the truth nearer. In a steady problem they do in the end."""
        if is_boundary_value_problem(self._levels[-1].plan.context):
            return True
        return not stagnant_residual(self._planner.comparable(self._levels))

    def _finer(self) -> Level | None:
        """The finest of the solves beyond the level, if any converged."""
        level, finer = self._levels[-1], list[Level]()
        cheap = _CHEAP if len(level.plan.context.extents) < 3 else _CHEAP_IN_A_SOLID
        while (following := self._following([*self._levels, *finer])) is not None:
            finer.append(following)
            if _size(following) > cheap or self._have_settled(finer):
                break
        return finer[-1] if finer else None

    def _have_settled(self, finer: list[Level]) -> bool:
        """Whether the last of them is near enough to the truth to measure the level by."""
        apart = from_finer(self._levels[-1], finer[-1]).relative
        if len(finer) == 1:
            # Where the coarser levels are far off, two that agree may do so by chance.
            bar = UNRESOLVED if _size(finer[0]) <= _TINY else _FAR
            return apart < _FAR and (apart > UNRESOLVED or self.forecast().relative < bar)
        moved = from_finer(finer[-2], finer[-1]).relative
        return moved < max(min(apart, 1) / 3, apart * (apart < _FAR), UNRESOLVED / 3)

    def _following(self, levels: list[Level]) -> Level | None:
        context = self._levels[-1].plan.context
        context = context.aside(max_steps=_STEPS).but(monitor=Progress(False), store=None)
        if self._levels[-1].structure is not None and isinstance(context.settings.backend, Dense):
            context = context.aside(backend=None)  # The same prior, at a fraction of the cost.
        try:
            plan = self._planner.beyond(levels, int(_GROWTH * levels[-1].size))
            level = self._planner.solve(plan._replace(context=context), levels)
        except Error:
            return None
        # The rounding floor may allow no more points.
        return None if level.course.failure or level.size < 1.3 * levels[-1].size else level


def _size(level: Level) -> int:
    return level.size * level.plan.context.formulation.width


def _is_small(level: Level) -> bool:
    """Whether a finer solve is possible, and takes seconds at most. A cache asks for speed."""
    context = level.plan.context
    if level.course.failure or context.formulation.has_data or context.domain.size:
        return False
    if level.structure is not None:
        return _size(level) <= _SMALL and level.structure.flops <= _FEW_FLOPS
    dense = is_dense(context, level.plan.kernels, _GROWTH * level.size)
    return context.store is None and _size(level) <= (_SMALL_IF_DENSE if dense else _SMALL)
