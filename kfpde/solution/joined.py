"""Fields that were solved region by region, under the names that the user gave them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain, SpaceTime
from kfpde.geometry.regions import Regions, in_region, regions_of, without_region
from kfpde.kernels.covariance import Covariance
from kfpde.kernels.functionals import MultiIndex
from kfpde.solution.fields import Fields


def joined(fields: Fields) -> Fields:
    """The fields as the user knows them."""
    if (regions := regions_of(fields.domain)) is None:
        return fields
    shapes = {without_region(name): shape for name, shape in fields.shapes.items()}
    parts = fields.domain, shapes, fields.fits, fields.handovers
    return JoinedFields(*parts, solved=fields, regions=regions)


def _rejoined(solved: Fields, side: str | None, is_confined: bool) -> Fields:
    return joined(solved) if side is None else joined(solved).from_side(side, confined=is_confined)


@dataclass(frozen=True, eq=False)
class JoinedFields(Fields):
    """Each point is evaluated in its own region, and is NaN where the field does not live.

    On an interface that is the region `side`, or else the later one. If `is_confined`, no other
    region than `side` counts at all.
    """

    solved: Fields = field(kw_only=True)
    regions: Regions = field(kw_only=True)
    side: str | None = None
    is_confined: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        """By way of the solved fields, whose pickle holds no function."""
        return _rejoined, (self.solved, self.side, self.is_confined)

    @property
    def covariances(self) -> dict[str, Covariance]:
        return {without_region(name): each for name, each in self.solved.covariances.items()}

    @property
    def limits_derivatives(self) -> bool:
        return self.solved.limits_derivatives

    @property
    def parameter_root(self) -> np.ndarray:
        return self.solved.parameter_root

    def from_side(self, region: str, *, confined: bool) -> Fields:
        if confined:
            self.regions.number(region)
        elif region not in self.regions.regions:
            return self
        return dataclasses.replace(self, side=region, is_confined=confined)

    def homes(self, name: str | None) -> tuple[str, ...]:
        """The regions in which the field is evaluated, or with None any field."""
        names = (self.side,) if self.side and self.is_confined else self.regions.regions
        return tuple(r for r in names if name is None or in_region(name, r) in self.solved.shapes)

    def domain_of(self, name: str) -> Domain:
        if (homes := self.homes(name)) == self.regions.regions:
            return self.domain
        if not homes:
            raise ProblemError(f"{name} does not live in {self.side}. Name one of its own regions.")
        space = self.regions.only(homes)
        if not isinstance(self.domain, SpaceTime):
            return space
        return SpaceTime(space, **{self.domain.axes[-1]: self.domain.interval})

    def values(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        return self._gathered(self.solved.values, name, orders, X)

    def variances(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        return self._gathered(self.solved.variances, name, orders, X)

    def interpolation_variances(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        return self._gathered(self.solved.interpolation_variances, name, orders, X)

    def draws(
        self,
        wanted: Mapping[str, MultiIndex],
        X: np.ndarray,
        white: np.ndarray,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        rows = {own: here for name in wanted for own, here in self._shares(name, X)}
        asked = {own: wanted[without_region(own)] for own in rows}
        draws = {name: np.full((white.shape[1], len(X)), np.nan) for name in wanted}
        for own, drawn in self.solved.draws(asked, X, white, rng).items() if asked else ():
            draws[without_region(own)][:, rows[own]] = drawn[:, rows[own]]
        return draws

    def _gathered(
        self, function: Callable[..., np.ndarray], name: str, orders: MultiIndex, X: np.ndarray
    ) -> np.ndarray:
        out = np.full(len(X), np.nan)
        for own, here in self._shares(name, X):
            out[here] = function(own, orders, X[here])
        return out

    def _shares(self, name: str, X: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """The solver's name for the field in each region that has points, and their indices."""
        found = self.regions.locate(X, self.homes(name), first=self.side)
        for number in np.unique(found[found >= 0]):
            yield in_region(name, self.regions.regions[number]), np.flatnonzero(found == number)
