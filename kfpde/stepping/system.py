"""The equations on one set of nodes, as R(clock, y, y′) = 0, with their two Jacobians."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.factor.stencils import Nodes
from kfpde.geometry import Points
from kfpde.kernels.functionals import Operator, derivative
from kfpde.problem.jets import LAPLACIAN, NORMAL, Derivative, Read
from kfpde.problem.residuals import Slopes
from kfpde.stepping.boundary import Placed, arrange, without_space
from kfpde.stepping.character import Character, diffusions, without_roughening
from kfpde.stepping.evolution import Evolution
from kfpde.stepping.linear import Pattern

# Innovations decay at this many times the rate at which the flow crosses a cell. That touches only
# what the nodes do not resolve, which transport would otherwise let grow.
_DAMPING = 1.0


class Entries(NamedTuple):
    """A part of ∂R/∂y, or of ∂R/∂y′. Each of the `rows` has a row of `columns` and of `values`."""

    is_rate: bool
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Evaluation(NamedTuple):
    """R with a column for each instant, and each placed rule's slopes."""

    residual: np.ndarray
    slopes: list[Slopes]


class System:
    """y holds each block's values at all nodes: first the `points`, then the ghosts."""

    def __init__(self, evolution: Evolution, points: Points | None) -> None:
        self.evolution, self.points = evolution, points
        self.X = X = np.zeros((1, 0)) if points is None else points.coordinates
        arranged = without_space(evolution) if points is None else arrange(evolution, points)
        ghosts, self.anchors, self._placed = arranged
        order = max(evolution.space_orders.values())
        self.nodes = Nodes(np.vstack([X, ghosts]), evolution.scales, evolution.periods, order)
        self.shape = len(evolution.blocks), len(self.nodes)
        self.size, self._axes = (
            self.shape[0] * self.shape[1],
            np.eye(evolution.dimension, dtype=int),
        )

        kinds = {evolution.split(read)[0] for each in self._placed for read in each.rule.reads}
        kinds |= set(map(tuple, self._axes.tolist())) if NORMAL in kinds else set()
        wanted = [each for each in sorted(kinds, key=str) if each != NORMAL and any(each)]
        found = self.nodes.stencils(self.nodes.X, list(map(self._operator, wanted)))
        self.index, self._innovation = found.index, found.innovation
        self.innovations = self.nodes.matrix(self.index, self._innovation)
        self.distances = np.linalg.norm(found.offsets, axis=2)
        weights = dict(zip(wanted, found.weights, strict=True))
        self._weights = [self._own_weights(each, weights) for each in self._placed]
        self._matrices = [
            {kind: self.nodes.matrix(self.index[each.nodes], w) for kind, w in own.items()}
            for each, own in zip(self._placed, self._weights, strict=True)
        ]
        # For each placed rule and residual: the sites at which it holds, and their rows.
        self._rows = [
            [
                (np.flatnonzero(s >= 0), (f * self.shape[1] + s)[s >= 0])
                for f, s in zip(*each[3:], strict=True)
            ]
            for each in self._placed
        ]
        self._diffusions = diffusions(evolution)
        self._weakest: dict[str, np.ndarray] = {}
        self._fixed = list(self._fixed_entries())
        self._damping = np.zeros((len(evolution.names), len(self.nodes)))
        self._pattern: Pattern | None = None

    def _operator(self, kind: Derivative) -> Operator:
        if isinstance(kind, str):
            assert kind == LAPLACIAN
            return tuple((tuple(each), 1.0) for each in (2 * self._axes).tolist())
        return derivative(kind)

    def _own_weights(self, placed: Placed, weights: dict[Any, np.ndarray]) -> dict[Any, np.ndarray]:
        kinds = {self.evolution.split(read)[0] for read in placed.rule.reads}
        own = {kind: weights[kind][placed.nodes] for kind in kinds if kind in weights}
        if NORMAL in kinds:
            slopes = [weights[tuple(axis)][placed.nodes] for axis in self._axes.tolist()]
            own[NORMAL] = np.einsum("ink,ni->nk", slopes, placed.normals)
        return own

    def _fixed_entries(self) -> Iterator[Entries]:
        """Each time derivative is the rate of the one below; a node with no rule is predicted."""
        blocks, (_, count) = self.evolution.blocks, self.shape
        nodes, ones = np.arange(count), np.ones((count, 1))
        for block, (name, k) in enumerate(blocks):
            if k:
                rows, below = block * count + nodes, blocks.index((name, k - 1)) * count + nodes
                yield Entries(True, rows, below[:, None], ones)
                yield Entries(False, rows, rows[:, None], -ones)
        is_left = np.ones(len(self.evolution.names) * count, bool)
        for _, rows in (pair for own in self._rows for pair in own):
            is_left[rows] = False
        if len(rows := np.flatnonzero(is_left)):
            nodes = rows % count
            columns = (rows - nodes)[:, None] + self.index[nodes]
            yield Entries(False, rows, columns, self._innovation[nodes])

    @cached_property
    def spacing(self) -> np.ndarray:
        """At each point, in scales."""
        if not (dimension := self.evolution.dimension):
            return np.ones(1)
        own, count = self.distances[: len(self.X)], self.index.shape[1]
        if dimension > 1:
            return np.sort(own, axis=1)[:, 1 : 2 * dimension].mean(axis=1)
        middle, rows = own.argmin(axis=1), np.arange(len(own))
        before, after = np.maximum(middle - 1, 0), np.minimum(middle + 1, count - 1)
        return (own[rows, before] + own[rows, after]) / (after - before)

    @cached_property
    def shares(self) -> np.ndarray:
        """About how much of the space each node stands for."""
        volumes = np.zeros(len(self.nodes))
        volumes[: len(self.X)] = self.spacing**self.evolution.dimension
        if self.points is not None:
            np.multiply.at(volumes, self.points.contacts.index, 0.5)
        return volumes / volumes.sum()

    def known(self, clocks: np.ndarray) -> list[np.ndarray]:
        """Each placed rule's data at these instants."""
        return [
            each.rule.residual.known(
                self.evolution.places(self.X[each.nodes], clocks),
                each.normals.repeat(len(clocks), axis=0),
            )
            for each in self._placed
        ]

    def evaluate(self, y: np.ndarray, rate: np.ndarray, known: list[np.ndarray]) -> Evaluation:
        """y and its rate have a column for each instant."""
        evolution, instants = self.evolution, y.shape[1]
        states = y.reshape(*self.shape, instants), rate.reshape(*self.shape, instants)
        # An offset would leave its rounding in the derivatives.
        varying = states[0] - states[0][:, :1], states[1]
        residual, every = np.zeros(y.shape), []
        for placed, matrices, rows, data in zip(
            self._placed, self._matrices, self._rows, known, strict=True
        ):
            reads: dict[Any, np.ndarray] = {}
            for read in placed.rule.reads:
                (block, is_rate), kind = evolution.source(read), evolution.split(read)[0]
                if kind in matrices:
                    found = matrices[kind] @ varying[is_rate][block]
                else:
                    found = states[is_rate][block][placed.nodes]
                reads[read] = found.ravel() if evolution.sign(read) > 0 else -found.ravel()
            values, slopes = placed.rule.residual.evaluate(reads, data)
            if placed.rule in self._diffusions:
                values, found = without_roughening(
                    self._diffusions[placed.rule], reads, values, slopes
                )
                self._weakest |= found
            for value, (sites, own) in zip(values, rows, strict=True):
                residual[own] = value.reshape(-1, instants)[sites]
            every.append(slopes)
        for is_rate, own, columns, weights in self._fixed:
            residual[own] += np.einsum("nk,nki->ni", weights, (rate if is_rate else y)[columns])
        self._add_damping(self._damping, residual, y)
        return Evaluation(residual, every)

    def diffusivities(self) -> np.ndarray:
        """By field, the RMS of the positive and of the negative part, in the last evaluation."""
        parts, count = np.zeros((2, len(self.evolution.names))), len(self.X)
        for name, strengths in self._weakest.items():
            own = np.nan_to_num(strengths.reshape(count, -1)[:, -1], posinf=0, neginf=0)
            squares = np.maximum([own, -own], 0) ** 2 @ self.shares[:count]
            parts[:, self.evolution.names.index(name)] = np.sqrt(squares)
        return parts

    def jacobians(self, found: Evaluation, instant: int) -> tuple[Pattern, np.ndarray, np.ndarray]:
        """∂R/∂y and ∂R/∂y′ at one of the instants, as the entries of one pattern."""
        parts = [*self._varying_entries(found, instant), *self._fixed]
        if self._pattern is None:
            rows = np.concatenate([each.rows.repeat(each.columns.shape[1]) for each in parts])
            columns = np.concatenate([each.columns.ravel() for each in parts])
            self._pattern = Pattern(rows, columns, self.size, self._line_order())
        values = np.concatenate([each.values.ravel() for each in parts])
        is_rate = np.repeat([each.is_rate for each in parts], [each.values.size for each in parts])
        summed = self._pattern.summed
        return self._pattern, summed(np.where(is_rate, 0, values)), summed(values * is_rate)

    def _varying_entries(self, found: Evaluation, instant: int) -> Iterator[Entries]:
        evolution, count = self.evolution, self.shape[1]
        now = slice(instant, None, found.residual.shape[1])
        for placed, weights, rows, slopes in zip(
            self._placed, self._weights, self._rows, found.slopes, strict=True
        ):
            for reads, slope, (sites, own) in zip(
                placed.rule.residual.reads, slopes, rows, strict=True
            ):
                totals: dict[tuple[int, bool, bool], Any] = defaultdict(float)
                for read in reads:
                    kind, factor = evolution.split(read)[0], evolution.sign(read) * slope[read][now]
                    key = *evolution.source(read), kind in weights
                    totals[key] = totals[key] + factor[:, None] * weights.get(kind, 1.0)
                nodes = placed.nodes[sites]
                for (block, is_rate, is_wide), values in totals.items():
                    columns = self.index[nodes] if is_wide else nodes[:, None]
                    yield Entries(is_rate, own, block * count + columns, values[sites])
        for field, damping in enumerate(self._damping):
            own, values = field * count + np.arange(count), damping[:, None] * self._innovation
            yield Entries(False, own, field * count + self.index, values)

    def _line_order(self) -> np.ndarray | None:
        """On a line, an order of y that makes the Jacobians banded. A ring is folded flat."""
        if self.evolution.dimension > 1:
            return None
        x = self.nodes.X.sum(axis=1)
        ranks = np.argsort(np.argsort(x))
        if self.evolution.periods.any():
            ranks = np.minimum(2 * ranks, 2 * (len(x) - ranks) - 1)
        return np.argsort(np.tile(ranks, self.shape[0]), kind="stable")

    def coefficients(self, found: Evaluation, instant: int) -> list[dict[Read, np.ndarray]]:
        """For each field, the slopes of its equation at the points. They are 0 where it has none."""
        now, by_field = slice(instant, None, found.residual.shape[1]), {}
        for placed, slopes in zip(self._placed, found.slopes, strict=True):
            for j, reads in enumerate(placed.rule.residual.reads * placed.rule.is_interior):
                by_field[self.evolution.governed[placed.rule, j]] = {
                    read: np.where(placed.slots[j] >= 0, slopes[j][read][now], 0.0)
                    * self.evolution.sign(read)
                    for read in reads
                }
        return [by_field[field] for field in range(len(by_field))]

    def damp(self, character: Character, residual: np.ndarray, y: np.ndarray) -> None:
        """Set the decay of the innovations, and correct the residual of y for that."""
        rates, count = np.zeros(self._damping.shape), len(self.X)
        rates[:, :count] = _DAMPING * character.speed
        if rates.any():
            rates[:, :count] = (
                character.mass / self.spacing * rates[:, self.index[:count]].max(axis=2)
            )
        self._add_damping(rates - self._damping, residual, y)
        self._damping = rates

    def _add_damping(self, rates: np.ndarray, residual: np.ndarray, y: np.ndarray) -> None:
        for field in np.flatnonzero(rates.any(axis=1)):
            own = slice(field * self.shape[1], (field + 1) * self.shape[1])
            residual[own] += rates[field, :, None] * (self.innovations @ (y[own] - y[own.start]))
