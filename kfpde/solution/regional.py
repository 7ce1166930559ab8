"""A user's function of a solution on `kf.Regions`, with each region's own fields and data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.checks import location
from kfpde.problem.arguments import ByName
from kfpde.problem.components import whole_of
from kfpde.problem.sides import given_in
from kfpde.solution.evaluation import Quantity
from kfpde.solution.joined import JoinedFields
from kfpde.solution.queries import inside_only


class RegionalQuantity(Quantity):
    """It is defined where all the fields that it asks for live, and an integral covers no more."""

    def __init__(
        self,
        function: Callable[..., Any],
        fields: JoinedFields,
        parameters: Mapping[str, float],
        given: Mapping[str, Any],
        what: str,
    ) -> None:
        self._regions, asked = fields.regions, []
        if callable(function):
            offered = [*fields.domain.axes, *map(whole_of, fields.shapes), *parameters, *given]
            asked = ByName(function, [*dict.fromkeys(offered), "normal"], what).names
        homes = [fields.homes(name) for name in fields.shapes if whole_of(name) in asked]
        self._homes = tuple(r for r in fields.homes(None) if all(r in each for each in homes))
        if not self._homes:
            where = fields.side or "any one region"
            raise ProblemError(f"{what} asks for fields that do not all live in {where}. Split it.")
        self._parts: dict[str, Quantity] = {}
        self._lacking: dict[str, str] = {}
        for region in self._homes:
            own = given_in(given, region)
            if lacking := [name for name in asked if name in given and name not in own]:
                self._lacking[region] = lacking[0]
            else:
                side = fields.from_side(region, confined=True)
                self._parts[region] = Quantity(function, side, parameters, own, what)
        self._what = what
        vars(self).update(vars(self._part(next(iter(self._parts), self._homes[0]))))
        self._fields = fields

    def at(self, X: Any) -> np.ndarray:
        X = inside_only(self._fields, X)
        if len(off := np.flatnonzero(self._regions.locate(X, self._homes) < 0)):
            raise ProblemError(
                f"{self._what} is defined only in {' and '.join(self._homes)}, and "
                f"{location(X[off[0]])} is not there. Select with domain.region(name).contains(X)."
            )
        return super().at(X)

    def integral(self, on: Any, at: Any, count: int) -> Any:
        regions = self._regions
        for name in self._checked_parts(on):
            is_met = name not in regions.parts or any(
                regions.is_bounded_by(region, name) for region in self._homes
            )
            if not is_met or (name in regions.regions and name not in self._homes):
                raise ProblemError(
                    f"{self._what} is defined only in {' and '.join(self._homes)}, and nowhere on "
                    f"{name!r}. Integrate over a part that its fields reach."
                )
        return super().integral(on, at, count)

    def _part(self, region: str) -> Quantity:
        if region in self._lacking:
            name = self._lacking[region]
            raise ProblemError(
                f"{self._what} asks for {name}, and given[{name!r}] has no entry for {region}. "
                f'Pass one, in given={{"{name}": ...}}, or keep to the other regions.'
            )
        return self._parts[region]

    def _components(self, X: np.ndarray, normal: np.ndarray) -> np.ndarray:
        found = self._regions.locate(X, self._homes)
        values = np.zeros((len(self._traced.reads), len(X)))
        for number in np.unique(found[found >= 0]):
            here, part = found == number, self._part(self._regions.regions[number])
            if part._form != self._form:
                raise ProblemError(
                    f"{self._what} gives {self._form} in one region and {part._form} in another. "
                    "Give its data the same shape and type in all of them."
                )
            values[:, here] = part._components(X[here], normal[here])
        return values
