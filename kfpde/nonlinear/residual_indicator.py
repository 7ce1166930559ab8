"""What is left of the equations between the points, where nothing enforced them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.discrete_solution import DiscreteSolution, prior_mean
from kfpde.nonlinear.gauss_newton import rms

# A relative residual above this suggests that the points do not resolve the solution.
SUSPECT = 0.01
# A field's variation is this many standard deviations, but at least this share of its RMS.
_DEVIATIONS, _LEAST_VARIATION = 4.0, 1e-4


def variation(values: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The RMS, or where an offset dominates it, about the width of the values' range.

    The floor keeps a constant from being judged against its own rounding.
    """
    mean = np.average(values, weights=weights)
    deviation = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    size = np.hypot(mean, deviation)
    return float(np.clip(_DEVIATIONS * deviation, _LEAST_VARIATION * size, size))


class Residuals(NamedTuple):
    """The interior equations at new points, and the size that the solution gives their terms."""

    values: np.ndarray
    terms: np.ndarray
    equation: np.ndarray

    @property
    def relative(self) -> float:
        return rms(self.values / self.terms)

    @property
    def typical_terms(self) -> np.ndarray:
        """For each row, the mean size of its equation's terms over all the points."""
        return (np.bincount(self.equation, self.terms) / np.bincount(self.equation))[self.equation]


@np.errstate(all="ignore")
def residuals_at(
    context: SolveContext, stage: DiscreteSolution, X: np.ndarray, *, offsets: bool = True
) -> Residuals:
    """Without `offsets`, a field's values count in the terms only by their variation."""
    collocation, kernels = context.formulation.probe(X), stage.kernels
    z = stage.measured(collocation)
    residual, jacobian, _ = collocation.linearize(z, stage.parameters.estimates)
    departures = z - prior_mean(collocation, kernels)
    sizes = np.abs(departures)
    # A lone term, as in Laplace's equation, is the residual itself. So each measurement also
    # counts with the size that the kernel expects of it, in a field as large as this one.
    for name, asked in collocation.measurements.items():
        own, is_value = sizes[collocation.slices[name]], asked.of_constant()
        if not offsets and len(own):
            values = departures[collocation.slices[name]][is_value != 0]
            own[is_value != 0] *= variation(values) / max(rms(values), 1e-300)
        deviations = np.sqrt(np.maximum(kernels[name].variances(asked), 0))
        own += deviations * rms(own * is_value) / max(rms(deviations * is_value), 1e-300)
    terms = abs(jacobian) @ sizes + np.abs(residual)
    valid = np.isfinite(terms) & (terms > 0)
    equation = collocation.residual_numbers
    return Residuals(np.where(valid, residual, 0), np.where(valid, terms, 1), equation)
