"""Long times, slab by slab.

The iterations of one solve would grow with its layers of points, and it would suppress any mode
that grows by a large factor.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from kfpde.geometry import Points
from kfpde.learning.rounds import KernelsAndGuess
from kfpde.nonlinear.backend_choice import is_dense
from kfpde.nonlinear.cache import Store
from kfpde.nonlinear.cascade import solve_from_coarse
from kfpde.nonlinear.context import Kernels, SolveContext, count_of
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.nonlinear.slab_solutions import SlabSolutions, is_initial, slabs_for_growth
from kfpde.problem.initial_value import initial_part
from kfpde.solution.fields import Fields

# The layers of points in a slab, and how many of them lie beyond its handover: a slab is least
# accurate at its last instant, which nothing follows.
_LAYERS, _OVERLAP = 64, 4
# Growth may shorten a slab to this many layers of given points, or this many points of a count
# along each axis.
_FEWEST_LAYERS, _FEWEST_ACROSS = 5, 7


def _layers(context: SolveContext, request: int | Points, kernels: Kernels) -> float:
    """About how many instants the points span."""
    count, cells = count_of(request), context.extents / context.scales(kernels)
    layers = cells[-1] * (count / (context.domain.fill * cells.prod())) ** (1 / len(cells))
    layers = min(layers, count / 4 ** (len(cells) - 1))
    if isinstance(request, Points):
        layers = min(layers, count / len(request.on(initial_part(request.parts))) * 2)
    return layers


def _slab_count(context: SolveContext, request: int | Points, kernels: Kernels) -> int:
    is_given, count = isinstance(request, Points), count_of(request)
    if not context.formulation.can_march:
        return 1
    if isinstance(request, Points) and not len(request.on(initial_part(request.parts))):
        return 1
    layers = _layers(context, request, kernels)
    is_small = is_dense(context.aside(backend=None), kernels, count)
    is_direct = is_small or (is_given and is_dense(context, kernels, count))
    is_long = len(context.extents) > 1 and layers >= 1.5 * _LAYERS
    for_iterations = math.ceil(layers / _LAYERS) if is_long and not is_direct else 1
    room = layers / _FEWEST_LAYERS if is_given else count / _FEWEST_ACROSS ** len(context.extents)
    return max(for_iterations, min(slabs_for_growth(context), int(room)))


def _spans(context: SolveContext, slabs: int, layers: float) -> np.ndarray:
    """The first and last instant of each slab. All are equally long, so they can share a factor."""
    start, end = context.domain.bounds[:, -1]
    overlap = np.clip(slabs / layers, _OVERLAP / _LAYERS, 1 / _FEWEST_LAYERS)
    length = (end - start) / (slabs - (slabs - 1) * overlap)
    starts = np.linspace(start, end - length, slabs)
    return np.column_stack([starts, np.append(starts[:-1] + length, end)])


def _points_within(points: Points, span: np.ndarray, spacing: float) -> Points:
    """The user's points in the slab, and a copy of their first instant's at its own."""
    times = points.coordinates[:, -1]
    if span[0] <= times.min():
        return points.select(times <= span[1])
    initial = np.zeros(len(points), bool)
    initial[points.contacts.index[is_initial(points)]] = True
    first = points.select(initial)
    moved = np.column_stack([first.coordinates[:, :-1], np.full(len(first), span[0])])
    first = Points(first.axes, moved, first.contacts, first.parts)
    return first.joined(points.select((times > span[0] + 0.3 * spacing) & (times <= span[1])))


def _state(
    slab: SolveContext, stage: DiscreteSolution
) -> dict[str, list[Callable[[np.ndarray], np.ndarray]]]:
    """Each field and the time derivatives of it that the next slab starts from."""
    fields, in_space = Fields(slab.domain, slab.shapes, [stage.fit]), (0,) * (len(slab.extents) - 1)
    return {
        name: [functools.partial(fields.values, name, (*in_space, k)) for k in range(order)]
        for name, order in slab.formulation.time_orders.items()
    }


def solve_course(
    context: SolveContext, request: int | Points, pilot: KernelsAndGuess
) -> SlabSolutions:
    if (slabs := _slab_count(context, request, pilot.kernels)) == 1:
        return SlabSolutions([solve_from_coarse(context, request, pilot.kernels, pilot.guess)], [])
    layers = _layers(context, request, pilot.kernels)
    spans, spacing = _spans(context, slabs, layers), context.extents[-1] / layers
    stages: list[DiscreteSolution] = []
    state, guess, store = None, pilot.guess, context.store or Store()
    for number, span in enumerate(spans):
        slab = context.but(formulation=context.formulation.continued(span, state), store=store)
        context.monitor.update(f"time slab {number + 1} of {slabs}")
        share = (
            request // slabs if isinstance(request, int) else _points_within(request, span, spacing)
        )
        stages.append(stage := solve_from_coarse(slab, share, pilot.kernels, guess))
        if stage.failure:
            break
        state = _state(slab, stage)
        # A linear stage tells the next that it needs no guess. Growth has no coarse solve of the
        # whole to offer, but its slabs are short enough for one to predict the next.
        guess = stage if stage.is_linear or context.growth else pilot.guess
    return SlabSolutions(stages, spans[1:, 0].tolist())
