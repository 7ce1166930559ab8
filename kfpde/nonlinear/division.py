"""Which solves are divided among the ranks, and each rank's share of their points."""

from __future__ import annotations

import itertools

import numpy as np

from kfpde.discretize.divided_balances import divided_with_balances
from kfpde.geometry import Points
from kfpde.geometry.lattice import Spacing
from kfpde.geometry.territory import Share, Territory, territory_of
from kfpde.kernels.distortion import warped
from kfpde.nonlinear.backend_choice import is_divided
from kfpde.nonlinear.context import Kernels, SolveContext, count_of
from kfpde.nonlinear.rounding_floor import thinned
from kfpde.problem import Collocation

# The random points that a domain is cut by: for each rank, and at most this share of many points.
_DRAWS, _DRAWN_SHARE = 10_000, 0.1


def shared_collocation(
    context: SolveContext, request: int | Points, kernels: Kernels
) -> tuple[Collocation, int]:
    """At this rank's points, and how many of all ranks' were left out for the rounding floor.

    The conditions are settled and checked on the whole boundary, as one process would.
    """
    formulation, balancing = context.formulation, context.balancing
    # A solve that may fail on too few points must fail on all ranks.
    with context.ranks.together():
        offered, territory = _share(context, request, kernels)
        share = thinned(context, offered, kernels, ranks=context.ranks)
        left_out = territory.count(offered) - territory.count(share)
        if balancing.laws:
            with context.monitor.phase("balances"):
                scales = context.scales(kernels)
                own = divided_with_balances(formulation, share, territory, balancing, scales)
        else:
            own = formulation.collocate(share, within=territory.holds)
        for layout in own.layouts.values():
            asked = itertools.chain(*context.ranks.gather(layout.asked))
            layout.asked = list(dict.fromkeys(asked))
        return own, left_out


def graded_sample(
    context: SolveContext, kernels: Kernels, spacing: Spacing, scales: np.ndarray, count: int
) -> Points:
    """About `count` points at this spacing. If ranks are to divide them, each places its own."""
    domain, seed, draws = context.domain, context.settings.seed, _draw_count(context, count)
    if count <= draws or not is_divided(context, kernels, count):
        return domain.sample_graded(spacing, scales, seed)
    widening = (count / draws) ** (1 / len(scales))
    sketch = domain.sample_graded(lambda X: widening * spacing(X), scales, seed)
    territory = territory_of(sketch.coordinates, scales, context.ranks)
    return domain._graded_share(spacing, scales, seed, territory)


def _draw_count(context: SolveContext, count: int) -> int:
    return int(np.clip(_DRAWN_SHARE * count, 2 * _DRAWS, context.ranks.size * _DRAWS))


def _share(
    context: SolveContext, request: int | Points, kernels: Kernels
) -> tuple[Points, Territory]:
    """This rank's territory, and its points with those of the whole boundary."""
    if isinstance(request, Share):
        return request, request.territory
    ranks, domain, scales = context.ranks, context.domain, context.scales(kernels)
    draws, warps = _draw_count(context, count_of(request)), next(iter(kernels.values())).warps
    if isinstance(request, int) and not domain.size:
        even = territory_of(domain.sample_inside(draws), scales, ranks)
        share = domain._sample_share(request, scales, context.settings.seed, even)
        X, box = (warped(each, warps, back=True) for each in (share.coordinates, even.box))
        return Points(share.axes, X, share.contacts, share.parts), even._replace(box=box)
    points = context.sample(request, kernels) if isinstance(request, int) else request
    drawn = np.random.default_rng(0).integers(len(points), size=draws)
    territory = territory_of(points.coordinates[drawn], scales, ranks)
    return territory.share_of(points), territory
