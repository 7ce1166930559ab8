"""Which parameters the conditions and the data really determine.

Any parameter that a field depends on gets some information from that field's prior, which
prefers small and smooth fields. That is no measurement, and must not pass for one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.backends.interface import Backend, Rows, row_deviations
from kfpde.nonlinear.gauss_newton import GaussNewton, Iterate, Outcome, rms
from kfpde.nonlinear.linear_step import ParameterPrior, misfits, propose

# A parameter is determined if the misfit to the data supplies this share of its information,
_DATA_SHARE = 0.3
# or if exact conditions supply this many times what the fields' smoothness alone could.
_BEYOND_SMOOTHNESS = 30.0
# Fields that follow a parameter's deviation by this many of their own meet the conditions anyway.
_FOLLOWING = 5.0
# Observations see such a change of the fields if this share of it shows in their misfit.
_VISIBLE = 0.05
_DRAWS, _PROBES = 8, 100
_ROUNDING = 1e-11


def solve_and_judge(loop: GaussNewton, start: Iterate) -> tuple[Outcome, np.ndarray]:
    """The loop's outcome, and which parameters are determined. The others stay where they began.

    The loop is left with the prior that was used in the end.
    """
    loop.prior = first_prior = _pinned(loop, start)
    if not loop.backend.heeds_data:
        loop.prior = first_prior = first_prior._replace(by_misfit=True)
    outcome = loop.solve(start)
    determined, loop.prior = _judged(outcome, first_prior, loop.backend)
    is_recast = loop.prior.by_misfit != first_prior.by_misfit
    if loop.prior.held != first_prior.held or (is_recast and outcome.failure):
        theta, held = start.theta.copy(), list(loop.prior.held)
        theta[held] = loop.prior.center[held]
        outcome = loop.solve(loop.iterate_at(start.values, theta, start.errors))
    elif is_recast:
        second = loop.solve(outcome.iterate)
        outcome = second._replace(history=outcome.history + second.history)
    if first_prior.held:
        determined &= ~_common_factors(loop, outcome.iterate, first_prior.precision == 0)
    return outcome, determined


class _Verdict(NamedTuple):
    """`prior` says what is to be heard when the parameters are chosen."""

    determined: np.ndarray
    prior: ParameterPrior


def _judged(outcome: Outcome, prior: ParameterPrior, backend: Backend) -> _Verdict:
    """From the last linear step, by moving each parameter in turn by its standard deviation."""
    rows, now = outcome.rows, outcome.iterate
    if outcome.proposal is None or not len(now.theta):
        return _Verdict(np.zeros(len(now.theta), bool), prior)
    if not backend.heeds_data:
        return _Verdict(~outcome.proposal.singular, prior)
    step, prior = outcome.proposal.step, prior._replace(by_misfit=False)
    targets = now.targets(rows)
    whole, missed = propose(step, rows, targets, now.theta, prior), misfits(step, rows, targets)
    units = np.concatenate([each.functionals.of_constant() for each in backend.fields.values()])
    units /= np.where(backend.deviations > 0, backend.deviations, np.inf)

    # Parameter k moves as in column k, where the others follow it: that costs one.
    covariance = whole.root @ whole.root.T
    moves = covariance / np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    from_data = np.sum((missed[:, 1:] @ moves) ** 2, axis=0)
    from_priors = prior.precision @ moves**2
    has_prior, is_open = prior.precision > 0, ~whole.singular
    measured = from_data > _DATA_SHARE * (1 - from_priors)
    if (measured | ~is_open).all():
        return _Verdict(is_open, prior._replace(by_misfit=True))

    sizes = np.array([rms(units * (step.values[:, 1:] @ move)) for move in moves.T])
    norm = whole.objective - np.sum((missed @ np.append(1, -whole.change)) ** 2)
    roughness = max(norm, 0.1 * whole.objective) / max(rms(units * whole.values), 1e-150) ** 2
    follows = sizes > _FOLLOWING * _spread(backend, rows, units)
    from_fields = 1 - from_data - from_priors
    exact = is_open & ~measured & ~follows & (from_fields > _DATA_SHARE)
    exact &= roughness * sizes**2 < 1 / _BEYOND_SMOOTHNESS
    seen = follows & (_shown(backend, rows, missed[:, 1:] @ moves) > _VISIBLE * sizes)
    determined = is_open & (has_prior | measured | exact | seen | (from_priors > _DATA_SHARE))
    held = (*prior.held, *np.flatnonzero(is_open & ~determined).tolist())
    return _Verdict(determined, prior._replace(by_misfit=not exact.any(), held=held))


def _common_factors(loop: GaussNewton, now: Iterate, free: np.ndarray) -> np.ndarray:
    """Which free parameters can change together so as only to multiply conditions: k Δu + f = 0.

    Gauss–Newton would drive them to zero, where any field meets the condition.
    """
    found = np.zeros(len(free), bool)
    if not free.any():
        return found
    rng, deviations = np.random.default_rng(0), loop.backend.deviations
    trials = [
        loop.iterate_at(now.values + 0.1 * rng.normal(0, deviations), now.theta, now.errors)
        for _ in range(3)
    ]
    usable = np.concatenate([trial.finite_rows for trial in trials])
    residuals = np.concatenate([trial.at.residual for trial in trials])[usable]
    slopes = np.vstack([trial.at.parameter_jacobian[:, free] for trial in trials])[usable]
    condition = np.tile(loop.collocation.condition, len(trials))[usable]
    along, across = np.zeros_like(slopes), np.zeros_like(slopes)
    for rows in (condition == each for each in np.unique(condition)):
        if size := np.linalg.norm(residuals[rows]):
            along[rows] = np.outer(residuals[rows], residuals[rows] @ slopes[rows]) / size**3
            across[rows] = slopes[rows] / size - along[rows]
    if len(slopes) < free.sum():
        return found
    units = np.linalg.norm(along + across, axis=0) + 1e-300
    _, strengths, directions = np.linalg.svd(across / units, full_matrices=False)
    idle = directions[strengths < _ROUNDING]
    found[free] = np.linalg.norm((along / units) @ idle.T @ idle, axis=0) > 1e-6
    return found


def _pinned(loop: GaussNewton, start: Iterate) -> ParameterPrior:
    """The prior, with one parameter held for each common factor."""
    is_flat = loop.prior.precision == 0
    free = is_flat.copy()
    while (factors := _common_factors(loop, start, free)).any():
        free[np.argmax(factors)] = False
    return loop.prior._replace(held=tuple(np.flatnonzero(is_flat & ~free).tolist()))


def _spread(backend: Backend, rows: Rows, units: np.ndarray) -> float:
    """The RMS of units × z that the rows leave open when the parameters are known."""
    rng, asked, factors = np.random.default_rng(0), {}, {}
    for name, where in backend.slices.items():
        if len(values := np.flatnonzero(units[where])):
            chosen = np.sort(rng.choice(values, min(len(values), _PROBES), replace=False))
            asked[name] = backend.fields[name].functionals.take(chosen)
            factors[name] = units[where][chosen, None] * np.sqrt(len(values) / len(units))
    draws = backend.posterior(rows, rng).draw(asked, _DRAWS, rng)
    return float(np.sqrt(sum(np.mean((factors[name] * draws[name]) ** 2) for name in asked)))


def _shown(backend: Backend, rows: Rows, missed: np.ndarray) -> np.ndarray:
    """The RMS of each column of misfits, in the prior deviations of what was observed."""
    noisy = np.flatnonzero(variances := rows.noise.diagonal())
    sizes = row_deviations(rows._replace(noise=0 * rows.noise), backend.deviations)[noisy]
    factors = np.sqrt(variances[noisy]) / np.where(sizes > 0, sizes, np.inf)
    return np.array([rms(factors * column) for column in missed.T])
