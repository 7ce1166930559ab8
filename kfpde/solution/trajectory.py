"""What time steps leave: on each set of nodes, a polynomial in time for each step."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from kfpde.factor.stencils import Nodes, Stencils
from kfpde.kernels.functionals import MultiIndex, derivative

_PLACES_AT_ONCE = 30_000


@functools.cache
def instants_of_a_step(stages: int) -> np.ndarray:
    """From 0 to 1: the start, and then Radau's points."""
    roots = legendre.legroots([0.0] * (stages - 1) + [-1.0, 1.0])
    return np.concatenate([[0.0], (1 + roots[:-1].real) / 2, [1.0]])


@functools.cache
def _cardinal_series(stages: int, order: int) -> np.ndarray:
    series = np.linalg.inv(polynomial.polyvander(2 * instants_of_a_step(stages) - 1, stages))
    return polynomial.polyder(series, order, scl=2)


def weights_in_time(stages: int, shares: np.ndarray, order: int = 0) -> np.ndarray:
    """For each share of a step of length 1, a row from its values to their derivative there."""
    series = _cardinal_series(stages, order)
    return np.vander(2 * shares - 1, len(series), increasing=True) @ series


class Pieces(NamedTuple):
    """The parts of space that have nodes of their own: regions, and on a line each interval.

    Each has the number of its region, and on a line its two ends.
    """

    regions: np.ndarray
    ends: np.ndarray

    def at(self, X: np.ndarray, region: int) -> np.ndarray:
        """For each place, the nearest piece of this region."""
        if len(own := np.flatnonzero(self.regions == region)) == 1:
            return np.full(len(X), own[0])
        beyond = np.maximum(self.ends[own, 0] - X[:, :1], X[:, :1] - self.ends[own, 1])
        return own[beyond.argmin(axis=1)]


class Segment(NamedTuple):
    """Step k runs from clocks[k] to clocks[k + 1]. `values` is by field, step, node and instant.

    The first `len(shares)` nodes lie in the domain, and stand for those shares of it.
    """

    nodes: Nodes
    shares: np.ndarray
    clocks: np.ndarray
    values: np.ndarray

    def weights(self, clocks: np.ndarray, order: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The step that holds each instant, and the weights of its values."""
        step = np.searchsorted(self.clocks[1:-1], clocks)
        lengths, stages = np.diff(self.clocks)[step], self.values.shape[-1] - 1
        shares = np.clip((clocks - self.clocks[step]) / lengths, 0, 1)
        return step, weights_in_time(stages, shares, order) / lengths[:, None] ** order

    def state(self, clock: float) -> np.ndarray:
        """By field and node."""
        return self.states(np.array([clock]))[..., 0]

    def states(self, clocks: np.ndarray) -> np.ndarray:
        """By field, node and instant."""
        step, weights = self.weights(clocks)
        return np.einsum("fcni,ci->fnc", self.values[:, step], weights)


class Trajectory:
    """The segments follow each other on a clock that starts at 0."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        self.segments = segments
        self.ends = np.array([each.clocks[-1] for each in segments])
        # The frames of a series ask for the same places again and again.
        self._latest: tuple[Any, np.ndarray, Stencils] | None = None

    def __reduce__(self) -> tuple[type[Trajectory], tuple[Sequence[Segment]]]:
        return Trajectory, (self.segments,)

    @property
    def clocks(self) -> np.ndarray:
        """The start, and the end of each step."""
        return np.concatenate([[0.0], *(each.clocks[1:] for each in self.segments)])

    @property
    def steps(self) -> int:
        return sum(len(each.clocks) - 1 for each in self.segments)

    @property
    def most_points(self) -> int:
        return max(len(each.shares) for each in self.segments)

    def segment_at(self, clock: float) -> Segment:
        return self.segments[int(np.searchsorted(self.ends[:-1], clock))]

    def values(
        self,
        field: int,
        orders: MultiIndex,
        X: np.ndarray,
        pieces: np.ndarray,
        clocks: np.ndarray,
        less: int = 0,
    ) -> np.ndarray:
        """The last of the orders is that by the clock. `less` lowers the degree in space."""
        out, numbers = np.empty(len(X)), np.searchsorted(self.ends[:-1], clocks)
        order = np.argsort(numbers, kind="stable")
        edges = np.flatnonzero(np.diff(numbers[order])) + 1
        for here in np.split(order, np.union1d(edges, np.arange(0, len(X), _PLACES_AT_ONCE))[1:]):
            if len(here):
                segment = self.segments[numbers[here[0]]]
                step, in_time = segment.weights(clocks[here], orders[-1])
                near = self._stencils(numbers[here[0]], orders[:-1], less, X[here], pieces[here])
                read = segment.values[field][step[:, None], near.index]
                # An offset would leave its rounding in the derivatives.
                base = read[:, 0, 0].copy()
                varying = np.einsum("nki,ni->nk", read - base[:, None, None], in_time)
                out[here] = np.sum(varying * near.weights[0], axis=1) + base * (not any(orders))
        return out

    def _stencils(
        self, number: int, orders: MultiIndex, less: int, X: np.ndarray, pieces: np.ndarray
    ) -> Stencils:
        key, places, latest = (number, orders, less), np.column_stack([X, pieces]), self._latest
        if latest is None or latest[0] != key or not np.array_equal(latest[1], places):
            found = self.segments[number].nodes.stencils(X, pieces, [derivative(orders)], less)
            self._latest = latest = key, places, found._replace(offsets=found.offsets[:0].copy())
        return latest[2]
