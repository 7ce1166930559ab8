"""Balances that hold for the solution as it is evaluated, so that a reaction equals its load."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kfpde.backends.interface import BALANCE, LinearSystem, Step
from kfpde.discretize.balanced_collocation import BalancedCollocation
from kfpde.errors import ConvergenceError
from kfpde.nonlinear.context import SolveContext
from kfpde.problem.jets import Read
from kfpde.solution.fields import Fields
from kfpde.solution.fit import Fit

# Of what passes through the walls.
_CLOSE, _LEAST_PASSING = 2e-4, 1e-3
_MOST_CORRECTIONS = 8
# Of a correction's own size. The balances are among the last rows that conjugate gradients meet,
# and what they leave differs with the number of ranks.
_TOLERANCE = 3e-8


def with_reactions(
    context: SolveContext,
    collocation: BalancedCollocation,
    fit: Fit,
    mean: np.ndarray,
    parameters: Mapping[str, float],
    system: LinearSystem,
) -> Fit:
    """The balance rows' targets take up what they miss at the walls, on the last step's system.

    The fit's coefficients are z, about the `mean`.
    """
    if context.formulation.potentials:
        return fit

    ranks = fit.backend.ranks
    is_balance, starts = fit.rows.kind == BALANCE, np.cumsum([0, *collocation.counts[:-1]])
    balances, targets = fit.rows.jacobian[is_balance], np.zeros((len(is_balance), 1))

    def defects(change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = replace(fit, coefficients=fit.coefficients + change)
        fields = Fields(context.domain, context.shapes, [moved])
        z = collocation.widened(mean + moved.coefficients)

        def between(read: Read, X: np.ndarray) -> np.ndarray:
            assert not isinstance(read.derivative, str)
            return fields.values(read.field, read.derivative, X)

        found = [each.wall_defects(z, parameters, between) for each in collocation.balances]
        missed, passing = map(np.concatenate, zip(*found, strict=True))
        return ranks.sum(missed + balances @ change), passing

    change, whole = np.zeros(len(mean)), fit.coefficients[:, None]
    solved = Step(whole, whole, np.zeros((1, 1)))
    first, passing = defects(change)
    # A law whose flux through the walls is nothing but error is judged with the others.
    units = np.repeat(np.maximum(passing, _LEAST_PASSING * passing.max()), collocation.counts)
    missed, steps, effects = first, list[np.ndarray](), []
    while len(steps) < _MOST_CORRECTIONS:
        if not np.add.reduceat(np.abs(missed) / units, starts).max() > _CLOSE:
            break
        targets[is_balance, 0] = -missed / ranks.size  # The ranks' targets add up.
        try:
            steps.append(system.solve(targets, _TOLERANCE, solved).values[:, 0])
        except ConvergenceError:
            break
        # Each step changes what is missed in turn, so take the best mix of all so far.
        effects.append((defects(steps[-1])[0] - first) / units)
        shares = np.linalg.lstsq(np.transpose(effects), -first / units)[0]
        change, missed = shares @ steps, first + units * (shares @ effects)
    return replace(fit, coefficients=fit.coefficients + change)
