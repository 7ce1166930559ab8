"""What the loop over levels asks of a prior."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from kfpde.adapt.levels import Level, Plan

# A step to the cap may be so short that it shows only the scatter between two sets of points.
_TOO_CLOSE = 0.85


class Planner(ABC):
    """`extra_patience` is how many more levels than usual may pass without a gain."""

    extra_patience = 0

    @abstractmethod
    def first(self) -> Plan: ...

    @abstractmethod
    def solve(self, plan: Plan, levels: Sequence[Level]) -> Level:
        """Gauss–Newton on the plan. `levels` are those that came before."""

    @abstractmethod
    def finer(self, levels: Sequence[Level], count: int) -> Plan | str:
        """The next plan on the way to so many points, or why there can be none."""

    def beyond(self, levels: Sequence[Level], count: int) -> Plan:
        """A plan on so many points, whatever the goal allows, to check the last level by."""
        return levels[-1].plan._replace(points=count, guess=levels[-1].guess)

    def caution(self, levels: Sequence[Level]) -> float:
        """A further factor by which the last level's estimate must beat the goal."""
        return 1.0

    def revised(self, level: Level) -> Plan | None:
        """The same level under a prior that suits its solution better, if there is one."""
        return None

    def comparable(self, levels: Sequence[Level]) -> list[Level]:
        """The levels that the last one's error is estimated from, with that one last."""
        coarser, last = [level for level in levels[:-1] if not level.course.failure], levels[-1]
        if len(coarser) > 1 and coarser[-1].size > _TOO_CLOSE * last.size:
            coarser.pop()
        return [*coarser, last]

    def successor(self, levels: Sequence[Level], count: int) -> Planner:
        """Who plans the level of so many points."""
        return self
