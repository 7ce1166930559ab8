"""The state at the first instant, as the initial conditions give it."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.checks import location
from kfpde.geometry.regions import region_of
from kfpde.problem.rules import Rule
from kfpde.stepping.evolution import Evolution

_TYPICAL: WeakKeyDictionary[Evolution, dict[Any, float]] = WeakKeyDictionary()


def typical_reads(evolution: Evolution) -> dict[Any, float]:
    """Numbers at which to try the rules: near the first state, and in no special relation."""
    if evolution in _TYPICAL:
        return _TYPICAL[evolution]
    rng, typical = np.random.default_rng(0), dict[Any, float]()
    states = {
        region: _within(evolution, evolution.inside(region, 16), region).mean(axis=1)
        for region in evolution.regions
    }
    for read in (read for rule in evolution.formulation.rules for read in rule.reads):
        level = states[region_of(read.field)][evolution.field(read.field)]
        length = evolution.extents.max(initial=0.0) ** evolution.space_order(read)
        change = rng.uniform(0.01, 0.02) * (abs(level) or 1.0)
        change /= length * evolution.span ** evolution.split(read)[1]
        typical[read] = change + level * (not read.order)
    return _TYPICAL.setdefault(evolution, typical)


def first_state(evolution: Evolution, X: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """Of shape (blocks, places), for places in the regions of these numbers.

    A block that no condition gives has its first guess. Where a field does not live it has its
    mean, which adds nothing to its variation.
    """
    state = np.empty((len(evolution.blocks), len(X)))
    for number, region in enumerate(evolution.regions):
        state[:, regions == number] = _within(evolution, X[regions == number], region)
    for row, lives in zip(state, evolution.lives[:, regions], strict=False):
        row[~lives] = row[lives].mean()
    return state


@np.errstate(all="ignore")
def _within(evolution: Evolution, X: np.ndarray, region: str | None) -> np.ndarray:
    places, state = evolution.places(X, np.zeros(1)), np.zeros((len(evolution.blocks), len(X)))
    for name, prior in evolution.formulation.model.priors.items():
        if region_of(name) == region:
            guess, value = prior.initial, (0,) * places.shape[1]
            state[evolution.field(name)] = guess(places, value) if callable(guess) else guess
    normal = np.full((len(X), int(not evolution.dimension)), -1.0)
    # The highest derivative follows from the equation, so a condition on it adds nothing.
    known = {
        rule: rule.residual.known(places, normal)
        for rule in evolution.starts
        if rule.region == region and not any(evolution.source(read)[1] for read in rule.reads)
    }
    if not known:
        return state
    for _ in range(50):
        values, slopes = _starting_rows(evolution, state, known)
        if len(bad := np.argwhere(~np.isfinite(values + slopes.sum(axis=2)))):
            raise ProblemError(
                f"The first state is not finite at {location(places[bad[0, 0]])}. Make the initial "
                "conditions finite there."
            )
        if (np.abs(values) <= 1e-13 * np.abs(slopes * state.T[:, None]).sum(2).max(0)).all():
            return state
        units = np.abs(slopes).max(axis=2, keepdims=True) + 1e-300
        state -= _least_steps(slopes / units, values[..., None] / units)
    raise ProblemError(
        "The initial conditions cannot be solved for the first state. Give it outright with "
        "kf.Dirichlet, or a guess with kf.Field(initial=...)."
    )


def _starting_rows(
    evolution: Evolution, state: np.ndarray, known: dict[Rule, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """By place, the initial conditions' residuals and their slopes by the blocks."""
    residuals, rows = [], []
    for rule, data in known.items():
        blocks = {read: evolution.source(read)[0] for read in rule.reads}
        reads: dict[Any, Any] = {r: evolution.sign(r) * state[k] for r, k in blocks.items()}
        for value, slopes in zip(*rule.residual.evaluate(reads, data), strict=True):
            residuals.append(value)
            rows.append(row := np.zeros(state.shape))
            for read in (read for read in rule.reads if read in slopes):
                row[blocks[read]] += evolution.sign(read) * slopes[read]
    return np.transpose(residuals), np.moveaxis(np.array(rows), 2, 0)


def _least_steps(slopes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By block and place, the shortest step that would cancel the values."""
    if (np.count_nonzero(slopes, axis=1) <= 1).all() and (
        np.count_nonzero(slopes, axis=2) == 1
    ).all():
        return (slopes * values).sum(axis=1).T
    return (np.linalg.pinv(slopes) @ values)[..., 0].T
