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
from kfpde.geometry.regions import region_of, without_region
from kfpde.kernels.functionals import Operator, derivative
from kfpde.problem.jets import LAPLACIAN, NORMAL, Derivative, Read
from kfpde.problem.residuals import Slopes
from kfpde.stepping.boundary import Placed, arrange
from kfpde.stepping.character import diffusions, without_roughening
from kfpde.stepping.copies import copies_of
from kfpde.stepping.evolution import Evolution
from kfpde.stepping.linear import Entries, Pattern
from kfpde.stepping.stabilizer import Stabilizer


class Evaluation(NamedTuple):
    """R with a column for each instant, and each placed rule's slopes."""

    residual: np.ndarray
    slopes: list[Slopes]


class Reader(NamedTuple):
    """A read at a placed rule's nodes: of a block or its rate, and through stencils or not.

    The `weights` include its sign.
    """

    block: int
    is_rate: bool
    nodes: np.ndarray
    weights: np.ndarray
    matrix: sp.csr_array | None


class System:
    """y holds each block's values at all nodes: first the `copies` of the points, then ghosts."""

    def __init__(self, evolution: Evolution, points: Points | None) -> None:
        self.evolution, self.points = evolution, points
        self.copies = copies = copies_of(evolution, points)
        self.X, (ghosts, self.anchors, self._placed) = copies.X, arrange(evolution, points, copies)
        self.nodes = Nodes(
            np.vstack([self.X, ghosts]),
            evolution.scales,
            evolution.periods,
            max(evolution.space_orders.values()),
            self.with_ghosts(copies.pieces),
            self.anchors,
        )
        self.shape = len(evolution.blocks), len(self.nodes)
        self.size, self._axes = (
            self.shape[0] * self.shape[1],
            np.eye(evolution.dimension, dtype=int),
        )

        kinds = {evolution.split(read)[0] for each in self._placed for read in each.rule.reads}
        kinds |= set(map(tuple, self._axes.tolist())) if NORMAL in kinds else set()
        wanted = [each for each in sorted(kinds, key=str) if each != NORMAL and any(each)]
        found = self.nodes.own_stencils(list(map(self._operator, wanted)), copies.index)
        self.index, self._innovation = found.index, found.innovation
        self._offsets = found.offsets[:, :, :1].copy()
        self.distances = np.linalg.norm(found.offsets, axis=2)
        weights = dict(zip(wanted, found.weights, strict=True))
        self._readers = [self._readers_of(each, weights) for each in self._placed]
        # For each placed rule and residual: the sites at which it holds, and their rows.
        self._rows = [
            [
                (np.flatnonzero(s >= 0), (f * self.shape[1] + s)[s >= 0])
                for f, s in zip(each.fields, each.slots, strict=True)
            ]
            for each in self._placed
        ]
        self._diffusions = diffusions(evolution)
        self._weakest: dict[tuple[int, int], np.ndarray] = {}
        self._fixed = list(self._fixed_entries())
        self.stabilizer = Stabilizer(
            evolution, self.nodes, self.index, self._innovation, self.distances, self.shares
        )
        self.innovations = self.stabilizer.innovations
        self._is_rate: np.ndarray | None = None

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """The last axis runs over the copies. Each ghost takes its own copy's value."""
        return np.concatenate([values, values[..., self.anchors]], axis=-1)

    def _operator(self, kind: Derivative) -> Operator:
        if isinstance(kind, str):
            assert kind == LAPLACIAN
            return tuple((tuple(each), 1.0) for each in (2 * self._axes).tolist())
        return derivative(kind)

    def _readers_of(self, placed: Placed, weights: dict[Any, np.ndarray]) -> dict[Read, Reader]:
        evolution, readers, shared = self.evolution, {}, dict[Any, Any]()
        for read in placed.rule.reads:
            kind, sign = evolution.split(read)[0], evolution.sign(read)
            is_own = region_of(read.field) == placed.rule.region
            nodes = placed.nodes if is_own else placed.beyond
            if (key := (kind, sign, is_own)) not in shared:
                own = weights[kind][nodes] if kind in weights else np.ones((len(nodes), 1))
                if kind == NORMAL:
                    slopes = [weights[tuple(axis)][nodes] for axis in self._axes.tolist()]
                    own = np.einsum("ink,ni->nk", slopes, placed.normals)
                own = sign * own
                shared[key] = own, self.nodes.matrix(self.index[nodes], own) if any(kind) else None
            readers[read] = Reader(*evolution.source(read), nodes, *shared[key])
        return readers

    def _fixed_entries(self) -> Iterator[Entries]:
        """Each time derivative is the rate of the one below, and a node with no rule is predicted.

        Where a field does not live, it stays as it is.
        """
        blocks, (_, count) = self.evolution.blocks, self.shape
        nodes, ones = np.arange(count), np.ones((count, 1))
        for block, (name, k) in enumerate(blocks):
            if k:
                rows, below = block * count + nodes, blocks.index((name, k - 1)) * count + nodes
                yield Entries(True, rows, below[:, None], ones)
                yield Entries(False, rows, rows[:, None], -ones)
        is_left = self.evolution.lives[:, self.with_ghosts(self.copies.regions)].ravel()
        if len(rows := np.flatnonzero(~is_left)):
            yield Entries(True, rows, rows[:, None], np.ones((len(rows), 1)))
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
        # The narrow cells at an end do not count.
        middle, rows = np.clip(own.argmin(axis=1), 3, count - 4), np.arange(len(own))
        return (self._offsets[rows, middle + 1, 0] - self._offsets[rows, middle - 1, 0]) / 2

    @cached_property
    def shares(self) -> np.ndarray:
        """About how much of the space each node stands for."""
        volumes = np.zeros(len(self.nodes))
        volumes[: len(self.X)] = self.spacing**self.evolution.dimension
        np.multiply.at(volumes, self.copies.index, 0.5)
        return volumes / volumes.sum()

    def known(self, clocks: np.ndarray) -> list[np.ndarray]:
        """Each placed rule's data at these instants."""
        return [
            each.rule.residual.known(
                self.evolution.places(
                    (self.copies.inside if each.rule.is_interior else self.X)[each.nodes], clocks
                ),
                each.normals.repeat(len(clocks), axis=0),
            )
            for each in self._placed
        ]

    def evaluate(self, y: np.ndarray, rate: np.ndarray, known: list[np.ndarray]) -> Evaluation:
        """y and its rate have a column for each instant."""
        instants = y.shape[1]
        states = y.reshape(*self.shape, instants), rate.reshape(*self.shape, instants)
        # An offset would leave its rounding in the derivatives.
        varying = states[0] - states[0][:, :1], states[1]
        residual, every = np.zeros(y.shape), []
        for number, (placed, readers, rows, data) in enumerate(
            zip(self._placed, self._readers, self._rows, known, strict=True)
        ):
            reads: dict[Any, np.ndarray] = {}
            for read, (block, is_rate, nodes, weights, matrix) in readers.items():
                if matrix is None:
                    reads[read] = (weights * states[is_rate][block].take(nodes, axis=0)).ravel()
                else:
                    reads[read] = (matrix @ varying[is_rate][block]).ravel()
            values, slopes = placed.rule.residual.evaluate(reads, data)
            for diffusion in self._diffusions.get(placed.rule, ()):
                values, weakest = without_roughening(diffusion, reads, values, slopes)
                self._weakest[number, diffusion.field] = weakest[instants - 1 :: instants]
            for value, (sites, own) in zip(values, rows, strict=True):
                residual[own] += value.reshape(-1, instants)[sites]
            every.append(slopes)
        for is_rate, own, columns, weights in self._fixed:
            residual[own] += np.einsum("nk,nki->ni", weights, (rate if is_rate else y)[columns])
        self.stabilizer.add_to(residual, y)
        return Evaluation(residual, every)

    def diffusivities(self) -> np.ndarray:
        """By field, the RMS of the positive and of the negative part, in the last evaluation."""
        squares = np.zeros((2, len(self.evolution.names)))
        for (number, field), strengths in self._weakest.items():
            own, nodes = np.where(np.isfinite(strengths), strengths, 0), self._placed[number].nodes
            squares[:, field] += np.maximum([own, -own], 0) ** 2 @ self.shares[nodes]
        return np.sqrt(squares)

    def jacobians(self, found: Evaluation, instant: int) -> tuple[Pattern, np.ndarray, np.ndarray]:
        """∂R/∂y and ∂R/∂y′ at one of the instants, as the entries of one pattern."""
        parts = [*self._varying_entries(found, instant), *self.stabilizer.entries(), *self._fixed]
        if self._is_rate is None:
            rows = np.concatenate([each.rows.repeat(each.columns.shape[1]) for each in parts])
            columns = np.concatenate([each.columns.ravel() for each in parts])
            has_velocities = max(self.evolution.time_orders.values()) == 2
            kept = len(self.evolution.names) * self.shape[1] if has_velocities else self.size
            # About as many iterations as cost the share of a factorisation that one solve bears.
            across = self.shape[1] ** (1 - 1 / max(self.evolution.dimension, 1))
            patience = round(0.6 * len(self.evolution.names) * across)
            # A pressure acts everywhere at once, however short the step.
            patience *= not self.evolution.flows
            self.pattern = Pattern(rows, columns, self.size, kept, patience, self._line_order())
            self._is_rate = np.repeat([e.is_rate for e in parts], [e.values.size for e in parts])
        values = np.concatenate([each.values.ravel() for each in parts])
        return self.pattern, *self.pattern.summed(values, self._is_rate)

    def _varying_entries(self, found: Evaluation, instant: int) -> Iterator[Entries]:
        count, now = self.shape[1], slice(instant, None, found.residual.shape[1])
        for placed, readers, rows, slopes in zip(
            self._placed, self._readers, self._rows, found.slopes, strict=True
        ):
            for reads, slope, (sites, own) in zip(
                placed.rule.residual.reads, slopes, rows, strict=True
            ):
                totals: dict[tuple[int, bool, bool, bool], Any] = defaultdict(float)
                for read in reads:
                    block, is_rate, nodes, weights, matrix = readers[read]
                    key = block, is_rate, nodes is placed.nodes, matrix is not None
                    totals[key] = totals[key] + slope[read][now, None] * weights
                for (block, is_rate, is_own, is_wide), values in totals.items():
                    nodes = (placed.nodes if is_own else placed.beyond)[sites]
                    columns = self.index[nodes] if is_wide else nodes[:, None]
                    yield Entries(is_rate, own, block * count + columns, values[sites])

    def _line_order(self) -> np.ndarray | None:
        """On a line, an order of y that makes the Jacobians banded. A ring is folded flat."""
        if self.evolution.dimension > 1:
            return None
        x = self.nodes.X.sum(axis=1)
        ranks = np.argsort(np.lexsort([x, self.nodes.pieces]))
        if self.evolution.periods.any():
            ranks = np.minimum(2 * ranks, 2 * (len(x) - ranks) - 1)
        return np.argsort(np.tile(ranks, self.shape[0]), kind="stable")

    def coefficients(self, found: Evaluation, instant: int) -> list[dict[Read, np.ndarray]]:
        """For each field, the slopes of its equation at the copies, or 0 where it has none."""
        evolution, now = self.evolution, slice(instant, None, found.residual.shape[1])
        by_field: list[dict[Read, np.ndarray]] = [{} for _ in evolution.names]
        for placed, slopes in zip(self._placed, found.slopes, strict=True):
            for j, reads in enumerate(placed.rule.residual.reads * placed.rule.is_interior):
                own, is_open = by_field[evolution.governed[placed.rule, j]], placed.slots[j] >= 0
                for read in reads:
                    key = Read(without_region(read.field), read.derivative)
                    row = own.setdefault(key, np.zeros(len(self.X)))
                    row[placed.nodes] = np.where(
                        is_open, evolution.sign(read) * slopes[j][read][now], 0
                    )
        return by_field
