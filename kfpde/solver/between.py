"""What is left of the equations between the points, where nothing enforced them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.problem import Collocation
from kfpde.solver.gauss_newton import rms
from kfpde.solver.run import Run
from kfpde.solver.stage import Stage, prior_mean

# A relative residual above this suggests that the points do not resolve the solution.
SUSPECT = 0.01


class Residuals(NamedTuple):
    """The interior equations at new points, and the size that the solution gives their terms."""

    values: np.ndarray
    terms: np.ndarray
    jacobian: sp.csr_array
    collocation: Collocation

    @property
    def relative(self) -> float:
        return rms(self.values / self.terms)

    @property
    def typical_terms(self) -> np.ndarray:
        """For each row, the mean size of its equation's terms over all the points."""
        count = len(self.collocation.points)
        return np.repeat(self.terms.reshape(-1, count).mean(axis=1), count)


@np.errstate(all="ignore")
def residuals_at(run: Run, stage: Stage, X: np.ndarray) -> Residuals:
    collocation, fit = run.formulation.probe(X), stage.fit
    kernels = {name: field.covariance for name, field in fit.backend.fields.items()}
    parts = collocation.measurements.items()
    z = collocation.mean() + np.concatenate([fit.mean(name, each) for name, each in parts])
    residual, jacobian, _ = collocation.linearize(z, stage.parameters.estimates)
    sizes = np.abs(z - prior_mean(collocation, kernels))
    # A lone term, as in Laplace's equation, is the residual itself. So each measurement also
    # counts with the size that the kernel expects of it, in a field as large as this one.
    for name, asked in parts:
        own, is_value = sizes[collocation.slices[name]], asked.of_constant()
        deviations = np.sqrt(np.maximum(kernels[name].variances(asked), 0))
        own += deviations * rms(own * is_value) / max(rms(deviations * is_value), 1e-300)
    terms = abs(jacobian) @ sizes + np.abs(residual)
    valid = np.isfinite(terms) & (terms > 0)
    return Residuals(np.where(valid, residual, 0), np.where(valid, terms, 1), jacobian, collocation)
