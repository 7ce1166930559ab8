"""How well a solution balances its equations, over the whole domain and over patches of it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kfpde.discretize.balanced_collocation import BalancedCollocation, collocated_with_balances
from kfpde.discretize.balances import Balancing
from kfpde.errors import ProblemError
from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.problem.fluxes import balance_laws
from kfpde.solution.record import Balance

# Fluxes are less accurate than values, so an imbalance below this does no harm that matters.
SUSPECT_IMBALANCE = 0.015
_FEWEST_POINTS, _MOST_POINTS = 500, 1000


def balances_of(
    collocation: BalancedCollocation, z: np.ndarray, parameters: Mapping[str, float]
) -> tuple[Balance, ...]:
    found = []
    for each in collocation.balances:
        for law, shares in zip(each.laws, each.imbalances(z, parameters), strict=True):
            which = f", residual {law.number}" * (len(law.rule.residual.reads) > 1)
            found.append(Balance(law.rule.label + which, *shares))
    return tuple(found)


def measured_balances(context: SolveContext, stage: DiscreteSolution) -> tuple[Balance, ...]:
    """Those of a solve that had no balance rows, integrated on points of their own."""
    formulation, domain = context.formulation, context.domain
    if domain.size or not (laws := balance_laws(formulation)):
        return ()
    count = int(np.clip(stage.size, _FEWEST_POINTS, _MOST_POINTS))
    points, scales = context.sample(count, stage.kernels), context.scales(stage.kernels)
    try:
        collocation = collocated_with_balances(formulation, points, Balancing(laws), scales)
    except ProblemError:  # These points miss a condition.
        return ()
    assert isinstance(collocation, BalancedCollocation)
    parameters = collocation.plain.parameters_at(stage.parameters.estimates)
    return balances_of(collocation, stage.measured(collocation.plain), parameters)
