"""A user's function of a solution: its values at points, and its integrals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.checks import location, real_array
from kfpde.geometry.cubature import Patches, integral
from kfpde.geometry.domain import tolerance_of
from kfpde.geometry.normals import boundary_normals
from kfpde.geometry.patches import patches_of
from kfpde.problem.arguments import ByName
from kfpde.problem.components import Form, as_array, forms_of
from kfpde.problem.given import Given
from kfpde.problem.jets import LAPLACIAN, NORMAL, Axes, Read
from kfpde.problem.notices import warn
from kfpde.problem.residuals import Lookup, Scope, Traced
from kfpde.solution.fields import Fields
from kfpde.solution.queries import inside_only, located
from kfpde.solution.unknowns import SolvedField

# By the number of dimensions, the points that an integral may take; more for a larger solution.
_BUDGETS, _FOR_EACH_POINT = (1, 4_000, 30_000, 120_000), 8
# Every rank holds all of a quadrature, so that is sized for at most this many points.
_MOST_IF_DIVIDED = 2_000_000
_INSTANTS = {"initial": 0, "final": 1}


class Quantity:
    """A function written like a residual. An entry of `given` is None if it was not saved."""

    def __init__(
        self,
        function: Callable[..., Any],
        fields: Fields,
        parameters: Mapping[str, float],
        given: Mapping[str, Any],
        what: str,
    ) -> None:
        if not callable(function):
            raise ProblemError(f"{what} is {function!r}. Give one such as lambda u: u.value.")
        self._fields, self._parameters, self._what = fields, parameters, what
        domain = fields.domain
        self._axes = Axes(domain.axes, len(domain.space_axes))
        data = {name: Given(value, domain, f"given[{name!r}]") for name, value in given.items()}
        scope = Scope(self._axes, forms_of(fields.shapes), tuple(parameters), data)
        by_name = ByName(function, scope.names, what)
        if lost := [name for name in by_name.names if name in given and given[name] is None]:
            raise ProblemError(
                f"{what} asks for {lost[0]}, which was given as a function or a table, and a saved "
                f'solution holds no code. Pass it again: given={{"{lost[0]}": ...}}.'
            )

        def body(lookup: Lookup) -> Any:
            array = as_array(by_name(lookup), what)
            self._form = Form.of(array)
            return self._form.split(array if self._form.is_complex else array.astype(float))

        self._traced = Traced(body, [by_name], scope, what)
        self._reads = list(dict.fromkeys(read for row in self._traced.reads for read in row))
        for read in self._reads:
            SolvedField(fields, read.field)._check_order(read.order)

    def at(self, X: Any) -> np.ndarray:
        X = inside_only(self._fields, X)
        if not len(X) and self._fields.ranks.size > 1:  # The other ranks' points may lie here.
            X = self._fields.domain.sample_inside(1)
            normal = np.ones((1, self._axes.space * self._traced.needs_normal))
            return self._form.joined(list(self._components(X, normal)[:, :0]))
        normal = np.zeros((len(X), 0))
        if self._traced.needs_normal:
            normal = boundary_normals(self._fields.domain, X)
            if len(off := np.flatnonzero(~normal.any(axis=1))):
                raise ProblemError(
                    f"{self._what} uses the normal, which is not known at {location(X[off[0]])}. "
                    "Give points on the boundary, or use u.grad with a direction of your own."
                )
        return self._form.joined(list(self._components(X, normal)))

    def at_or(self, X: Any, outside: float) -> np.ndarray:
        """With the value `outside` wherever it is not defined."""
        X, inside = located(self._fields, X)
        inside[inside] = self._is_defined(X[inside])
        found = self.at(X[inside])
        values = np.full((len(X), *found.shape[1:]), outside, found.dtype)
        values[inside] = found
        return values

    def _is_defined(self, X: np.ndarray) -> np.ndarray:
        return np.ones(len(X), bool)

    def integral(self, on: Any, at: Any, count: int) -> Any:
        """`count` is the number of the solution's points."""
        domain = self._fields.domain
        count = min(count, _MOST_IF_DIVIDED) if self._fields.ranks.size > 1 else count
        names, instant = self._checked_parts(on), self._checked_instant(at)
        instants = _INSTANTS if domain.time_axis else {}
        volumes = ("interior", *instants, *domain.regions)
        whole = [name for name in names if name in volumes]
        if whole and self._traced.needs_normal:
            raise ProblemError(
                f"{self._what} uses the normal, which exists only on the boundary of space. Name "
                'a part of that, such as on="boundary".'
            )
        if whole and len(names) > 1 and not set(names) <= set(domain.regions):
            raise ProblemError(f"on={on!r} mixes a volume with other parts. Integrate each alone.")
        if names[0] in instants:
            if instant is not None:
                raise ProblemError(f"on={on!r} is an instant already. Leave out at=.")
            instant = domain.bounds[_INSTANTS[names[0]], -1]
        regions = [name for name in domain.regions if name in names] or domain.regions
        if whole and regions:
            pieces = [patches_of(domain.region(name), None, instant, count) for name in regions]
        else:
            pieces = [patches_of(domain, None if whole else names, instant, count)]
        result = self._form.joined(np.sum([self._over(each, count) for each in pieces], axis=0))
        return result if result.ndim else result.item()

    def _over(self, patches: Patches, count: int, integrand: Any = None) -> Any:
        domain = self._fields.domain
        budget = _BUDGETS[min(patches.dimension, len(_BUDGETS) - 1)]
        share = patches.dimension / len(domain.axes)
        budget = max(budget, round(_FOR_EACH_POINT * count**share))
        total, trouble = integral(
            patches, integrand or self._finite_components, domain.bounds, budget
        )
        if trouble is not None:
            warn(
                f"The integral does not settle: {self._what[0].lower()}{self._what[1:]} is "
                f"singular near {location(trouble)}. Check that it is integrable there."
            )
        return total

    def _checked_parts(self, on: Any) -> list[str]:
        parts = ("interior", *self._fields.domain.regions, *self._fields.domain.parts)
        names = list(on) if isinstance(on, list | tuple | set | frozenset) and on else [on]
        for name in names:
            if not isinstance(name, str) or name not in parts:
                raise ProblemError(
                    f"There is no part {name!r} to integrate over. Choose from: {', '.join(parts)}."
                    " For a piece of one, multiply the function by a test such as (x < 0.5)."
                )
        return names

    def _checked_instant(self, at: Any) -> float | None:
        domain = self._fields.domain
        if at is None or at == {}:
            return None
        if not isinstance(at, Mapping) or list(at) != [domain.time_axis]:
            remedy = "It picks an instant, and needs a kf.SpaceTime domain: leave it out."
            if domain.time_axis:
                remedy = f'Give an instant: at={{"{domain.time_axis}": {domain.bounds[1, -1]:g}}}.'
            raise ProblemError(f"at is {at!r}. {remedy}")
        (start, end), margin = domain.bounds[:, -1], tolerance_of(domain.bounds)[-1]
        instant = real_array(at[domain.time_axis], "The instant")
        if instant.ndim or not start - margin <= instant <= end + margin:
            raise ProblemError(f"at is {at!r}. Give one instant from {start:g} to {end:g}.")
        return float(np.clip(instant, start, end))

    def _finite_components(self, X: np.ndarray, normal: np.ndarray) -> np.ndarray:
        values = self._components(X, normal)
        if not (finite := np.isfinite(values).all(axis=0)).all():
            raise ProblemError(
                f"{self._what} is not finite at {location(X[np.argmin(finite)])}. Look for a "
                "division by zero, or a root or logarithm of a negative number."
            )
        return values

    def _components(self, X: np.ndarray, normal: np.ndarray) -> np.ndarray:
        axes, partials = self._axes, dict[Read, np.ndarray]()
        if not len(X):
            return np.zeros((len(self._traced.reads), 0))

        def value(read: Read) -> Any:
            field, derivative = read
            if derivative == LAPLACIAN:
                return sum(value(Read(field, each)) for each in axes.pure(2))
            if derivative == NORMAL:
                pairs = zip(axes.pure(1), normal.T, strict=True)
                return sum(value(Read(field, each)) * weight for each, weight in pairs)
            if read not in partials and not isinstance(derivative, str):
                partials[read] = self._fields.values(field, derivative, X)
            return partials[read]

        unknowns: dict[Any, Any] = {read: value(read) for read in self._reads}
        known = self._traced.known(X, normal)
        return self._traced.evaluate(unknowns | dict(self._parameters), known)[0]
