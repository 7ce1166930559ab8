"""What every domain offers, and the layouts built from each kind's own sampler."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import checks
from kfpde.geometry.counts import fit_count, widest_gaps
from kfpde.geometry.gaps import clear_of_boundary, find_thin_gap
from kfpde.geometry.lattice import (
    NUDGE,
    Spacing,
    check_capacity,
    even_step,
    fewest_across,
    proportions,
)
from kfpde.geometry.points import Contacts, Points, as_points
from kfpde.geometry.territory import Share, Territory

State = tuple[dict[str, Any], dict[str, np.ndarray]]

_LAYOUTS = ("uniform", "random", "grid")


def tolerance_of(bounds: np.ndarray) -> np.ndarray:
    """How far outside, along each axis, still counts as on the boundary."""
    return 1e-9 * (bounds[1] - bounds[0]) + 4 * np.spacing(np.abs(bounds).max(axis=0))


def within_bounds(X: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Whether each point is in the box, or within `tolerance_of` it."""
    margin = tolerance_of(bounds)
    within = np.ones(len(X), dtype=bool)
    for column, low, high in zip(X.T, bounds[0] - margin, bounds[1] + margin, strict=True):
        within &= (column >= low) & (column <= high)
    return within


class Domain(ABC):
    """What all domains offer. `a - b`, `a | b` and `a & b` combine them.

    Attributes:
        axes: the axes' names.
        bounds: a row of the lowest coordinates, and one of the highest.
        size: the most points that it can give, or None if there is no most.
        regions: the regions' names, if it is a `kf.Regions` or one over time.
    """

    axes: tuple[str, ...]
    bounds: np.ndarray
    time_axis: str | None = None
    size: int | None = None
    regions: tuple[str, ...] = ()
    _pieces: dict[str, tuple[int, ...]]  # The numbered smooth pieces of boundary in each part.

    @property
    def space_axes(self) -> tuple[str, ...]:
        return tuple(axis for axis in self.axes if axis != self.time_axis)

    @property
    def parts(self) -> tuple[str, ...]:
        """The names that a condition can be put on."""
        return tuple(self._pieces)

    def region(self, name: str) -> Domain:
        """One of the `regions`, as a domain of its own."""
        raise ProblemError(
            f"There is no region {name!r}. Name regions with kf.Regions(a=..., b=...)."
        )

    def contains(self, X: Any) -> np.ndarray:
        """Whether each point is in the domain or on its boundary."""
        return self._contains(as_points(X, len(self.axes)))

    def sample(
        self, M: int, layout: str = "uniform", boundary_fraction: float | None = None, seed: int = 0
    ) -> Points:
        """Points inside the domain and on its boundary.

        Args:
            M: how many. There are more if corners and small holes need them.
            layout: "uniform" is a lattice with a few more points in its widest gaps; "grid" is the
                lattice and the boundary alone, so M points or somewhat fewer; "random" is
                independent draws.
            boundary_fraction: the share on the boundary; not for a grid.
            seed: for the random choices.

        Examples:
            >>> import kfpde as kf
            >>> points = kf.Ball((0, 0), 1).sample(100, "random", boundary_fraction=0.2)
            >>> len(points.on("boundary"))
            20
        """
        count, rng = checks.point_count(M), checks.generator(seed)
        check_capacity(count)
        _check_layout(layout, boundary_fraction)
        on_boundary = None if boundary_fraction is None else round(boundary_fraction * count)
        if layout == "grid":
            return self._sample_even(count, self._natural_scales, rng)
        if layout == "random":
            return self._sample_random(count, on_boundary, rng)
        return self._sample_uniform(count, on_boundary, rng)

    def sample_scaled(self, M: int, scales: Any, seed: int = 0) -> Points:
        """Nearly M points, evenly spaced in x / scales; more only if the shape needs more."""
        count = checks.point_count(M)
        check_capacity(count)
        scales = checks.axis_scales(scales, self.axes)
        return self._sample_even(count, scales, checks.generator(seed))

    def _sample_share(self, M: int, scales: np.ndarray, seed: int, territory: Territory) -> Points:
        """Those points of `sample_scaled` that lie in the territory, or on the boundary."""
        return territory.share_of(self.sample_scaled(M, scales, seed))

    def sample_graded(self, spacing: Spacing, scales: Any, seed: int = 0) -> Points:
        """Points whose spacing in x / scales follows `spacing(X)`, for X within the bounds."""
        if not callable(spacing):
            raise ProblemError("spacing must be a function of an (n, axes) array of points.")
        scales = checks.axis_scales(scales, self.axes)
        return self._sample_graded(self._checked(spacing), scales, checks.generator(seed))

    def _graded_share(
        self, spacing: Spacing, scales: np.ndarray, seed: int, territory: Territory
    ) -> Share:
        """Those points of `sample_graded` that lie in the territory, or on the boundary."""
        rng = checks.generator(seed)
        points = self._sample_graded(self._checked(spacing), scales, rng, territory)
        return Share(territory.share_of(points), territory)

    def _checked(self, spacing: Spacing) -> Spacing:
        def checked_spacing(X: np.ndarray) -> np.ndarray:
            X = np.clip(X, *self.bounds)
            values = checks.real_array(spacing(X) if len(X) else [], "spacing(X)")
            if values.shape not in ((), (len(X),)) or not ((values > 0) & (values < np.inf)).all():
                raise ProblemError("spacing(X) must give a positive, finite number for each row.")
            return np.broadcast_to(values, len(X))

        return checked_spacing

    def sample_inside(self, n: int, seed: int = 0) -> np.ndarray:
        """Independent uniform draws from the interior, of shape (n, axes)."""
        return self._draw_inside(checks.point_count(n, least=0), checks.generator(seed))

    def thin_gap(self, points: Points, scales: Any) -> np.ndarray | None:
        """A place where the boundary faces itself across under three spacings, or None."""
        return find_thin_gap(points, checks.axis_scales(scales, self.axes))

    @abstractmethod
    def to_state(self) -> State:
        """A JSON-able header and named arrays, from which `domain_from_state` rebuilds it."""

    def __sub__(self, other: Domain) -> Domain:
        return self._combine("-", other)

    def __or__(self, other: Domain) -> Domain:
        return self._combine("|", other)

    def __and__(self, other: Domain) -> Domain:
        return self._combine("&", other)

    def _combine(self, operation: str, other: Domain) -> Domain:
        raise cannot_combine(operation, self)

    @abstractmethod
    def _contains(self, X: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _sample_steps(self, steps: np.ndarray, rng: np.random.Generator) -> Points:
        """Points that are about steps[k] apart along axis k."""

    @abstractmethod
    def _sample_graded(
        self,
        spacing: Spacing,
        scales: np.ndarray,
        rng: np.random.Generator,
        territory: Territory | None = None,
    ) -> Points:
        """Given a `territory`, it may leave out the interior points beyond that."""

    @abstractmethod
    def _draw_boundary(self, count: int, rng: np.random.Generator) -> Points:
        """Uniform draws from the boundary; a boundary of single points gives each just once."""

    @property
    @abstractmethod
    def _area(self) -> float:
        """The measure of the boundary of space."""

    @property
    def _extent(self) -> np.ndarray:
        return self.bounds[1] - self.bounds[0]

    @property
    def _natural_scales(self) -> np.ndarray:
        """The scales in which `sample` spaces its points evenly."""
        return np.ones(len(self.axes))

    @cached_property
    def fill(self) -> float:
        """The share of the bounding box that the domain takes up, estimated."""
        rng = np.random.default_rng(0)
        for draws in (20_000, 1_000_000):
            hits = self._contains(self._draw_in_bounds(draws, rng)).sum()
            if hits >= 100:
                break
        return max(hits, 1) / draws

    def _surely_contains(self, X: np.ndarray) -> np.ndarray:
        """As `_contains`, but false wherever the boundary is too vaguely known to tell."""
        return self._contains(X)

    def _points(self, coordinates: np.ndarray, contacts: Contacts) -> Points:
        return Points(self.axes, coordinates, contacts, self._pieces)

    def _draw_in_bounds(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.bounds[0] + self._extent * rng.random((count, len(self.axes)))

    def _draw_inside(self, count: int, rng: np.random.Generator) -> np.ndarray:
        found = [np.zeros((0, len(self.axes)))]
        while (missing := count - sum(map(len, found))) > 0:
            draws = self._draw_in_bounds(int(min(1.1 * missing / self.fill + 16, 2e6)), rng)
            found.append(draws[self._surely_contains(draws)][:missing])
            if len(found) > 20 and not sum(map(len, found)):
                raise ProblemError(
                    "No random point falls in the domain, which fills too little of its bounding "
                    "box. Align it with the axes, or give your own points as a kf.PointCloud."
                )
        return np.concatenate(found)

    def _fit(
        self,
        build: Callable[[np.ndarray], Points],
        count: int,
        scales: np.ndarray,
        dimension: int | None = None,
        size: Callable[[Points], int] = len,
    ) -> Points:
        """Search for the steps, in proportion to `scales`, at which `build` meets the count."""
        lengths = proportions(self._extent / scales)
        fewest = fewest_across(count, len(lengths))
        # Axes of equal length gain their next cell at different steps, for finer control.
        stagger = (np.arange(len(lengths)) + 0.5) / len(lengths) + NUDGE

        def build_at(step: float) -> Points:
            return build(self._extent / np.maximum(np.floor(lengths / step + stagger), fewest - 1))

        guess = even_step(lengths, 0.985 * count / self.fill, fewest)
        return fit_count(build_at, count, guess, 1 / (fewest - 1), dimension or len(lengths), size)

    def _sample_even(self, count: int, scales: np.ndarray, rng: np.random.Generator) -> Points:
        """A lattice and its boundary, evenly spaced in x / scales, with nearly `count` points."""
        return self._fit(lambda steps: self._sample_steps(steps, rng), count, scales)

    def _sample_random(
        self, count: int, on_boundary: int | None, rng: np.random.Generator
    ) -> Points:
        if on_boundary is None:
            even = self._sample_even(count, self._natural_scales, rng)
            on_boundary = round(even._on_boundary().sum() * min(count / len(even), 1))
        boundary = self._draw_boundary(on_boundary, rng)
        return boundary._with_interior(self._draw_inside(count - len(boundary), rng))

    def _sample_uniform(
        self, count: int, on_boundary: int | None, rng: np.random.Generator
    ) -> Points:
        scales = self._natural_scales
        if on_boundary is None or len(self.axes) == 1:
            return self._filled(self._sample_even(count, scales, rng), count, scales, rng)

        def build(steps: np.ndarray, boundary: bool) -> Points:
            points = self._sample_steps(steps, rng)
            return points.select(points._on_boundary() == boundary)

        rim = self._fit(lambda s: build(s, True), max(on_boundary, 1), scales, len(scales) - 1)
        if len(rim) < on_boundary:
            extra = self._draw_boundary(30 * (on_boundary - len(rim)) + 1000, rng)
            chosen = self._gap_fillers(rim, extra.coordinates, on_boundary, scales)
            rim = rim.joined(extra.select(chosen))
        core = self._fit(lambda s: build(s, False), max(count - len(rim), 1), scales)
        points = rim._with_interior(core.coordinates[: max(count - len(rim), 0)])
        return self._filled(points, count, scales, rng)

    def _even_steps(self, count: int, scales: np.ndarray) -> np.ndarray:
        # An axis shorter than a few spacings still holds several points, so it counts as longer.
        step = even_step(self._extent / scales, count / self.fill, 4)
        return np.minimum(step * scales, self._extent / 3)

    def _gap_fillers(
        self, points: Points, candidates: np.ndarray, count: int, scales: np.ndarray
    ) -> np.ndarray:
        """Indices of the candidates that best make `points` up to `count`."""
        steps = self._even_steps(count, scales)
        taken, offered = ((X - self.bounds[0]) / steps for X in (points.coordinates, candidates))
        return widest_gaps(taken, offered, count - len(points))

    def _filled(
        self, points: Points, count: int, scales: np.ndarray, rng: np.random.Generator
    ) -> Points:
        """The points, made up to `count` by more in the widest gaps of the interior."""
        if len(points) >= count:
            return points
        missing, steps = count - len(points), self._even_steps(count, scales)
        candidates = self._draw_inside(min(20 * missing + 2000, 4 * missing + 30_000), rng)
        # Searches run several times faster when each starts near the last.
        tile = (candidates - self.bounds[0]) // (8 * steps)
        candidates = candidates[np.lexsort(tile.T[::-1])]
        clear = clear_of_boundary(points, candidates, steps)
        if clear.sum() >= 2 * missing:
            candidates = candidates[clear]
        return points._with_interior(
            candidates[self._gap_fillers(points, candidates, count, scales)]
        )


def cannot_combine(operation: str, operand: Any) -> ProblemError:
    return ProblemError(
        f"{operation} combines boxes, balls, polygons and meshes, not {operand!r:.80}. "
        "Combine the shapes first, and only then add time, name regions or draw points."
    )


def _check_layout(layout: Any, boundary_fraction: Any) -> None:
    if not isinstance(layout, str) or layout not in _LAYOUTS:
        raise ProblemError(f"There is no layout {layout!r}. Choose from: {', '.join(_LAYOUTS)}.")
    if boundary_fraction is None:
        return
    if not isinstance(boundary_fraction, numbers.Real) or not 0 <= float(boundary_fraction) < 1:
        raise ProblemError(
            f"boundary_fraction is {boundary_fraction!r}. Give a number from 0 to below 1."
        )
    if layout == "grid":
        raise ProblemError(
            'A grid fixes its own boundary points. Drop boundary_fraction, or use layout="uniform".'
        )
