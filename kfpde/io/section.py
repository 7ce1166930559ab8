"""The line or plane through a domain that a picture shows, and points that cover it."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain
from kfpde.geometry.checks import real_array
from kfpde.geometry.lattice import tensor
from kfpde.geometry.regions import regions_of

_TICKS = {1: 1001, 2: 201}
_BISECTIONS = 10


class Section:
    """Its own coordinates run from 0 to 1 along each of the `free` axes."""

    def __init__(self, domain: Domain, at: Mapping[str, float] | None) -> None:
        self._domain = domain
        self.fixed = _checked(domain, {} if at is None else at)
        free = [axis for axis in domain.axes if axis not in self.fixed]
        if not free:
            raise ProblemError("at fixes every axis, which leaves one point. Leave an axis free.")
        middle = dict(zip(domain.axes, domain.bounds.mean(axis=0).tolist(), strict=True))
        self.fixed |= {axis: middle[axis] for axis in free[2:]}
        self.free = free[:2]
        self.columns = [domain.axes.index(axis) for axis in self.free]

    def __str__(self) -> str:
        axes = [axis for axis in self._domain.axes if axis in self.fixed]
        return ", ".join(f"{axis} = {self.fixed[axis]:g}" for axis in axes)

    def place(self, own: np.ndarray) -> np.ndarray:
        """The domain's coordinates of these points."""
        X = np.tile([self.fixed.get(axis, 0.0) for axis in self._domain.axes], (len(own), 1))
        low, high = self._domain.bounds[:, self.columns]
        X[:, self.columns] = np.clip(low + own * (high - low), low, high)
        return X

    def contains(self, own: np.ndarray) -> np.ndarray:
        return self._domain.contains(self.place(own))

    def cover(self) -> tuple[np.ndarray, np.ndarray]:
        """A lattice and the points where its lines leave the domain; which of them are inside."""
        dimension = len(self.free)
        lattice = tensor([np.linspace(0, 1, _TICKS[dimension])] * dimension)
        inside = self.contains(lattice)
        if inside.sum() <= dimension:
            raise ProblemError(
                f"The picture{f' at {self}' if self.fixed else ''} misses the domain. Choose a "
                "slice through it with at=."
            )
        nodes = np.arange(len(lattice)).reshape([_TICKS[dimension]] * dimension)
        edges = np.hstack([[n[:-1].ravel(), n[1:].ravel()] for n in (nodes, nodes.T)[:dimension]])
        edges = edges[:, inside[edges[0]] != inside[edges[1]]]
        start, outer = lattice[np.where(inside[edges[0]], edges, edges[::-1])]
        inner = _last_alike(self.contains, start, outer)
        rim = inner[(inner != start).any(axis=1)]
        return np.concatenate([lattice, rim]), np.append(inside, np.ones(len(rim), dtype=bool))

    def crossings(self, own: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which pairs of the points lie in different regions, and the place between each such."""
        if (regions := regions_of(self._domain)) is None:
            return np.zeros(pairs.shape[:-1], bool), self.place(own[:0])

        def region(some: np.ndarray) -> np.ndarray:
            return regions.locate(self.place(some))

        ends = region(own)[pairs]
        is_crossed = ends[..., 0] != ends[..., 1]
        start, end = own[pairs[is_crossed].T]
        return is_crossed, self.place(_last_alike(region, start, end))


def _last_alike(
    label: Callable[[np.ndarray], np.ndarray], start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """On the way from each start to its end, the last place that has the start's label."""
    wanted = label(start)
    for _ in range(_BISECTIONS):
        middle = (start + end) / 2
        is_alike = (label(middle) == wanted)[:, None]
        start, end = np.where(is_alike, middle, start), np.where(is_alike, end, middle)
    return start


def _checked(domain: Domain, at: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(at, Mapping) or not set(at) <= set(domain.axes):
        raise ProblemError(
            f"at is {at!r}. Give a dict that fixes some of the axes {', '.join(domain.axes)}, "
            f"such as at={{{domain.axes[-1]!r}: {domain.bounds[1, -1]:g}}}."
        )
    for axis, value in at.items():
        low, high = domain.bounds[:, domain.axes.index(axis)]
        number, margin = real_array(value, f"at[{axis!r}]"), 1e-9 * (high - low)
        if number.ndim or not low - margin <= number <= high + margin:
            raise ProblemError(
                f"at has {axis} = {value}. Give one number from {low:g} to {high:g}."
            )
    return {axis: float(value) for axis, value in at.items()}
