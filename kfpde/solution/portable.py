"""Numbers that replace the user's means and transforms, so that a solution can be saved."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kfpde.errors import AccuracyWarning, ProblemError
from kfpde.kernels.functionals import Functionals
from kfpde.solution.chebyshev import Series, fit_series
from kfpde.solution.fields import Fields, Shape
from kfpde.solution.fit import Fit

# The chain rule for a fourth derivative's deviation needs the transform's fifth.
_DERIVATIVES = 6
_KNOTS, _DEGREE = 2048, 7
# Differences from the user's functions beyond this share of a field are reported.
_UNNOTICED = 1e-8


@dataclass(frozen=True, eq=False)
class TabulatedTransform:
    """values[k, i, j] is the k-th derivative at Chebyshev node j between edges i and i + 1."""

    edges: np.ndarray
    values: np.ndarray

    def __call__(self, xi: np.ndarray, k: int) -> np.ndarray:
        edges, nodes = self.edges, _nodes()
        if np.size(xi) and not edges[0] <= np.min(xi) <= np.max(xi) <= edges[-1]:
            raise ProblemError(
                f"A saved solution knows its transform only from {edges[0]:g} to {edges[-1]:g}, "
                "and this value lies beyond. Solve the problem again for it."
            )
        piece = np.minimum(np.searchsorted(edges, xi, side="right"), len(edges) - 1) - 1
        x = 2 * (xi - edges[piece]) / (edges[piece + 1] - edges[piece]) - 1
        basis = np.polynomial.chebyshev.chebvander
        weights = basis(x, _DEGREE) @ np.linalg.inv(basis(nodes, _DEGREE))
        return np.sum(weights * self.values[k][piece], axis=-1)


def _nodes() -> np.ndarray:
    return np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))


def without_functions(fields: Fields) -> Fields:
    """The same fields, with series and tables in place of functions. It warns if they differ."""
    fits, shapes = list(fields.fits), {}
    X, value = fields.domain.sample_inside(500), (0,) * len(fields.domain.axes)
    latent = dataclasses.replace(
        fields, shapes={name: Shape(shape.mean, None) for name, shape in fields.shapes.items()}
    )
    for name, (mean, transform) in fields.shapes.items():
        if transform is not None and not isinstance(transform, TabulatedTransform):
            amplitude = getattr(fits[0].backend.fields[name].covariance, "amplitude", 1.0)
            places = [fit.backend.fields[name].functionals.points for fit in fits]
            places = [each[:: len(each) // 5000 + 1] for each in places]
            xi = latent.values(name, value, np.vstack([X, *places]))
            transform = _tabulated(transform, xi, amplitude)
        if callable(mean) and not isinstance(mean, Series):
            series = _series(mean, fields.domain.bounds)
            if series is None:
                fits = [_with_mean_folded_in(fit, name, mean) for fit in fits]
            mean = series or 0.0
        shapes[name] = Shape(mean, transform)
    portable = dataclasses.replace(fields, shapes=shapes, fits=fits)
    for name in (name for name in shapes if shapes[name] != fields.shapes[name]):
        original = fields.values(name, value, X)
        change = np.linalg.norm(portable.values(name, value, X) - original)
        if not change <= _UNNOTICED * np.linalg.norm(original):
            warnings.warn(
                f"The mean or the transform of {name} is not smooth enough to be saved exactly: "
                f"the saved field differs by {change / np.linalg.norm(original):.0e}, relative.",
                AccuracyWarning,
                stacklevel=4,
            )
    return portable


def _tabulated(transform: Callable, xi: np.ndarray, amplitude: float) -> TabulatedTransform:
    """Finely over the values that the field takes, and coarsely as far as draws can reach."""
    spread = max(np.ptp(xi), 1e-6 * amplitude)
    low, high = xi.min() - spread / 4, xi.max() + spread / 4
    beyond = np.linspace(0, 4 * spread + 8 * amplitude, _KNOTS // 8)[1:]
    edges = np.concatenate([low - beyond[::-1], np.linspace(low, high, _KNOTS // 2), high + beyond])
    nodes = edges[:-1, None] + np.diff(edges)[:, None] * (1 + _nodes()) / 2
    return TabulatedTransform(edges, np.array([transform(nodes, k) for k in range(_DERIVATIVES)]))


def _series(mean: Callable, bounds: np.ndarray) -> Series | None:
    try:
        return fit_series(lambda X: mean(X, (0,) * X.shape[1]), bounds)
    except ProblemError:  # It is not defined on the whole of the bounding box.
        return None


def _with_mean_folded_in(fit: Fit, name: str, mean: Callable) -> Fit:
    """The fit plus the interpolant of the mean's measurements."""
    values = np.zeros(fit.backend.size)
    values[fit.backend.slices[name]] = _measure(mean, fit.backend.fields[name].functionals)
    return dataclasses.replace(
        fit, coefficients=fit.coefficients + fit.backend.coefficients_of(values)
    )


def _measure(function: Callable, functionals: Functionals) -> np.ndarray:
    weights, out = functionals.weights.tocoo(), np.zeros(len(functionals))
    for number, operator in enumerate(functionals.operators):
        used = weights.col == number
        X = functionals.points[functionals.owner[weights.row[used]]]
        values = sum(factor * function(X, orders) for orders, factor in operator)
        out[weights.row[used]] += weights.data[used] * values
    return out
