"""Checks of the regions that a statement names."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain, Regions
from kfpde.geometry.checks import location
from kfpde.geometry.regions import regions_of
from kfpde.problem._values import Value, number_or_function


def check_regions(names: Collection[Any] | None, domain: Domain, what: str) -> None:
    if names is None:
        return
    if not domain.regions:
        raise ProblemError(
            f"{what} goes by region, but the domain has none. Make it kf.Regions(a=..., b=...), "
            "or read its mesh with kf.read_mesh(path, regions=True)."
        )
    choices = f"Choose from: {', '.join(map(repr, domain.regions))}."
    if not names:
        raise ProblemError(f"{what} names no region. {choices}")
    for name in names:
        if name not in domain.regions:
            raise ProblemError(f"{what} names {name!r}, and there is no such region. {choices}")


def checked_data(value: Any, domain: Domain, what: str) -> Value:
    """An entry of `given`, which may be a dict by region."""
    if callable(value) or not isinstance(value, Mapping):
        return number_or_function(value, what)
    check_regions(value, domain, what)
    return {name: number_or_function(each, f"{what}[{name!r}]") for name, each in value.items()}


def check_touching(pair: tuple[str, str], domain: Domain) -> None:
    check_regions(pair, domain, "A kf.Interface")
    regions = regions_of(domain)
    assert regions is not None
    if not regions.pieces_between(*pair):
        others = [name for name in regions.regions if regions.pieces_between(pair[0], name)]
        raise ProblemError(
            f"A kf.Interface is between {pair[0]} and {pair[1]}, which do not touch: {pair[0]} "
            f"touches {' and '.join(others) or 'no other region'}. Name regions that share some "
            "boundary, or close the gap between these."
        )


def check_repeating(regions: Regions, axis: str) -> None:
    """The regions must fill a box, and meet themselves across its faces."""
    points, k = regions.sample(1000, "grid"), regions.axes.index(axis)
    X = points.on("boundary")
    if not np.isclose(X[:, None], regions.bounds, 0, 4 * regions._tolerance).any(axis=(1, 2)).all():
        raise ProblemError(
            f"Only a box can repeat along {axis}, and these regions do not fill one. Make the "
            "first region a kf.Box, and keep the others within it."
        )
    lower = regions.sample_inside(2000)
    upper = lower.copy()
    lower[:, k], upper[:, k] = regions.bounds[:, k]
    if len(odd := np.flatnonzero(regions.locate(lower) != regions.locate(upper))) > 2:
        raise ProblemError(
            f"The regions do not repeat along {axis}: {location(lower[odd[0]])} and "
            f"{location(upper[odd[0]])} lie in different ones. Shift the cell, so that its faces "
            "cut through the regions and are no interface."
        )
