"""Long times, slab by slab. The iterations of one solve would grow with its layers of points."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from kfpde.geometry import Contacts, Points
from kfpde.solution.fields import Fields
from kfpde.solver.cache import Cache
from kfpde.solver.cascade import solve_from_coarse
from kfpde.solver.choices import is_dense
from kfpde.solver.learning import Pilot
from kfpde.solver.run import Run
from kfpde.solver.stage import Stage

# The layers of points in a slab, and how many of them lie beyond its handover: a slab is least
# accurate at its last instant, which nothing follows.
_LAYERS, _OVERLAP = 64, 4


class Course(NamedTuple):
    """A solve for each slab, as far as the first that failed, and the instants between them."""

    stages: list[Stage]
    handovers: list[float]

    @property
    def failure(self) -> str | None:
        return self.stages[-1].failure

    def fields(self, run: Run) -> Fields:
        domain = run.domain
        if self.failure and len(self.stages) <= len(self.handovers):
            span = domain.bounds[0, -1], self.stages[-1].points.coordinates[:, -1].max()
            domain = run.formulation.continued(span, None).domain
        fits = [stage.fit for stage in self.stages]
        return Fields(domain, run.shapes, fits, self.handovers[: len(fits) - 1])

    def points(self) -> Points:
        """All that were used. A later slab's first instant is no boundary of the whole."""
        first, *later = (stage.points for stage in self.stages)
        return first.joined(*map(_without_initial, later)) if later else first


def _without_initial(points: Points) -> Points:
    keep = ~np.isin(points.contacts.piece, points.parts["initial"])
    contacts = Contacts(*(each[keep] for each in points.contacts))
    return Points(points.axes, points.coordinates, contacts, points.parts)


def _spans(run: Run, request: int | Points, pilot: Pilot) -> np.ndarray:
    """The first and last instant of each slab. All are equally long, so they can share a factor."""
    count = request if isinstance(request, int) else len(request)
    whole = run.domain.bounds[None, :, -1]
    if not run.formulation.can_march or is_dense(run.aside(backend=None), pilot.kernels, count):
        return whole
    if isinstance(request, Points) and (
        is_dense(run, pilot.kernels, count) or not len(request.on("initial"))
    ):
        return whole
    cells = run.extents / run.scales(pilot.kernels)
    layers = cells[-1] * (count / (run.domain.fill * cells.prod())) ** (1 / len(cells))
    layers = min(layers, count / 4 ** (len(cells) - 1))
    if isinstance(request, Points):
        layers = min(layers, count / len(request.on("initial")) * 2)
    if layers < 1.5 * _LAYERS:
        return whole
    slabs = math.ceil(layers / _LAYERS)
    (start, end), overlap = whole[0], _OVERLAP / _LAYERS
    length = (end - start) / (slabs - (slabs - 1) * overlap)
    starts = np.linspace(start, end - length, slabs)
    return np.column_stack([starts, np.append(starts[:-1] + length, end)])


def _share(points: Points, span: np.ndarray, is_first: bool) -> Points:
    """The user's points in the slab, and a copy of their first instant's at its own."""
    times = points.coordinates[:, -1]
    initial = np.zeros(len(points), bool)
    initial[points.contacts.index[np.isin(points.contacts.piece, points.parts["initial"])]] = True
    if is_first:
        return points.select(times <= span[1])
    gap = 0.3 * (span[1] - span[0]) / _LAYERS
    first = points.select(initial)
    moved = np.column_stack([first.coordinates[:, :-1], np.full(len(first), span[0])])
    first = Points(first.axes, moved, first.contacts, first.parts)
    return first.joined(points.select((times > span[0] + gap) & (times <= span[1])))


def solve_course(run: Run, request: int | Points, pilot: Pilot) -> Course:
    spans = _spans(run, request, pilot)
    if len(spans) == 1:
        return Course([solve_from_coarse(run, request, pilot.kernels, pilot.guess)], [])
    stages: list[Stage] = []
    state, cache, space = None, run.cache or Cache(), len(run.domain.axes) - 1
    for number, span in enumerate(spans):
        slab = run.but(formulation=run.formulation.continued(span, state), cache=cache)
        run.monitor.update(f"time slab {number + 1} of {len(spans)}")
        share = (
            request // len(spans) if isinstance(request, int) else _share(request, span, not number)
        )
        # A linear problem needs no guess, and the last slab shows whether this is one.
        guess = stages[-1] if stages and stages[-1].is_linear else pilot.guess
        stages.append(solve_from_coarse(slab, share, pilot.kernels, guess))
        if stages[-1].failure:
            break
        fields = Fields(slab.domain, run.shapes, [stages[-1].fit])
        state = {
            name: [
                functools.partial(fields.values, name, (0,) * space + (k,)) for k in range(order)
            ]
            for name, order in run.formulation.time_orders.items()
        }
    return Course(stages, spans[1:, 0].tolist())
