"""What the first instant shows to be wrong with a problem."""

from __future__ import annotations

import numpy as np

from kfpde.errors import ProblemError
from kfpde.stepping.evolution import Evolution
from kfpde.stepping.pressure import Coupling, speeds_of
from kfpde.stepping.system import System

# The share of a field by which meeting the constraints may change its stated first values:
# without space, and with, where the points have an error of their own.
_NOTICEABLE = 1e-5, 1e-2


def refuse_roughening(evolution: Evolution, field: int) -> None:
    remedy = 'if the problem runs backwards from a last state, give that on="final"'
    if evolution.direction < 0:
        remedy = 'if the problem runs forwards, give its first state on="initial"'
    raise ProblemError(
        f"The equation of {evolution.names[field]} is a backward heat equation: its diffusion is "
        "negative, so it multiplies fine ripples without bound and has no stable solution. Check "
        f"the sign of its highest derivative; {remedy}; to infer a past state, give the later one "
        "as kf.Observations."
    )


def check_levels(evolution: Evolution) -> None:
    """A pressure has no memory, so a first value does not fix its level."""
    rules = *evolution.equations, *evolution.sides
    fixed = {evolution.field(read.field) for rule in rules for read in rule.reads if not read.order}
    for field in set(evolution.flows) - fixed - set(evolution.gauges):
        name, axes = evolution.names[field], ", ".join(evolution.domain.axes)
        raise ProblemError(
            f"After the first instant, {name} is fixed only up to a constant. A pressure needs no "
            f'first value: give kf.Dirichlet(0.0, on=kf.At([[{axes}]]), field="{name}") instead, '
            "which then holds at that place at all times."
        )


def check_constraints(
    system: System, given: np.ndarray, settled: np.ndarray, later: np.ndarray, coupling: Coupling
) -> None:
    """The stated first values must survive the constraints, but for a jump at the boundary.

    `later` is how much each field comes to vary.
    """
    evolution, shares = system.evolution, system.shares.copy()
    constraints = [
        rule.label
        for rule, j in evolution.rows
        if not any(evolution.split(read)[1] for read in rule.residual.reads[j])
    ]
    if not constraints:
        return
    if system.points is not None:
        is_beside = np.isin(system.index, system.copies.index).any(axis=1)
        shares[is_beside] = 0
    before, after = (
        each.reshape(system.shape)[: len(evolution.names)] for each in (given, settled)
    )
    sizes = evolution.shared(np.maximum(np.sqrt((before**2 + after**2) @ shares), later))
    changes = np.sqrt((after - before) ** 2 @ shares)
    is_broken = changes > _NOTICEABLE[evolution.dimension > 0] * sizes + 1e-10 * sizes.max()
    if evolution.flows:
        # A wall that starts to move sets the whole of a flow going at once.
        found = system.evaluate(given[:, None], 0 * given[:, None], system.known(np.zeros(1)))
        gaps = np.sqrt(found.residual.reshape(system.shape)[: len(sizes)] ** 2 @ shares)
        is_met = gaps <= _NOTICEABLE[1] * coupling.divergence * speeds_of(evolution, sizes)
        for pressure, flow in evolution.flows.items():
            is_broken[flow] &= ~is_met[pressure] | (not coupling.divergence[pressure])
    for field in np.intersect1d(
        np.flatnonzero(is_broken & evolution.is_controlled), evolution.stated
    ):
        name = evolution.names[field]
        remedy = "Give first values that meet it"
        if not evolution.time_orders[name]:
            remedy += f", or leave out that of {name}, which follows from the others"
        raise ProblemError(
            f"The initial state breaks a constraint, an equation without a time derivative in "
            f"{constraints[0]}: {name} would have to change by {changes[field]:.2g}. {remedy}."
        )
