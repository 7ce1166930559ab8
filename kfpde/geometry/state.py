"""Rebuilding a domain from what its `to_state` gave."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.ball import Ball
from kfpde.geometry.box import Box
from kfpde.geometry.cloud import PointCloud
from kfpde.geometry.domain import Domain
from kfpde.geometry.mesh import Mesh
from kfpde.geometry.polygon import Polygon
from kfpde.geometry.regions import Regions
from kfpde.geometry.spacetime import SpaceTime

_REMEDY = "The file is damaged or from a newer kfpde: save it again, or upgrade."


def domain_from_state(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Domain:
    """The inverse of `domain.to_state()`. Arrays under other names are ignored."""
    try:
        return _build(header, arrays)
    except ProblemError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise ProblemError(f"The saved domain is incomplete ({error!r}). {_REMEDY}") from error


def _build(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Domain:
    def parts() -> dict[str, np.ndarray]:
        return dict(zip(header["names"], arrays["tags"].T, strict=True))

    match header["kind"]:
        case "box":
            ranges = dict(zip(header["axes"], arrays["bounds"].T, strict=True))
            return Box(name=header["name"], **ranges)
        case "ball":
            return Ball(arrays["center"], header["radius"], header["name"], header["axes"])
        case "polygon":
            return Polygon(arrays["vertices"], header["name"], header["axes"])
        case "mesh":
            return Mesh(arrays["vertices"], arrays["facets"], parts(), header["axes"])
        case "cloud":
            points = arrays["interior"], arrays["boundary"], arrays["normals"]
            return PointCloud(*points, parts(), header["axes"])
        case "spacetime":
            time = {header["axis"]: header["interval"]}
            return SpaceTime(_build(header["space"], arrays), **time)
        case "combination":
            return _combined(header["terms"], arrays)
        case "regions":
            shares = _shares(arrays)
            terms = enumerate(header["terms"])
            return Regions(**{name: _build(each, shares[str(k)]) for k, (name, each) in terms})
    raise ProblemError(f"There is no kind of domain {header['kind']!r}. {_REMEDY}")


def _shares(arrays: Mapping[str, np.ndarray]) -> dict[str, dict[str, np.ndarray]]:
    """The arrays of each term, by its number."""
    shares: dict[str, dict[str, np.ndarray]] = {}
    for key, array in arrays.items():
        number, _, name = key.partition(".")
        shares.setdefault(number, {})[name] = array
    return shares


def _combined(terms: list[Any], arrays: Mapping[str, np.ndarray]) -> Domain:
    shares = _shares(arrays)
    domain = _build(terms[0][1], shares["0"])
    for position, (operation, header) in enumerate(terms[1:], 1):
        if operation not in ("-", "|", "&"):
            raise ProblemError(f"There is no set operation {operation!r}. {_REMEDY}")
        domain = domain._combine(operation, _build(header, shares[str(position)]))
    return domain
