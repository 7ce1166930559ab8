"""What a solve aims at, and whether its levels have reached that."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfpde.geometry import Points
from kfpde.nonlinear.context import SolveContext, count_of

DEFAULT_ACCURACY = 1e-3
# The estimate can be this many times too small, so a promised accuracy is aimed beyond.
_MARGIN = 2.0
# A default solve warns if it misses its aim by more than the estimate's own uncertainty. One on
# given points warns above this error, which leaves the estimate as much room below 3%.
MISSED, UNRESOLVED = 3.0, 0.01
# The levels that may pass without halving the error. A sharp front gains nothing until resolved.
_PATIENCE, _PATIENCE_WHILE_UNRESOLVED = 2, 3
_BREAKDOWN = 10.0

AT_CAP = "More would pass the cap on points. Raise `points`, or ask for less."
OVER_BUDGET = "More would pass the budget of a default solve. Pass accuracy= to go on."


class Goal(NamedTuple):
    """With no `accuracy`, exactly these `points`. With one, at most these.

    A default solve has an accuracy too, but a budget of work in place of a promise.
    """

    points: int | Points | None
    accuracy: float | None
    is_default: bool = False

    @property
    def cap(self) -> float:
        return math.inf if self.points is None else count_of(self.points)

    @property
    def is_promise(self) -> bool:
        return self.accuracy is not None and not self.is_default

    @property
    def limit(self) -> float:
        """The error above which the solve must warn or raise."""
        if self.accuracy is None:
            return UNRESOLVED
        return self.accuracy * (MISSED if self.is_default else 1)

    @property
    def margin(self) -> float:
        return 1.0 if self.is_default else _MARGIN

    @property
    def chooses_points(self) -> bool:
        return self.accuracy is not None and not isinstance(self.points, Points)


def step_ratio(context: SolveContext) -> int:
    """A factor on the count of points that changes the error plainly."""
    return min(len(context.domain.axes), 3) + 1


def wanted_count(context: SolveContext, goal: Goal, count: int, error: float) -> int:
    """For the next level, if the error falls with the third power of the spacing."""
    assert goal.accuracy is not None
    factor = min(2 * goal.margin * error / goal.accuracy, 1e6) ** (len(context.extents) / 3)
    wanted = count * float(np.clip(factor, 2, step_ratio(context)))
    # A last step that is short would show too little of the error, so this one goes to the cap.
    return int(goal.cap if 1.5 * wanted > goal.cap else wanted)


def best_of(errors: Sequence[float]) -> int:
    """The level to return: the last, unless that has broken down.

    A somewhat larger estimate more often shows that the level before was worse than it seemed.
    """
    return max(k for k, error in enumerate(errors) if error <= _BREAKDOWN * min(errors))


def is_idle(context: SolveContext, errors: Sequence[float], extra_patience: int) -> bool:
    """Whether the last few levels have gained nothing."""
    idle, reference = 0, errors[0]
    for error in errors[1:]:
        idle, reference = (0, error) if error < reference / 2 else (idle + 1, reference)
    least = errors[best_of(errors)]
    is_unresolved = UNRESOLVED < least < math.inf and not context.formulation.has_data
    return idle >= (_PATIENCE_WHILE_UNRESOLVED if is_unresolved else _PATIENCE) + extra_patience
