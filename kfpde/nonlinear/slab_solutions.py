"""The solves that together cover the domain: one, or one for each slab of time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kfpde.geometry import Contacts, Points
from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.problem.initial_value import initial_part
from kfpde.solution.fields import Fields

# The e-folds that a disturbance may grow by within a slab.
FOLDS_PER_SLAB = 1.5


class SlabSolutions(NamedTuple):
    """A solve for each slab, as far as the first that failed, and the instants between them."""

    stages: list[DiscreteSolution]
    handovers: list[float]

    @property
    def failure(self) -> str | None:
        return self.stages[-1].failure

    @property
    def size(self) -> int:
        """The number of all points, on all ranks."""
        return sum(stage.size for stage in self.stages)

    def fields(self, context: SolveContext) -> Fields:
        domain = context.domain
        if self.failure and len(self.stages) <= len(self.handovers):
            span = domain.bounds[0, -1], self.stages[-1].span[1]
            domain = context.formulation.continued(span, None).domain
        fits = [stage.fit for stage in self.stages]
        return Fields(domain, context.shapes, fits, self.handovers[: len(fits) - 1])

    def points(self) -> Points:
        """All that this rank used."""
        first, *later = (stage.points for stage in self.stages)
        return _without_seams(first.joined(*later)) if later else first


def is_initial(points: Points) -> np.ndarray:
    return np.isin(points.contacts.piece, points.parts[initial_part(points.parts)])


def _without_seams(points: Points) -> Points:
    """Where slabs meet is no boundary of the whole."""
    times = points.coordinates[points.contacts.index, -1]
    keep = ~is_initial(points) | (times == times.min())
    if len(points.axes) == 1:
        keep = (times == times.min()) | (times == times.max())
    contacts = Contacts(*(each[keep] for each in points.contacts))
    return Points(points.axes, points.coordinates, contacts, points.parts)


def slabs_for_growth(context: SolveContext) -> int:
    """How many slabs keep the growth within each one harmless."""
    return math.ceil(context.growth * context.extents[-1] / FOLDS_PER_SLAB)
