"""What `solution[name]` gives: a solved field or a solved parameter."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.usage import usage
from kfpde.io.plots import plot_field
from kfpde.kernels.covariance import RadialCovariance
from kfpde.kernels.functionals import MultiIndex
from kfpde.kernels.tables import GAUSSIAN
from kfpde.kernels.threads import limited_blas
from kfpde.solution.fields import Fields
from kfpde.solution.queries import inside_only, located, parameter_noise, refuse_outside

_HIGHEST_ORDER = 4
_takes_points = usage(
    "Give the points as one array, with a row for each and a column for each axis: "
    "u([[0.5, 0.5]]), or u(np.column_stack([x, y]))."
)


@dataclass(frozen=True)
class SolvedParameter:
    """A parameter's estimate and its standard deviation, in its own units."""

    value: float
    std: float

    def __float__(self) -> float:
        return self.value


class SolvedField:
    """A field, or one of its derivatives. Call it on points of shape (n, axes).

    A point outside the domain is an error, unless `outside` gives the value to put there. On an
    interface, `region` names the side to evaluate; points must then lie in that region.
    """

    def __init__(self, fields: Fields, name: str, orders: MultiIndex | None = None) -> None:
        self._fields, self._name, self.axes = fields, name, fields.domain.axes
        self._orders = orders or (0,) * len(self.axes)

    def __repr__(self) -> str:
        return f"SolvedField({self._label} over {', '.join(self.axes)})"

    @_takes_points
    def __call__(
        self, X: Any, *, outside: float | None = None, region: str | None = None
    ) -> np.ndarray:
        fields = self._fields_in(region)
        return self._at(fields, fields.values, X, outside)

    def __getattr__(self, name: str) -> NoReturn:
        remedy = ""
        if name in ("value", "grad", "hessian", "laplacian", "dn"):
            remedy = f" Write {self._in_place_of(name)}, for points X."
        raise AttributeError(f"A solved field has no attribute {name!r}.{remedy}")

    def d(self, *axes: str) -> SolvedField:
        """The partial derivative along these axes, of an order below ν and 4 at most."""
        for axis in axes:
            if axis not in self.axes:
                raise ProblemError(
                    f"There is no axis {axis!r}. Choose from: {', '.join(self.axes)}."
                )
        orders = tuple(
            k + axes.count(axis) for k, axis in zip(self._orders, self.axes, strict=True)
        )
        self._check_order(sum(orders))
        return SolvedField(self._fields, self._name, orders)

    @_takes_points
    def std(self, X: Any, *, outside: float | None = None, region: str | None = None) -> np.ndarray:
        """The posterior standard deviation, with the problem linearised at the solution."""
        fields = self._fields_in(region)
        return self._at(fields, lambda *where: np.sqrt(fields.variances(*where)), X, outside)

    @_takes_points
    def interpolation_std(
        self, X: Any, *, outside: float | None = None, region: str | None = None
    ) -> np.ndarray:
        """σ(φ): the standard deviation that would be left if every measurement were known."""
        fields = self._fields_in(region)
        variances = fields.interpolation_variances
        return self._at(fields, lambda *where: np.sqrt(variances(*where)), X, outside)

    @_takes_points
    def sample(self, X: Any, count: int = 1, *, seed: int = 0) -> np.ndarray:
        """Draws from the posterior, of shape (count, n)."""
        with self._fields.ranks.together(), limited_blas():
            white, rng = parameter_noise(self._fields, count, seed)
            X = inside_only(self._fields, X, self._name)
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
        domain = self._fields.domain_of(self._name)
        if std:
            return plot_field(domain, self.std, f"std of {self._label}", at=at, ax=ax, **style)
        deviation = self.std if band else None
        return plot_field(domain, self, self._label, deviation=deviation, at=at, ax=ax, **style)

    @property
    def _label(self) -> str:
        axes = "".join(np.repeat(self.axes, self._orders))
        return f"{self._name}_{axes}" if axes else self._name

    def _in_place_of(self, attribute: str) -> str:
        """What a jet's attribute is for a solved field."""
        u, space = self._name, self._fields.domain.space_axes
        gradient = "np.column_stack([" + ", ".join(f'{u}.d("{a}")(X)' for a in space) + "])"
        return {
            "value": f"{u}(X)",
            "grad": gradient,
            "hessian": f'each entry as {u}.d("{space[0]}", "{space[-1]}")(X)',
            "laplacian": " + ".join(f'{u}.d("{a}", "{a}")(X)' for a in space),
            "dn": f"({gradient} * normals).sum(axis=1)",
        }[attribute]

    def _check_order(self, order: int) -> None:
        if order > _HIGHEST_ORDER:
            raise ProblemError(
                f"Derivatives go to order {_HIGHEST_ORDER}, not {order}. For a higher one, solve "
                "with a lower derivative as a field of its own."
            )
        covariance = self._fields.covariances[self._name]
        if not isinstance(covariance, RadialCovariance) or covariance.smoothness == GAUSSIAN:
            return
        if covariance.smoothness < order and self._fields.limits_derivatives:
            raise ProblemError(
                f"{self._name} has a Matérn kernel of nu = {covariance.smoothness + 0.5}, which is "
                f"too rough for a derivative of order {order}. Solve with "
                f"kf.Field(kf.Matern({order + 0.5}, scale=...)) and learn='likelihood'."
            )

    def _preferring(self, region: str) -> SolvedField:
        """The same field, which on an interface of this region takes its side."""
        return SolvedField(self._fields.from_side(region, confined=False), self._name, self._orders)

    def _fields_in(self, region: str | None) -> Fields:
        return self._fields if region is None else self._fields.from_side(region, confined=True)

    def _at(
        self, fields: Fields, function: Callable[..., np.ndarray], X: Any, outside: float | None
    ) -> np.ndarray:
        with fields.ranks.together(), limited_blas():
            X, inside = located(fields, X, self._name)
            if outside is None:
                remedy = ", or pass outside=np.nan to get NaN there"
                refuse_outside(fields, self._name, X, inside, remedy)
            out = np.full(len(X), np.nan if outside is None else float(outside))
            if inside.any():
                out[inside] = function(self._name, self._orders, X if inside.all() else X[inside])
            elif fields.ranks.size > 1:  # The other ranks' points may lie here.
                function(self._name, self._orders, fields.domain.sample_inside(1))
        return out
