"""How far two marches are apart, over space and time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kfpde.problem.rules import Rule
from kfpde.solution.trajectory import Trajectory
from kfpde.stepping.evolution import Evolution
from kfpde.stepping.first_state import typical_reads
from kfpde.stepping.transfer import interpolation

# So many instants are evenly spaced, and as many again follow the steps.
_INSTANTS, _INSTANTS_WITHOUT_SPACE = 20, 500
_PLACES = 400


def differences(
    fine: Trajectory, coarse: Trajectory, weights: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Each field's RMS difference, at the finer march's points and over the time of both.

    `weights` tells how much given instants count, by field.
    """
    first, end = fine.segments[0], min(fine.ends[-1], coarse.ends[-1])
    count = _INSTANTS if first.nodes.X.shape[1] else _INSTANTS_WITHOUT_SPACE
    clocks = fine.clocks
    by_steps = np.interp(np.linspace(0, len(clocks) - 1, count), np.arange(len(clocks)), clocks)
    edges = np.unique([*np.linspace(0, end, count + 1), *by_steps[by_steps < end]])
    rng, squares, lengths = np.random.default_rng(0), np.zeros(len(first.values)), np.diff(edges)
    instants = edges[:-1] + rng.random(len(lengths)) * lengths
    lengths = lengths * weights(instants)
    numbers = np.array([np.searchsorted(each.ends[:-1], instants) for each in (fine, coarse)])
    for here in np.split(np.arange(len(instants)), 1 + np.flatnonzero(np.diff(numbers).any(0))):
        own, other = fine.segments[numbers[0, here[0]]], coarse.segments[numbers[1, here[0]]]
        chosen = rng.permutation(len(own.shares))[:_PLACES]
        matrix = interpolation(other.nodes, own.nodes.X[chosen], own.nodes.pieces[chosen])
        shares = own.shares[chosen] / own.shares[chosen].sum()
        pairs = zip(own.states(instants[here]), other.states(instants[here]), strict=True)
        for field, (ours, theirs) in enumerate(pairs):
            gaps = (ours[chosen] - theirs[0]) - matrix @ (theirs - theirs[0])
            squares[field] += shares @ gaps**2 @ lengths[field, here]
    return np.sqrt(squares / lengths.sum(axis=1))


def gaps_in_totals(fine: Trajectory, coarse: Trajectory) -> np.ndarray:
    """By field, how far the last integrals are apart, over the integral of its magnitude."""
    own, other, end = fine.segments[-1], coarse.segments[-1], fine.ends[-1]
    count = len(own.shares)
    matrix = interpolation(other.nodes, own.nodes.X[:count], own.nodes.pieces[:count])
    values = own.state(end).T[:count]
    gaps = own.shares @ (values - matrix @ other.state(end).T)
    return np.abs(gaps) / (own.shares @ np.abs(values) + 1e-300)


def closed_fields(evolution: Evolution) -> np.ndarray:
    """A mask of the fields without a source or an inflow: any constant solves their conditions."""
    return _solved_by_constants(evolution, [*evolution.equations, *evolution.sides])


def conserved_fields(evolution: Evolution) -> np.ndarray:
    """A mask of the fields that only move about, but for what point sources add."""
    is_conserved = _solved_by_constants(evolution, evolution.equations)
    is_conserved[[field for flow in evolution.flows.values() for field in flow]] = False
    return is_conserved


@np.errstate(all="ignore")
def _solved_by_constants(evolution: Evolution, rules: Sequence[Rule]) -> np.ndarray:
    is_closed = np.array([evolution.time_orders[name] == 1 for name in evolution.names])
    if not evolution.dimension:
        return is_closed & False
    X, typical = evolution.inside(None, 16), typical_reads(evolution)
    places = evolution.places(X, np.linspace(0, evolution.span, 5))
    for rule in (rule for rule in rules if not rule.is_interface):
        reads: dict[Any, Any] = {r: typical[r] * (not r.order) for r in rule.reads}
        known = rule.residual.known(places, np.ones((len(places), evolution.dimension)))
        values = rule.residual.evaluate(reads, known)[0]
        for j in np.flatnonzero((np.abs(values) > 0).any(axis=1)).tolist():
            read = [evolution.field(each.field) for each in rule.residual.reads[j]]
            is_closed[evolution.governed.get((rule, j), read)] = False
    return is_closed
