"""The user's own points, as a domain."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import checks
from kfpde.geometry.domain import Domain, State
from kfpde.geometry.footprint import Footprint
from kfpde.geometry.gaps import clear_of_boundary
from kfpde.geometry.lattice import Spacing
from kfpde.geometry.points import Contacts, Points, as_points
from kfpde.geometry.search import clearance, distinct_rows, nearest, normalized, norms, thin
from kfpde.geometry.territory import Territory


class PointCloud(Domain):
    """A domain of your own points. Sampling picks among them, at most all `size`.

    Args:
        interior: the points inside.
        boundary: the points on the boundary.
        normals: an outward row for each boundary point, NaN where it is not known.
        parts: a dict from names to indices or masks of the boundary points; or a name for each of
            them, with None, NaN or "" for a point in no part.
        axes: the axes' names, by default x, y, z.

    Examples:
        >>> import kfpde as kf
        >>> rod = kf.PointCloud([0.2, 0.5, 0.7], [0.0, 1.0], parts=["hot", "cold"])
        >>> rod.sample(rod.size).on("cold").tolist()
        [[1.0]]
    """

    size: int

    def __init__(
        self,
        interior: Any,
        boundary: Any,
        normals: Any = None,
        parts: Any = None,
        axes: Any = None,
    ) -> None:
        inner = checks.real_array(interior, "interior")
        if not inner.size:
            raise ProblemError("The point cloud is empty inside. Give some interior points.")
        dimension = inner.shape[1] if inner.ndim > 1 else 1
        self.axes = checks.axis_names(axes, dimension)
        inner = as_points(inner, dimension, "interior")
        rim = as_points([] if boundary is None else boundary, dimension, "boundary")
        self._names, self._tags = checks.memberships(
            _by_name(parts, len(rim)), len(rim), "boundary points"
        )
        piece = distinct_rows(self._tags)[1]
        self._pieces = {"boundary": tuple(np.unique(piece).tolist())}
        for name, members in zip(self._names, self._tags.T, strict=True):
            self._pieces[name] = tuple(np.unique(piece[members]).tolist())
        contacts = Contacts(np.arange(len(rim)), piece, _unit_normals(normals, rim.shape))
        self._all = self._points(np.concatenate([rim, inner]), contacts)
        self._rim, self._inner = np.split(self._all.coordinates, [len(rim)])
        self.bounds = checks.bounds_of(self._all.coordinates, self.axes)
        self.size = len(self._all)

    def __repr__(self) -> str:
        return f"PointCloud({self.size:,} points over {', '.join(self.axes)})"

    def to_state(self) -> State:
        header = {"kind": "cloud", "axes": list(self.axes), "names": self._names}
        arrays = {"interior": self._inner, "boundary": self._rim, "tags": self._tags}
        return header, arrays | {"normals": self._all.contacts.normal}

    @cached_property
    def _footprint(self) -> Footprint:
        return Footprint(self._inner, self._rim, self._all.contacts.normal, self.bounds)

    @cached_property
    def _area(self) -> float:
        if len(self.axes) == 1 or len(self._rim) < 3:
            return float(len(self._rim))
        return float((nearest(self._rim, self._rim, 3)[0][:, 2] ** (len(self.axes) - 1)).sum())

    def _contains(self, X: np.ndarray) -> np.ndarray:
        return self._footprint.contains(X, generous=True)

    def _surely_contains(self, X: np.ndarray) -> np.ndarray:
        return self._footprint.contains(X, generous=False)

    def _draw_boundary(self, count: int, rng: np.random.Generator) -> Points:
        return self._all.select(rng.permutation(len(self._rim))[:count])

    def _sample_even(self, count: int, scales: np.ndarray, rng: np.random.Generator) -> Points:
        return self._all if count >= self.size else super()._sample_even(count, scales, rng)

    def _sample_uniform(
        self, count: int, on_boundary: int | None, rng: np.random.Generator
    ) -> Points:
        if count >= self.size:
            return self._all
        if on_boundary is not None:
            on_boundary = min(on_boundary, len(self._rim)) if len(self._rim) else None
        return super()._sample_uniform(count, on_boundary, rng)

    def _sample_random(
        self, count: int, on_boundary: int | None, rng: np.random.Generator
    ) -> Points:
        if count >= self.size:
            return self._all
        if on_boundary is None:
            on_boundary = round(len(self._rim) * (count / self.size) ** (1 - 1 / len(self.axes)))
            on_boundary = min(on_boundary, count - 1)
        rim = self._draw_boundary(max(on_boundary, count - len(self._inner)), rng)
        return rim._with_interior(rng.permutation(self._inner)[: count - len(rim)])

    def _filled(
        self, points: Points, count: int, scales: np.ndarray, rng: np.random.Generator
    ) -> Points:
        for offered in (20 * (count - len(points)) + 2000, self.size):
            if len(points) < count:
                spare = self._inner[rng.permutation(len(self._inner))[:offered]]
                if offered != self.size:
                    spare = spare[clear_of_boundary(points, spare, self._even_steps(count, scales))]
                points = points._with_interior(
                    spare[self._gap_fillers(points, spare, count, scales)]
                )
        if len(points) < count:
            spare = self._gap_fillers(points, self._rim, count, scales)
            points = points.joined(self._all.select(spare))
        return points

    def _sample_steps(self, steps: np.ndarray, rng: np.random.Generator) -> Points:
        return self._thinned(steps, np.ones(self.size), rng)

    def _sample_graded(
        self,
        spacing: Spacing,
        scales: np.ndarray,
        rng: np.random.Generator,
        territory: Territory | None = None,
    ) -> Points:
        return self._thinned(scales, spacing(self._all.coordinates), rng)

    def _thinned(self, steps: np.ndarray, size: np.ndarray, rng: np.random.Generator) -> Points:
        """Points about `size` apart in x / steps, with some of every piece of boundary."""
        ticks, split = (self._all.coordinates - self.bounds[0]) / steps, len(self._rim)
        # A further coordinate sets the pieces apart, so that none crowds out another.
        places = np.column_stack([ticks[:split], 2 * size.max() * self._all.contacts.piece])
        order = rng.permutation(split)
        rim = order[thin(places[order], 0.7 * size[order])]
        inner = split + _one_per_cell(ticks[split:], size[split:])
        inner = inner[clearance(ticks[rim], ticks[inner], size.max()) > 0.75 * size[inner]]
        return self._all.select(np.sort(np.concatenate([rim, inner])))


def _one_per_cell(ticks: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The point nearest each node of a lattice that is about as fine as `size`."""
    level = np.round(2 * np.log2(size))
    ticks = ticks / 2 ** (level[:, None] / 2)
    nodes = np.round(ticks)
    # Hashed, since sorting one column is several times quicker than sorting rows.
    key = level.astype(np.int64)
    for column in nodes.T:
        key = key * 0x5851F42D4C957F2D + column.astype(np.int64)
    cell, miss = np.unique(key, return_inverse=True)[1], norms(ticks - nodes)
    least = np.full(cell.max() + 1, np.inf)
    np.minimum.at(least, cell, miss)
    best, chosen = np.flatnonzero(miss == least[cell]), np.empty(len(least), dtype=np.int64)
    chosen[cell[best]] = best
    return chosen


def _by_name(parts: Any, count: int) -> Mapping[str, Any]:
    if parts is None or isinstance(parts, Mapping):
        return parts or {}
    labels = np.asarray(parts, dtype=object)
    if labels.shape != (count,):
        raise ProblemError(
            f"parts has shape {labels.shape}. Give a name for each of the {count} boundary points, "
            "or a dict from names to their indices."
        )
    labels = np.array(["" if _is_missing(label) else label for label in labels], object).astype(str)
    return {name: labels == name for name in np.unique(labels).tolist() if name}


def _is_missing(label: Any) -> bool:
    """None, NaN, or pandas' NA, whose comparisons give NA again."""
    differs = label != label
    return label is None or not isinstance(differs, bool | np.bool_) or bool(differs)


def _unit_normals(normals: Any, shape: tuple[int, ...]) -> np.ndarray:
    if normals is None:
        return np.full(shape, np.nan)
    rows = checks.real_array(normals, "normals")
    rows = rows[:, None] if rows.ndim == 1 and shape[1] == 1 else rows
    if rows.shape != shape:
        raise ProblemError(
            f"normals has shape {rows.shape}, and boundary {shape}. Give one for each point."
        )
    wrong = np.flatnonzero((norms(rows) == 0) | np.isinf(rows).any(axis=1))
    if len(wrong):
        raise ProblemError(
            f"Row {wrong[0]} of normals, {checks.location(rows[wrong[0]])}, has no direction. "
            "Give an outward vector, or NaN where there is none."
        )
    return normalized(rows)
