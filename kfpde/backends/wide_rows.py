"""The preconditioner of rows that read many points: balances, and weighted observations."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from kfpde.backends.factored import FactoredPrior
from kfpde.backends.interface import BALANCE, Rows
from kfpde.backends.point_elimination import eliminate_by_point
from kfpde.kernels.compiled import serial_blas

# The variances come from so many batches of so many draws, and are then within a factor of two.
_BATCHES, _DRAWS = 4, 8
# A combination of the rows that keeps less than this share of its size is not free.
_FIXED = 1e-12


def balance_root(prior: FactoredPrior, rows: Rows) -> np.ndarray:
    """R, with R Rᵀ roughly the inverse of the balance rows' covariance, over unit measurements.

    As defects of a quadrature they see only what is rough, so they are nearly independent of each
    other and of all other rows. The exception is a total that the conditions fix, such as the flow
    into a closed box. Its multiplier is held at zero, or the system would be singular. That
    total's residual stays, and R Rᵀ as one matrix would let it through by rounding.
    """
    is_balance, rng = rows.kind == BALANCE, np.random.default_rng(0)
    wide = rows.jacobian[is_balance]
    draws = (prior.draw(_DRAWS, rng) / prior.deviations[:, None] for _ in range(_BATCHES))
    variances = np.mean(prior.ranks.sum(np.hstack([wide @ each for each in draws])) ** 2, axis=1)
    deviations = np.sqrt(variances + rows.noise.diagonal()[is_balance])
    with serial_blas():
        fixed = _fixed_combinations(prior, rows, wide) * deviations[:, None]
        return np.linalg.qr(fixed, "complete")[0][:, fixed.shape[1] :] / deviations[:, None]


def inverse_root(covariance: np.ndarray) -> np.ndarray:
    """R, with R Rᵀ its pseudo-inverse."""
    variances, directions = np.linalg.eigh(covariance)
    is_kept = variances > 1e-14 * variances[-1]
    return directions[:, is_kept] / np.sqrt(variances[is_kept])


def _fixed_combinations(prior: FactoredPrior, rows: Rows, wide: sp.csr_array) -> np.ndarray:
    """In columns: those of the wide rows that the exact rows of single points determine."""
    is_exact = (rows.owner >= 0) & (rows.noise.diagonal() == 0)
    owner = np.concatenate([field.functionals.owner for field in prior.fields.values()])
    with prior.ranks.together():  # One rank's conditions may contradict each other.
        free = wide @ eliminate_by_point(rows.jacobian[is_exact], rows.owner[is_exact], owner)[1]
    sizes, directions = np.linalg.eigh(prior.ranks.sum((free @ free.T).toarray()))
    return directions[:, sizes < _FIXED]
