"""What `solution[name]` gives: a solved field or a solved parameter."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kfpde.backends.options import whole_number
from kfpde.errors import ProblemError
from kfpde.geometry import as_points
from kfpde.io.plots import plot_field
from kfpde.kernels.covariance import RadialCovariance
from kfpde.kernels.functionals import MultiIndex
from kfpde.kernels.tables import GAUSSIAN
from kfpde.solution.fields import Fields

_HIGHEST_ORDER = 4
# Coordinates read from a file, or held in float32, miss the boundary by this share of an axis.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class SolvedParameter:
    """A parameter's estimate and its standard deviation, in its own units."""

    value: float
    std: float

    def __float__(self) -> float:
        return self.value


def located(fields: Fields, X: Any, outside: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The points, brought into the first period of each periodic axis, and which are inside."""
    domain = fields.domain
    X, (low, high) = as_points(X, len(domain.axes)).copy(), domain.bounds
    for axis in np.flatnonzero(
        next(iter(fields.fits[0].backend.fields.values())).covariance.periods
    ):
        X[:, axis] = low[axis] + (X[:, axis] - low[axis]) % (high[axis] - low[axis])
    inside = domain.contains(X)
    margin = _ROUNDING * (high - low)
    doubtful = np.flatnonzero(~inside & (np.abs(X - np.clip(X, low, high)) <= margin).all(axis=1))
    for shift in np.vstack([np.diag(margin), -np.diag(margin)]) if len(doubtful) else []:
        inside[doubtful] |= domain.contains(np.clip(X[doubtful] + shift, low, high))
    if outside is None and not inside.all():
        first = int(np.argmin(inside))
        raise ProblemError(
            f"{np.sum(~inside):,} of the points are outside the domain; the first is row {first}, "
            f"({', '.join(domain.axes)}) = {tuple(X[first].tolist())}. Select with "
            "domain.contains(X), or pass outside=np.nan to get NaN there."
        )
    return X, inside


class SolvedField:
    """A field, or one of its derivatives. Call it on points of shape (n, axes).

    A point outside the domain is an error, unless `outside` gives the value to put there.
    """

    def __init__(self, fields: Fields, name: str, orders: MultiIndex | None = None) -> None:
        self._fields, self._name, self.axes = fields, name, fields.domain.axes
        self._orders = orders or (0,) * len(self.axes)

    def __repr__(self) -> str:
        return f"SolvedField({self._label} over {', '.join(self.axes)})"

    def __call__(self, X: Any, *, outside: float | None = None) -> np.ndarray:
        return self._at(self._fields.values, X, outside)

    def d(self, *axes: str) -> SolvedField:
        """The partial derivative along these axes."""
        for axis in axes:
            if axis not in self.axes:
                raise ProblemError(
                    f"There is no axis {axis!r}. Choose from: {', '.join(self.axes)}."
                )
        orders = tuple(
            k + axes.count(axis) for k, axis in zip(self._orders, self.axes, strict=True)
        )
        covariance = self._fields.fits[0].backend.fields[self._name].covariance
        if sum(orders) > _HIGHEST_ORDER:
            raise ProblemError(f"Derivatives go to order {_HIGHEST_ORDER}, not {sum(orders)}.")
        if isinstance(covariance, RadialCovariance) and GAUSSIAN < covariance.smoothness < sum(
            orders
        ):
            raise ProblemError(
                f"{self._name} has a Matérn kernel of nu = {covariance.smoothness + 0.5}, which is "
                f"too rough for a derivative of order {sum(orders)}. Solve with "
                f"kf.Field(kf.Matern({sum(orders) + 0.5}, scale=...)) and learn='likelihood'."
            )
        return SolvedField(self._fields, self._name, orders)

    def std(self, X: Any, *, outside: float | None = None) -> np.ndarray:
        """The posterior standard deviation, with the problem linearised at the solution."""
        return self._at(lambda *where: np.sqrt(self._fields.variances(*where)), X, outside)

    def interpolation_std(self, X: Any, *, outside: float | None = None) -> np.ndarray:
        """σ(φ): the standard deviation that would be left if every measurement were known."""
        variances = self._fields.interpolation_variances
        return self._at(lambda *where: np.sqrt(variances(*where)), X, outside)

    def sample(self, X: Any, count: int = 1, *, seed: int = 0) -> np.ndarray:
        """Draws from the posterior, of shape (count, n)."""
        white, rng = parameter_noise(self._fields, count, seed)
        X = located(self._fields, X, None)[0]
        return self._fields.draws({self._name: self._orders}, X, white, rng)[self._name]

    def plot(
        self,
        ax: Any = None,
        *,
        at: Mapping[str, float] | None = None,
        std: bool = False,
        band: bool = True,
        **style: Any,
    ) -> Any:
        """Draw the field, or with `std` its deviation, and return the matplotlib axes.

        `at` fixes axes, for a slice. A curve has a 95% `band`. `style` goes to matplotlib.
        """
        domain = self._fields.domain
        if std:
            return plot_field(domain, self.std, f"std of {self._label}", at=at, ax=ax, **style)
        deviation = self.std if band else None
        return plot_field(domain, self, self._label, deviation=deviation, at=at, ax=ax, **style)

    @property
    def _label(self) -> str:
        axes = "".join(np.repeat(self.axes, self._orders))
        return f"{self._name}_{axes}" if axes else self._name

    def _at(self, function: Callable[..., np.ndarray], X: Any, outside: float | None) -> np.ndarray:
        X, inside = located(self._fields, X, outside)
        out = np.full(len(X), np.nan if outside is None else float(outside))
        if inside.any():
            out[inside] = function(self._name, self._orders, X if inside.all() else X[inside])
        return out


def parameter_noise(
    fields: Fields, count: int, seed: int
) -> tuple[np.ndarray, np.random.Generator]:
    """The white noise behind `count` draws of the parameters, and a generator for the rest."""
    rng = np.random.default_rng(whole_number(seed, "seed", least=0))
    shape = fields.fits[0].parameter_root.shape[1], whole_number(count, "count")
    return rng.normal(size=shape), rng
