"""A field of some axes alone, asked at points of those axes."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import cast

import numpy as np

from kfpde.geometry import Box, Domain, SpaceTime
from kfpde.kernels.functionals import MultiIndex
from kfpde.solution.fields import Fields


def on_own_axes(fields: Fields, name: str) -> Fields:
    """The fields, as seen from the axes that the named one depends on."""
    if not fields.covariances[name].constant_along:
        return fields
    return cast(Fields, _Projected(fields, name))


def _shadow(domain: Domain, own: list[int]) -> Domain:
    """Where a field of these axes is defined: all of space, or else the range of each axis."""
    axes = tuple(domain.axes[axis] for axis in own)
    if isinstance(domain, SpaceTime) and axes == domain.space_axes:
        return domain.space
    return Box(**dict(zip(axes, domain.bounds.T[own], strict=True)))


class _Projected:
    """What a solved field asks of `Fields`, with the missing coordinates filled in."""

    def __init__(self, fields: Fields, name: str) -> None:
        covariance, self._fields = copy.copy(fields.covariances[name]), fields
        self._own = own = np.flatnonzero(covariance.varies).tolist()
        vars(covariance)["periods"] = tuple(covariance.periods[axis] for axis in own)
        self.domain, self.covariances = _shadow(fields.domain, own), {name: covariance}
        self._name, self.parameter_root, self.ranks = name, fields.parameter_root, fields.ranks

    def from_side(self, region: str, *, confined: bool) -> Fields:
        return on_own_axes(self._fields.from_side(region, confined=confined), self._name)

    def domain_of(self, name: str) -> Domain:
        own = self._fields.domain_of(name)
        return self.domain if own is self._fields.domain else _shadow(own, self._own)

    def values(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        return self._fields.values(name, self._orders(orders), self._points(X))

    def variances(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        return self._fields.variances(name, self._orders(orders), self._points(X))

    def interpolation_variances(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        return self._fields.interpolation_variances(name, self._orders(orders), self._points(X))

    def draws(
        self,
        wanted: Mapping[str, MultiIndex],
        X: np.ndarray,
        white: np.ndarray,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        whole = {name: self._orders(orders) for name, orders in wanted.items()}
        return self._fields.draws(whole, self._points(X), white, rng)

    def _orders(self, orders: MultiIndex) -> MultiIndex:
        along = dict(zip(self._own, orders, strict=True))
        return tuple(along.get(axis, 0) for axis in range(len(self._fields.domain.axes)))

    def _points(self, X: np.ndarray) -> np.ndarray:
        points = np.tile(self._fields.domain.bounds[0], (len(X), 1))
        points[:, self._own] = X
        return points
