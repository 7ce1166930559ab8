"""The fields as the user's equations see them: across time slabs, with means and transforms."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.geometry import Domain
from kfpde.kernels.chain_rule import chain_terms
from kfpde.kernels.covariance import Covariance
from kfpde.kernels.functionals import Functionals, MultiIndex, derivative
from kfpde.kernels.ranks import ALONE, Ranks
from kfpde.solution.fit import Fit

# The points of space at which a slab's uncertainty is averaged as it hands over to the next.
_HANDOVER_POINTS = 64


class Shape(NamedTuple):
    """A latent field's mean (a number or its derivatives), and its transform's k-th derivative."""

    mean: float | Callable[[np.ndarray, MultiIndex], np.ndarray]
    transform: Callable[[np.ndarray, int], np.ndarray] | None


@dataclass(frozen=True, eq=False)
class Fields:
    """fits[k + 1] takes over from fits[k] after the instant handovers[k]."""

    domain: Domain
    shapes: Mapping[str, Shape]
    fits: Sequence[Fit]
    handovers: Sequence[float] = ()

    @property
    def limits_derivatives(self) -> bool:
        """Whether the kernels' smoothness bounds the order of the derivatives."""
        return True

    @property
    def ranks(self) -> Ranks:
        """Those among whom the fields are divided."""
        return self.fits[0].backend.ranks if self.fits else ALONE

    @property
    def covariances(self) -> dict[str, Covariance]:
        """Each field's kernel, in the first slab."""
        return {name: field.covariance for name, field in self.fits[0].backend.fields.items()}

    @property
    def parameter_root(self) -> np.ndarray:
        """A square root of the parameters' covariance. A problem with parameters has one slab."""
        return self.fits[0].parameter_root

    def from_side(self, region: str, *, confined: bool) -> Fields:
        """The fields that this region's side of an interface has; if `confined`, no others."""
        if confined:
            self.domain.region(region)  # It explains that there is none.
        return self

    def domain_of(self, name: str) -> Domain:
        """Where the field lives."""
        return self.domain

    def values(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        return self._visible(name, orders, self._jet(name, orders, X))

    def variances(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        out = np.empty(len(X))
        for number, here in self._slabs(X):
            out[here] = self.fits[number].variance(name, self._linearized(name, orders, X[here]))
        return out + self._inherited(name, orders, X)

    def interpolation_variances(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        out = np.empty(len(X))
        for number, here in self._slabs(X):
            asked = self._linearized(name, orders, X[here])
            out[here] = self.fits[number].backend.interpolation_variance(name, asked)
        return out

    def draws(
        self,
        wanted: Mapping[str, MultiIndex],
        X: np.ndarray,
        white: np.ndarray,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        """Joint draws of shape (count, points), for parameters drawn from `white` noise."""
        count = white.shape[1]
        jets = {
            name: {
                each: np.tile(values, (count, 1))
                for each, values in self._jet(name, orders, X).items()
            }
            for name, orders in wanted.items()
        }
        for number, here in self._slabs(X):
            asked = {name: _partials(X[here], list(jet)) for name, jet in jets.items()}
            for name, drawn in self.fits[number].draw(asked, white, rng).items():
                for k, values in enumerate(jets[name].values()):
                    values[:, here] += drawn[k :: len(jets[name])].T
        return {
            name: self._visible(name, orders, jets[name])
            + np.sqrt(self._inherited(name, orders, X)) * rng.normal(size=(count, 1))
            for name, orders in wanted.items()
        }

    def _slabs(self, X: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The number of each slab that holds some of the points, and their indices."""
        slab = np.searchsorted(self.handovers, X[:, -1])
        order = np.argsort(slab, kind="stable")
        groups = np.split(order, np.searchsorted(slab[order], np.arange(1, len(self.fits))))
        return ((number, here) for number, here in enumerate(groups) if len(here))

    def _inherited(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        """A slab takes its first state as exact, so the variance of earlier slabs is added."""
        slab, totals = np.searchsorted(self.handovers, X[:, -1]), [0.0]
        for fit, instant in zip(self.fits, self.handovers[: slab.max(initial=0)], strict=False):
            places = self.domain.sample_inside(_HANDOVER_POINTS)
            places[:, -1] = instant
            totals.append(fit.variance(name, self._linearized(name, orders, places)).mean())
        return np.cumsum(totals)[slab]

    def _jet(self, name: str, orders: MultiIndex, X: np.ndarray) -> dict[MultiIndex, np.ndarray]:
        """The latent field's derivatives that this derivative of the field is made of."""
        mean, transform = self.shapes[name]
        needed = [orders]
        if transform is not None:
            factors = {factor for _, factors in chain_terms(orders) for factor in factors}
            needed = sorted({(0,) * len(orders), *factors})
        values = np.empty((len(X), len(needed)))
        for number, here in self._slabs(X):
            found = self.fits[number].mean(name, _partials(X[here], needed))
            values[here] = found.reshape(len(here), -1)
        jet = dict(zip(needed, values.T, strict=True))
        if callable(mean):
            return {each: column + mean(X, each) for each, column in jet.items()}
        return {each: column + (0.0 if any(each) else mean) for each, column in jet.items()}

    def _visible(
        self, name: str, orders: MultiIndex, jet: Mapping[MultiIndex, np.ndarray]
    ) -> np.ndarray:
        """This derivative of the field, from the latent field's jet."""
        if (transform := self.shapes[name].transform) is None:
            return jet[orders]
        xi = jet[(0,) * len(orders)]
        terms = (
            count * transform(xi, len(factors)) * math.prod(jet[each] for each in factors)
            for count, factors in chain_terms(orders)
        )
        return functools.reduce(np.add, terms)

    def _linearized(self, name: str, orders: MultiIndex, X: np.ndarray) -> Functionals:
        """How this derivative of the field varies with the latent field, at each point."""
        if (transform := self.shapes[name].transform) is None:
            return _partials(X, [orders])
        jet, value = self._jet(name, orders, X), (0,) * len(orders)
        slopes = {each: np.zeros(len(X)) for each in jet}
        for count, factors in chain_terms(orders):
            parts = [jet[each] for each in factors]
            slopes[value] += count * transform(jet[value], len(parts) + 1) * math.prod(parts)
            for k, factor in enumerate(factors):
                others = math.prod(parts[:k] + parts[k + 1 :])
                slopes[factor] += count * transform(jet[value], len(parts)) * others
        weights = sp.csr_array(np.column_stack(list(slopes.values())))
        return Functionals(X, tuple(map(derivative, jet)), np.arange(len(X)), weights)


def _partials(X: np.ndarray, orders: Sequence[MultiIndex]) -> Functionals:
    return Functionals.everywhere(X, [derivative(each) for each in orders])
