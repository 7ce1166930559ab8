"""How far observations really are from the equations, whatever noise they state."""

from __future__ import annotations

import dataclasses

import numpy as np

from kfpde.backends.interface import Unmonitored
from kfpde.learning.rounds import learn
from kfpde.nonlinear.cascade import as_pilot, coarse_collocation, coarsest_count
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.discrete_solution import solve_stage
from kfpde.nonlinear.gauss_newton import rms
from kfpde.nonlinear.misfit import spread_of
from kfpde.problem import Observations

# In shares of the values' spread: the first noise tried, and a stated one that bends no solution.
_GENEROUS, _HARMLESS = 0.3, 0.15
_ROUNDS, _MOST_VALUES = 8, 4000
# The noise has settled once a round changes it by less than this factor.
_SETTLED = 1.15


def with_likely_noise(context: SolveContext, given: Kernels) -> SolveContext | None:
    """With the slack that the observations need beside their noise. None if they need none.

    Under too small a noise the learned kernels turn rough enough to fit anything. So the search
    starts from a large one, and comes down until the misfit agrees with it.
    """
    data = {r.number: r.observations for r in context.formulation.rules if r.observations}
    stated = {number: _stated_noise(each) for number, each in data.items()}
    spreads = {number: spread_of(each) for number, each in data.items()}
    noises = {k: _GENEROUS * spreads[k] for k in data if stated[k] < _HARMLESS * spreads[k]}
    for _ in range(_ROUNDS):
        if not noises:
            break
        slacks = {k: np.sqrt(noise**2 - stated[k] ** 2) for k, noise in noises.items()}
        trial = _with_slacks(context, slacks)
        if (factors := _surprises(trial.aside().but(store=None), given, list(noises))) is None:
            break
        if all(1 / _SETTLED < factor < _SETTLED for factor in factors.values()):
            return trial
        noises = {k: noises[k] * f for k, f in factors.items() if noises[k] * f > 1.5 * stated[k]}
    return None


def _stated_noise(data: Observations) -> float:
    return rms(data.noise if data.noise.ndim == 1 else np.sqrt(data.noise.diagonal()))


def _with_slacks(context: SolveContext, slacks: dict[int, float]) -> SolveContext:
    rules = tuple(
        dataclasses.replace(rule, slack=slacks[rule.number]) if rule.number in slacks else rule
        for rule in context.formulation.rules
    )
    return context.but(formulation=dataclasses.replace(context.formulation, rules=rules), notes={})


def _surprises(
    context: SolveContext, given: Kernels, numbers: list[int]
) -> dict[int, float] | None:
    """The factor by which each of these conditions' noise looks too small, on coarse points.

    It is the misfit over what is expected of it, once the fit has taken its share (MacKay).
    """
    count = coarsest_count(context)
    kernels, guess = learn(context, given, count)
    if (collocation := coarse_collocation(context, count, kernels)) is None:
        return None
    stage = solve_stage(as_pilot(context), collocation, kernels, guess)
    rows = np.flatnonzero(np.isin(collocation.condition, numbers))
    if stage.failure or len(rows) > _MOST_VALUES:
        return None
    columns = np.zeros((len(stage.targets), 1 + len(rows)))
    columns[:, 0], columns[rows, 1 + np.arange(len(rows))] = stage.targets, 1
    system = stage.fit.backend.linearize(stage.fit.rows, Unmonitored())
    energy = system.solve(columns, 1e-8).energy
    found, expected = energy[0, 1:] ** 2, energy.diagonal()[1:]
    owns = {number: collocation.condition[rows] == number for number in numbers}
    return {k: float(np.sqrt(found[own].sum() / expected[own].sum())) for k, own in owns.items()}
