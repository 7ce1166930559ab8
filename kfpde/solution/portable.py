"""Numbers that replace the user's means and transforms, to save or pickle a solution."""

from __future__ import annotations

import copyreg
import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kfpde.errors import AccuracyWarning, ProblemError
from kfpde.kernels.functionals import Functionals
from kfpde.problem.potentials import Potentials
from kfpde.solution.chebyshev import Series, chebyshev_nodes, fit_series
from kfpde.solution.fields import Fields, Shape
from kfpde.solution.fit import Fit

# The chain rule for a fourth derivative's deviation needs the transform's fifth.
_DERIVATIVES = 6
# A transform's table is a piecewise polynomial, with edges over the field's values and beyond them.
_INNER_EDGES, _OUTER_EDGES, _DEGREE = 1024, 256, 7
_NODES = chebyshev_nodes(_DEGREE + 1)
# Differences from the user's functions beyond this share of a field are reported.
_UNNOTICED = 1e-8


@dataclass(frozen=True, eq=False)
class TabulatedTransform:
    """values[k, i, j] is the k-th derivative at Chebyshev node j between edges i and i + 1."""

    edges: np.ndarray
    values: np.ndarray

    def __call__(self, xi: np.ndarray, k: int) -> np.ndarray:
        edges = self.edges
        if np.size(xi) and not edges[0] <= np.min(xi) <= np.max(xi) <= edges[-1]:
            raise ProblemError(
                f"A saved solution knows its transform only from {edges[0]:g} to {edges[-1]:g}, "
                "and this value lies beyond. Solve the problem again for it."
            )
        piece = np.minimum(np.searchsorted(edges, xi, side="right"), len(edges) - 1) - 1
        x = 2 * (xi - edges[piece]) / (edges[piece + 1] - edges[piece]) - 1
        basis = np.polynomial.chebyshev.chebvander
        weights = basis(x, _DEGREE) @ np.linalg.inv(basis(_NODES, _DEGREE))
        return np.sum(weights * self.values[k][piece], axis=-1)


def without_functions(fields: Fields) -> Fields:
    """The same fields, with series and tables in place of functions. It warns if they differ."""
    fits, shapes = list(fields.fits), {}
    X = fields.domain.sample_inside(500)
    for name, (mean, transform) in fields.shapes.items():
        if transform is not None and not isinstance(transform, TabulatedTransform):
            amplitude = getattr(fields.covariances[name], "amplitude", 1.0)
            transform = _tabulated(transform, _latent_values(fields, name, X), amplitude)
        if callable(mean) and not isinstance(mean, Series | Potentials):
            series = _series(mean, fields.domain.bounds)
            if series is None:
                fits = [_with_mean_folded_in(fit, name, mean) for fit in fits]
            mean = series or 0.0
        shapes[name] = Shape(mean, transform)
    portable = dataclasses.replace(fields, shapes=shapes, fits=fits)
    for name, shape in shapes.items():
        if shape != fields.shapes[name]:
            _warn_if_changed(fields, portable, name, X)
    return portable


def _reduced(fields: Fields) -> tuple[type[Fields], tuple]:
    """Pickle the numbers, since a function's variables may have changed after the solve."""
    if fields.ranks.size > 1:
        raise ProblemError(
            "This solution is divided among ranks, so none can pickle it. Let all call .save(), "
            "and open that file with kf.load."
        )
    portable = without_functions(fields)
    fits = [dataclasses.replace(fit) for fit in portable.fits]  # Less their cached posteriors.
    return Fields, (portable.domain, portable.shapes, fits, portable.handovers)


copyreg.pickle(Fields, _reduced)


def _latent_values(fields: Fields, name: str, X: np.ndarray) -> np.ndarray:
    """ξ at X, and at up to 5,000 collocation points of each slab and rank."""
    untransformed = {name: Shape(fields.shapes[name].mean, None)}
    latent = dataclasses.replace(fields, shapes=untransformed)
    places = [fit.backend.fields[name].functionals.points for fit in fields.fits]
    places = [each[:: len(each) // 5000 + 1] for each in places]
    return fields.ranks.joined(latent.values(name, (0,) * X.shape[1], np.vstack([X, *places])))


def _warn_if_changed(fields: Fields, portable: Fields, name: str, X: np.ndarray) -> None:
    original, saved = (each.values(name, (0,) * X.shape[1], X) for each in (fields, portable))
    change, size = np.linalg.norm(saved - original), np.linalg.norm(original)
    if not change <= _UNNOTICED * size:
        warnings.warn(
            f"The mean or the transform of {name} is not smooth enough to be saved exactly: "
            f"the saved field differs by {change / size:.0e}, relative. Use a smoother one, or "
            "write the field's own values with .export().",
            AccuracyWarning,
            stacklevel=5,
        )


def _tabulated(transform: Callable, xi: np.ndarray, amplitude: float) -> TabulatedTransform:
    """Finely over the values that the field takes, and coarsely as far as draws can reach."""
    spread = max(np.ptp(xi), 1e-6 * amplitude)
    low, high = xi.min() - spread / 4, xi.max() + spread / 4
    beyond = np.linspace(0, 4 * spread + 8 * amplitude, _OUTER_EDGES)[1:]
    edges = np.concatenate(
        [low - beyond[::-1], np.linspace(low, high, _INNER_EDGES), high + beyond]
    )
    nodes = edges[:-1, None] + np.diff(edges)[:, None] * (1 + _NODES) / 2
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
