"""Measured values, with their noise."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from kfpde.errors import ProblemError
from kfpde.geometry.checks import frozen, real_array
from kfpde.problem._values import MOST_ENTRIES, some_points
from kfpde.problem.components import Form


class Observations:
    """values = of(points) + noise, or with `weights`, weights @ of(points) + noise.

    Args:
        points: a row for each, and a column for each axis.
        values: one for each point, or for each row of `weights`. Of a vector, a row for each.
        noise: one standard deviation, one for each value, or a covariance matrix; 0 makes a value
            exact. Each component, and each part of a complex value, has that noise by itself.
        of: a field's name, or a function written like a residual; by default the only field.
        weights: a dense or sparse matrix, values by points, for averages and integrals.

    Examples:
        >>> import kfpde as kf
        >>> slopes = kf.Observations([[0.2], [0.7]], [1.1, -0.8], 0.05, of=lambda u: u.d("x"))
    """

    def __init__(
        self,
        points: Any,
        values: Any,
        noise: Any,
        of: str | Callable[..., Any] | None = None,
        weights: Any = None,
    ) -> None:
        self.points = some_points(points, "The observations' points")
        self.values = _checked_values(values)
        self.weights = None if weights is None else _checked_weights(weights)
        expected = (len(self.values), len(self.points))
        if self.weights is None and expected[0] != expected[1]:
            raise ProblemError(
                f"The observations have {expected[1]} points and {expected[0]} values. "
                "Give one value for each point, and the points as rows."
            )
        if self.weights is not None and self.weights.shape != expected:
            raise ProblemError(
                f"The weights have shape {self.weights.shape}. Give a row for each value and a "
                f"column for each point: {expected}."
            )
        self._form = Form(self.values.shape[1:], self.values.dtype.kind == "c")
        self._noises = [_checked_noise(each, expected[0]) for each in self._by_component(noise)]
        self.noise = self._noises[0]
        if not (of is None or isinstance(of, str) or callable(of)):
            raise ProblemError(f"of is {of!r}. Give a field's name, or a function of the fields.")
        self.of = of

    def __repr__(self) -> str:
        return f"Observations({len(self.values):,} values)"

    def _by_component(self, noise: Any) -> list[Any]:
        form = self._form
        if form.shape and not sp.issparse(noise):
            array = real_array(noise, "The noise")
            if array.shape == self.values.shape:
                return form.split(array * (1 + 1j) if form.is_complex else array)
        return [noise] * len(form.names(""))

    def _components(self, form: Form, what: str) -> list[Observations]:
        """Real, flat observations of each component of a quantity of this form."""
        if self._form != form and not (self._form.shape == () and form == Form((1,))):
            raise ProblemError(
                f"{what} observes {form} at each point, but each value is {self._form}. Give "
                "values of that kind, or say what was measured, as in of=lambda u: u.value[0] or "
                "of=lambda u: abs(u.value)."
            )
        parts = [copy.copy(self) for _ in self._noises]
        for part, values, noise in zip(
            parts, self._form.split(self.values), self._noises, strict=True
        ):
            part.values, part.noise = values, noise
        return parts

    @property
    def independent(self) -> bool:
        """Whether each value has its own point and its own noise, so that any may be left out."""
        return self.weights is None and self.noise.ndim == 1


def _finite(array: np.ndarray, what: str, remedy: str = "Remove or correct them.") -> np.ndarray:
    if not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(array))
        raise ProblemError(
            f"{what} must be finite, but entry {', '.join(map(str, bad[0]))} is "
            f"{array[tuple(bad[0])]} ({len(bad)} such in all). {remedy}"
        )
    return frozen(array)


def _leave_out(argument: str) -> str:
    return (
        f"Correct them, or leave them out: keep = np.isfinite({argument}), and then "
        "kf.Observations(points[keep], values[keep], ...)."
    )


def _checked_values(values: Any) -> np.ndarray:
    if _is_complex(values):
        return _checked_values(np.real(values)) + 1j * _checked_values(np.imag(values))
    array = np.atleast_1d(real_array(values, "The observed values"))
    if not array.size or array[0].size > MOST_ENTRIES:
        raise ProblemError(
            f"The observed values have shape {array.shape}. Give a flat array, or for a vector a "
            "row for each point."
        )
    array = array.ravel() if array.size == len(array) else array
    return _finite(array, "The observed values", _leave_out("values"))


def _is_complex(values: Any) -> bool:
    try:
        return np.iscomplexobj(values)
    except ValueError:  # They are ragged, which is reported when they are read as real.
        return False


def _checked_weights(weights: Any) -> sp.csr_array:
    if not sp.issparse(weights):
        weights = np.atleast_2d(real_array(weights, "The weights"))
        if weights.ndim != 2:
            raise ProblemError(f"The weights have shape {weights.shape}. Give a matrix.")
    matrix = sp.csr_array(weights, dtype=float, copy=True)
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ProblemError("Some weights are not finite. Remove or correct them.")
    if len(empty := np.flatnonzero(np.diff(matrix.indptr) == 0)):
        raise ProblemError(f"Row {empty[0]} of the weights is all zero. Remove it and its value.")
    return matrix


def _checked_noise(noise: Any, count: int) -> np.ndarray:
    """A standard deviation for each value, or a covariance matrix that is not diagonal."""
    array = real_array(noise.toarray() if sp.issparse(noise) else noise, "The noise")
    if array.shape not in ((), (count,), (count, count)):
        raise ProblemError(
            f"The noise has shape {array.shape}, for {count} values. Give one standard deviation, "
            "one for each value, or a square covariance matrix."
        )
    if array.ndim < 2:
        array = _finite(np.broadcast_to(array, count), "The noise", _leave_out("noise"))
        if array.min() < 0:
            raise ProblemError(
                f"The noise is negative ({array.min():g}). Give a standard deviation, 0 or more."
            )
        return array
    array = _finite(array, "The noise covariance")
    deviations = np.sqrt(np.abs(array.diagonal()))
    if (np.abs(array - array.T) > 1e-6 * np.outer(deviations, deviations)).any():
        raise ProblemError("The noise covariance is not symmetric. Give the matrix, not a factor.")
    try:
        np.linalg.cholesky(array)
    except np.linalg.LinAlgError:
        raise ProblemError(
            "The noise covariance is not positive definite. Check its entries, or add the "
            "variance of an independent error to its diagonal."
        ) from None
    return frozen(deviations if np.count_nonzero(array) == count else (array + array.T) / 2)
