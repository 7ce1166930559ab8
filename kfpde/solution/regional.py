"""A user's function of a solution on `kf.Regions`, with each region's own fields and data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain
from kfpde.geometry.checks import location
from kfpde.geometry.patches import patches_of
from kfpde.problem.arguments import ByName
from kfpde.problem.components import whole_of
from kfpde.problem.sides import given_in
from kfpde.solution.evaluation import Quantity
from kfpde.solution.joined import JoinedFields
from kfpde.solution.queries import inside_only

# Of the domain's size: the step across an interface, which is far thinner than any region.
_BEYOND = 1e-7


def checked_sides(domain: Domain, between: Any, on: Any) -> Sequence[str]:
    is_pair = isinstance(between, tuple | list) and len(between) == 2 and between[0] != between[1]
    if not is_pair or on != "interior" or not all(each in domain.regions for each in between):
        choices = f"two of {', '.join(domain.regions)}" if domain.regions else "kf.Regions"
        raise ProblemError(f"between is {between!r:.60}. It needs {choices}, and no on=.")
    return between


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
        if len(off := np.flatnonzero(~self._is_defined(X))):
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

    def integral_between(self, sides: Sequence[str], at: Any, count: int) -> Any:
        """Over the first region's boundary, where the second lies beyond it."""
        regions, domain = self._regions, self._fields.domain
        step = _BEYOND * np.ptp(regions.bounds, axis=0).max()
        touched = False

        def integrand(X: np.ndarray, normal: np.ndarray) -> np.ndarray:
            nonlocal touched
            beyond = X[:, : normal.shape[1]] + step * normal
            touches = regions.region(sides[1]).contains(beyond)
            touched |= bool(touches.any())
            values = np.zeros((len(self._traced.reads), len(X)))
            values[:, touches] = self._finite_components(X[touches], normal[touches])
            return values

        patches = patches_of(
            domain.region(sides[0]), ["boundary"], self._checked_instant(at), count
        )
        result = self._form.joined(self._over(patches, count, integrand))
        if not touched:
            raise ProblemError(f"{sides[0]} and {sides[1]} do not touch. Name two regions that do.")
        return result if result.ndim else result.item()

    def _is_defined(self, X: np.ndarray) -> np.ndarray:
        return self._regions.locate(X, self._homes) >= 0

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
