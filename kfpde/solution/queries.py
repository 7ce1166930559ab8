"""Checks of what a solution is asked: the points, and the count and seed of draws."""

from __future__ import annotations

from typing import Any

import numpy as np

from kfpde.backends.options import whole_number
from kfpde.errors import ProblemError
from kfpde.geometry import Domain, as_points
from kfpde.solution.fields import Fields

# Coordinates read from a file, or held in float32, miss the boundary by this share of an axis.
_ROUNDING = 1e-5


def located(fields: Fields, X: Any, name: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The points, brought into the first period of each periodic axis, and which are inside.

    Inside is where the field `name` lives, or with None the whole domain.
    """
    domain = fields.domain
    X, (low, high) = as_points(X, len(domain.axes)).copy(), domain.bounds
    periods = next(iter(fields.covariances.values())).periods
    for axis in np.flatnonzero(periods):
        X[:, axis] = low[axis] + (X[:, axis] - low[axis]) % (high[axis] - low[axis])
    return X, _inside_to_rounding(domain if name is None else fields.domain_of(name), X)


def _inside_to_rounding(domain: Domain, X: np.ndarray) -> np.ndarray:
    inside, (low, high) = domain.contains(X), domain.bounds
    margin = _ROUNDING * (high - low)
    near_bounds = (np.abs(X - np.clip(X, low, high)) <= margin).all(axis=1)
    if len(doubtful := np.flatnonzero(~inside & near_bounds)):
        for shift in (*np.diag(margin), *-np.diag(margin)):
            inside[doubtful] |= domain.contains(np.clip(X[doubtful] + shift, low, high))
    return inside


def inside_only(fields: Fields, X: Any, name: str | None = None) -> np.ndarray:
    """The located points, for a caller that can do nothing with one outside."""
    X, inside = located(fields, X, name)
    refuse_outside(fields, name, X, inside)
    return X


def refuse_outside(
    fields: Fields, name: str | None, X: np.ndarray, inside: np.ndarray, other_remedy: str = ""
) -> None:
    if not inside.all():
        first, axes = int(np.argmin(inside)), fields.domain.axes
        where, test = "the domain", "domain"
        if name is not None and fields.domain_of(name) is not fields.domain:
            where, test = f"the region in which {name} is asked", "domain.region(name)"
        raise ProblemError(
            f"{np.sum(~inside):,} of the points are outside {where}; the first is row {first}, "
            f"({', '.join(axes)}) = {tuple(X[first].tolist())}. Select with "
            f"{test}.contains(X){other_remedy}."
        )


def parameter_noise(
    fields: Fields, count: int, seed: int
) -> tuple[np.ndarray, np.random.Generator]:
    """The white noise behind `count` draws of the parameters, and a generator for the rest."""
    rng = np.random.default_rng(whole_number(seed, "seed", least=0))
    shape = fields.parameter_root.shape[1], whole_number(count, "count")
    return rng.normal(size=shape), rng
