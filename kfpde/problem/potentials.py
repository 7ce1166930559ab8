"""Point sources of Poisson's equation in closed form, as the mean of their field.

The points then have only the smooth remainder to resolve. In three dimensions that is a few
thousand of them, where the source's own bump takes tens of thousands.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy.special import exp1, hyp1f1

from kfpde.geometry import Domain
from kfpde.geometry.regions import region_of
from kfpde.kernels.chain_rule import chain_terms
from kfpde.kernels.functionals import MultiIndex
from kfpde.problem.collocation import Model
from kfpde.problem.jets import LAPLACIAN, Axes
from kfpde.problem.rules import Rule
from kfpde.problem.sources import Source

_TRIED = 256
# Beyond this half square, a Gaussian is below rounding.
_FAR = 45.0


@dataclass(frozen=True, eq=False)
class Potentials:
    """`level` plus the fields in free space whose −Δ is each bump times its strength."""

    centers: np.ndarray
    deviations: np.ndarray
    strengths: np.ndarray
    level: float

    def __call__(self, X: np.ndarray, orders: MultiIndex) -> np.ndarray:
        total = np.full(len(X), 0.0 if any(orders) else self.level)
        for center, deviation, strength in zip(
            self.centers, self.deviations, self.strengths, strict=True
        ):
            unit = _unit_potential((X - center) / deviation, orders)
            total += strength * deviation ** (2 - X.shape[1] - sum(orders)) * unit
        return total

    def harmonic(self, X: np.ndarray, orders: MultiIndex) -> np.ndarray:
        """As the solver sees it: without the Laplacian, and so without the bumps that it meets."""
        if sum(orders) != 2 or max(orders) != 2:
            return self(X, orders)
        second = [self(X, tuple(each)) for each in 2 * np.eye(len(orders), dtype=int)]
        return second[orders.index(2)] - np.mean(second, axis=0)


def _unit_potential(Y: np.ndarray, orders: MultiIndex) -> np.ndarray:
    """That of a bump with a unit deviation, which is a function of s = |Y|² / 2."""
    dimension, s, total = Y.shape[1], np.sum(Y**2, axis=1) / 2, np.zeros(len(Y))
    for count, factors in chain_terms(orders):
        if all(sum(each) == max(each) <= 2 for each in factors):
            slopes = math.prod(Y[:, each.index(1)] for each in factors if 1 in each)
            radial = _moment(dimension / 2 + len(factors) - 1, s) + np.exp(-s)
            total += count * (-1) ** len(factors) * radial * slopes
    return total / (2 * (2 * math.pi) ** (dimension / 2))


def _moment(a: float, s: np.ndarray) -> np.ndarray:
    """∫₀¹ tᵃ⁻¹ exp(−s t) dt, continued to a ≤ 0; at a = 0, less its infinite constant."""
    if a == 0:
        s = np.maximum(s, 1e-300)
        return -np.log(s) - exp1(s)
    values, is_near = math.gamma(a) * np.maximum(s, _FAR) ** -a, s < _FAR
    values[is_near] = hyp1f1(a, a + 1, -s[is_near]) / a
    return values


def closed_forms(
    rules: Sequence[Rule], model: Model, domain: Domain
) -> tuple[dict[str, Potentials], list[Source]]:
    """The mean of each field whose sources have a closed form, and those sources."""
    found = defaultdict(list)
    for rule in rules if domain.time_axis is None else ():
        own = domain if rule.region is None else domain.region(rule.region)
        for source, bump in rule.residual.sources.items() if rule.is_interior else ():
            holders = [r for r in rules if r.region == rule.region and source in r.residual.sources]
            if len(holders) == 1 and own.contains([bump.center])[0]:
                X = np.vstack([bump.center, own.sample_inside(_TRIED)])
                for name, strength in _strength(rule, source, X, model.axes):
                    if _is_left_alone(name, rules, model):
                        found[name].append((source, bump.center, bump.deviation, strength))
    means = {}
    for name, entries in found.items():
        centers, deviations, strengths = map(np.array, list(zip(*entries, strict=True))[1:])
        own = domain if (region := region_of(name)) is None else domain.region(region)
        value = model.axes.partial()
        usual = Potentials(centers, deviations, strengths, 0.0)(own.sample_inside(_TRIED), value)
        level = cast(float, model.priors[name].mean) - float(usual.mean())
        means[name] = Potentials(centers, deviations, strengths, level)
    return means, [entry[0] for entries in found.values() for entry in entries]


def _is_left_alone(name: str, rules: Sequence[Rule], model: Model) -> bool:
    """Whether the field has a plain prior, and no second equation would meet its peak."""
    rows = [reads for rule in rules if rule.is_interior for reads in rule.residual.reads]
    readers = sum(any(read.field == name for read in reads) for reads in rows)
    prior = model.priors[name]
    return readers == 1 and prior.transform is None and not callable(prior.mean)


@np.errstate(all="ignore")
def _strength(rule: Rule, source: Source, X: np.ndarray, axes: Axes) -> Iterator[tuple[str, float]]:
    """The field u and q / a, if the source's one residual is a Δu + q δ + data, with fixed a, q."""
    residual, rng = rule.residual, np.random.default_rng(0)
    if residual.parameters or rule.slack or residual.labels.count(str(source)) != 1:
        return
    state: dict[Any, Any] = {read: rng.normal(size=len(X)) for read in rule.reads}
    known, row = residual.known(X, np.zeros((len(X), 0))), residual.labels.index(str(source))
    known[row] = 0.0
    without, slopes = residual.evaluate(state, known)
    # So large a source leaves the rounding of the other terms behind.
    known[row] = 1e100
    strengths = (residual.evaluate(state, known)[0] - without) / 1e100
    if len(holding := np.flatnonzero(strengths.any(axis=1))) != 1:
        return
    reads, q = residual.reads[holding[0]], strengths[holding[0]]
    derivatives = {read.derivative for read in reads}
    if len({read.field for read in reads}) == 1 and derivatives in ({LAPLACIAN}, {*axes.pure(2)}):
        a = np.array([slopes[holding[0]][read] for read in reads])
        if all(np.ptp(each) <= 1e-12 * np.abs(each).min() for each in (a, q)) and a.all():
            yield reads[0].field, float(q[0] / a[0, 0])
