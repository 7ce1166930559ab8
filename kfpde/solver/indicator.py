"""Where the error is made, and the spacing of points that would spread it evenly."""

from __future__ import annotations

import numpy as np

from kfpde.kernels.functionals import order_of
from kfpde.solver.between import residuals_at
from kfpde.solver.density import Spacing
from kfpde.solver.run import Run
from kfpde.solver.stage import Stage

# The power of the spacing that local errors are taken to fall with.
_RATE = 4
# In one round, the spacing shrinks and widens by at most these factors.
_FINEST, _COARSEST = 0.3, 1.25
# The spacing changes by at most this much, for each unit of distance.
_GRADING = 0.2


def local_errors(run: Run, stage: Stage, spacing: Spacing) -> np.ndarray:
    """For each point, the bump one spacing wide that would cancel the residual beside it."""
    X, rng = spacing.X, np.random.default_rng(run.settings.seed)
    shifts = rng.normal(size=X.shape)
    shifts *= 0.45 * spacing.lengths[:, None] / np.linalg.norm(shifts, axis=1, keepdims=True)
    probes = X + shifts * spacing.scales
    probes = np.where(run.domain.contains(probes)[:, None], probes, 2 * X - probes)
    inside = np.flatnonzero(run.domain.contains(probes))
    residuals, _, jacobian, collocation = residuals_at(run, stage, probes[inside])
    bumps = []
    for name, asked in collocation.measurements.items():
        orders = (asked.weights != 0) @ np.array([order_of(each) for each in asked.operators])
        deviations = np.sqrt(stage.fit.backend.fields[name].covariance.variances(asked))
        bumps.append(deviations / spacing.lengths[inside][asked.owner] ** orders)
    squares = np.zeros(len(X))
    responses = np.nan_to_num(abs(jacobian) @ np.concatenate(bumps)) + 1e-300
    np.add.at(squares, inside[collocation.owner], (residuals / responses) ** 2)
    return np.sqrt(squares[spacing.neighbors(X, 2 * X.shape[1] + 3)[1]].mean(axis=1))


def refined_spacing(
    spacing: Spacing, errors: np.ndarray, growth: float, least: float
) -> np.ndarray:
    """New lengths at the same points, for about `growth` times as many."""
    dimension = spacing.X.shape[1]
    distances, neighbors = spacing.neighbors(spacing.X, 3**dimension + 2)
    wanted = (np.maximum(errors / (errors.max() + 1e-300), 1e-14)) ** (-1 / _RATE)
    low, high = -12.0, 1.0
    for _ in range(12):
        factors = np.clip(np.exp((low + high) / 2) * wanted, _FINEST, _COARSEST)
        lengths = np.maximum(spacing.lengths * factors, least)
        for _ in range(6):
            lengths = (lengths[neighbors] + _GRADING * distances).min(axis=1)
        if np.mean((spacing.lengths / lengths) ** dimension) > growth:
            low = (low + high) / 2
        else:
            high = (low + high) / 2
    return lengths
