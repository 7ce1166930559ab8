"""Balances that hold for the solution as it is evaluated, so that a reaction equals its load."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kfpde.backends.direct import DirectSystem
from kfpde.backends.interface import BALANCE
from kfpde.discretize.balanced_collocation import BalancedCollocation
from kfpde.errors import ConvergenceError
from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.discrete_solution import DiscreteSolution, prior_mean
from kfpde.problem.jets import Read
from kfpde.solution.fields import Fields

# Of what passes through the walls.
_CLOSE, _LEAST_PASSING = 2e-4, 1e-3
_MOST_CORRECTIONS = 8


def with_reactions(
    context: SolveContext,
    stage: DiscreteSolution,
    collocation: BalancedCollocation,
    system: DirectSystem,
) -> DiscreteSolution:
    """The balance rows' targets take up what they miss at the walls, on the same factorisation."""
    if context.formulation.potentials:
        return stage
    is_balance, mean = stage.fit.rows.kind == BALANCE, prior_mean(collocation.plain, stage.kernels)
    parameters = collocation.plain.parameters_at(stage.parameters.estimates)

    def defects(stage: DiscreteSolution) -> tuple[np.ndarray, np.ndarray]:
        fields, z = Fields(context.domain, context.shapes, [stage.fit]), mean + stage.values

        def between(read: Read, X: np.ndarray) -> np.ndarray:
            assert not isinstance(read.derivative, str)
            return fields.values(read.field, read.derivative, X)

        found = [each.wall_defects(z, parameters, between) for each in collocation.balances]
        missed, passing = map(np.concatenate, zip(*found, strict=True))
        return missed, passing

    starts, targets = np.cumsum([0, *collocation.counts[:-1]]), np.zeros((len(is_balance), 1))
    best, trial, least = stage, stage, np.inf
    for _ in range(_MOST_CORRECTIONS):
        missed, passing = defects(trial)
        # A law whose flux through the walls is nothing but error is judged with the others.
        passing = np.maximum(passing, _LEAST_PASSING * passing.max())
        left = np.max(np.add.reduceat(np.abs(missed + targets[is_balance, 0]), starts) / passing)
        if not left < least:
            break
        best, least = trial, left
        if left < _CLOSE:
            break
        targets[is_balance, 0] = -missed
        try:
            values = system.solve(stage.targets[:, None] + targets, 0.0).values[:, 0]
        except ConvergenceError:
            break
        trial = replace(stage, fit=replace(stage.fit, coefficients=values), values=values)
    return best
