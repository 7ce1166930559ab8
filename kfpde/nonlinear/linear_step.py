"""One linearised problem, with its parameters eliminated by a Schur complement."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from kfpde.backends.interface import (
    BALANCE,
    BOUNDARY,
    DATA,
    INTERIOR,
    RowPlaces,
    Rows,
    Step,
    row_deviations,
)
from kfpde.kernels.ranks import ALONE, Ranks
from kfpde.problem import Collocation, Linearization, Parameter

# A combination of parameters with less than this share of their information has none.
_SINGULAR = 1e-9


class ParameterPrior(NamedTuple):
    """Normal about `center`. A precision of zero is flat. Those in `held` do not move.

    The fields' norm draws parameters towards smoother fields, by about one standard deviation even
    where data are plenty. With `by_misfit` it has no say in them (Ramsay and others' profiling).
    """

    center: np.ndarray
    precision: np.ndarray
    positive: np.ndarray
    by_misfit: bool = False
    held: tuple[int, ...] = ()


class Proposal(NamedTuple):
    """The linearised problem's minimiser. `step` has a column for the rows, then each parameter."""

    values: np.ndarray
    coefficients: np.ndarray
    change: np.ndarray
    errors: np.ndarray  # What the noisy rows are then missed by.
    objective: float
    root: np.ndarray  # Of the parameters' covariance.
    singular: np.ndarray  # The parameters that take part in a combination without information.
    step: Step


def parameter_prior(parameters: Iterable[Parameter], center: np.ndarray) -> ParameterPrior:
    pairs = [(each.std**-2 if each.std else 0.0, each.positive) for each in parameters]
    precision, positive = np.array(pairs, float).reshape(-1, 2).T
    return ParameterPrior(center, precision, positive.astype(bool))


def row_places(collocation: Collocation) -> RowPlaces:
    kind = np.full(len(collocation.owner), BOUNDARY, np.int8)
    kind[collocation.is_data], kind[collocation.is_interior] = DATA, INTERIOR
    kind[collocation.is_interior & (collocation.owner < 0)] = BALANCE
    return RowPlaces(collocation.owner, kind)


def rows_at(
    collocation: Collocation,
    at: Linearization,
    deviations: np.ndarray,
    theta: np.ndarray,
    ranks: Ranks = ALONE,
) -> tuple[Rows, np.ndarray]:
    """The linearised rows, and which of them depend on no unknown here."""
    rows = Rows(at.jacobian, collocation.noise, *row_places(collocation))
    flat = row_deviations(rows, deviations, ranks) == 0
    if not flat.any():
        return rows, flat
    # Such a row would make G singular. Noise is harmless to it, since no field can feel it.
    reach = np.abs(at.parameter_jacobian) @ np.where(theta == 0, 1, np.abs(theta))
    variances = flat * np.where(reach > 0, (1e-7 * reach) ** 2, 1.0)
    noise = sp.csr_array(rows.noise + sp.diags_array(variances))
    return rows._replace(noise=noise), flat & (reach == 0)


def misfits(step: Step, rows: Rows, targets: np.ndarray) -> np.ndarray:
    """What each column of the step misses the noisy rows by, in units of their noise."""
    noisy = np.flatnonzero(rows.noise.diagonal())
    missed = targets[noisy] - rows.jacobian[noisy] @ step.values
    return whitened(rows.noise[noisy][:, noisy], missed)


def whitened(noise: sp.csr_array, missed: np.ndarray) -> np.ndarray:
    """Columns with this covariance, made independent and of deviation one."""
    white = missed / np.sqrt(noise.diagonal())[:, None]
    if len(tied := np.flatnonzero(np.diff(noise.indptr) > 1)):
        root = np.linalg.cholesky(noise[tied][:, tied].toarray())
        white[tied] = solve_triangular(root, missed[tied], lower=True)
    return white


def propose(
    step: Step, rows: Rows, targets: np.ndarray, theta: np.ndarray, prior: ParameterPrior
) -> Proposal:
    """Choose the parameters' change, given the step for the columns [b, ∂F/∂θ] of targets."""
    energy = step.energy.copy()
    if prior.by_misfit:
        missed = misfits(step, rows, targets)
        energy = np.einsum("ij,ik->jk", missed, missed)
    held = np.array(prior.held, int) + 1
    energy[held] = energy[:, held] = 0
    information = energy[1:, 1:] + np.diag(prior.precision)
    units = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    strengths, directions = np.linalg.eigh(information / units / units[:, None])
    known = strengths > _SINGULAR
    root = directions[:, known] / np.sqrt(strengths[known]) / units[:, None]
    change = root @ (root.T @ (energy[1:, 0] - prior.precision * (theta - prior.center)))
    mix = np.concatenate([[1.0], -change])
    values, errors = np.einsum("ij,j->i", step.values, mix), np.zeros(len(targets))
    if rows.noise.nnz:
        is_noisy = rows.noise.diagonal() > 0
        errors = is_noisy * (np.einsum("ij,j->i", targets, mix) - rows.jacobian @ values)
    penalty = prior.precision @ (theta + change - prior.center) ** 2
    return Proposal(
        values=values,
        coefficients=np.einsum("ij,j->i", step.coefficients, mix),
        change=change,
        errors=errors,
        objective=float(mix @ step.energy @ mix + penalty),
        root=root,
        singular=np.linalg.norm(directions[:, ~known], axis=1) > 1e-3,
        step=step,
    )
