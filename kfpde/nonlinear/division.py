"""Which solves are divided among the ranks, and each rank's share of their points."""

from __future__ import annotations

import numpy as np

from kfpde.geometry import Points
from kfpde.geometry.territory import Territory, box_number
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.rounding_floor import thinned
from kfpde.problem import Collocation

# The random points that a domain is cut by, for each rank.
_DRAWS = 10_000


def shared_collocation(
    context: SolveContext, request: int | Points, kernels: Kernels
) -> tuple[Collocation, int]:
    """At this rank's points, and how many of all ranks' were left out for the rounding floor.

    The conditions are settled and checked on the whole boundary, as one process would.
    """
    ranks, domain, scales = context.ranks, context.domain, context.scales(kernels)
    # A solve that may fail on too few points must fail on all ranks.
    with ranks.together():
        if isinstance(request, int) and not domain.size:
            territory = _territory(context, domain.sample_inside(_DRAWS * ranks.size), scales)
            offered = domain._sample_share(request, scales, context.settings.seed, territory)
            share = thinned(context, offered, kernels)
            left_out = territory.count(offered) - territory.count(share)
        else:
            offered = context.sample(request, kernels) if isinstance(request, int) else request
            points = thinned(context, offered, kernels)
            territory = _territory(context, points.coordinates, scales)
            share, left_out = territory.share_of(points), len(offered) - len(points)
        return context.formulation.collocate(share, within=territory.holds), left_out


def _territory(context: SolveContext, X: np.ndarray, scales: np.ndarray) -> Territory:
    low, high = box_number(X, scales, context.ranks.rank, context.ranks.size)
    return Territory(low, high, context.ranks.sum)
