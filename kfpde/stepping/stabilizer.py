"""The terms that the equations gain, to hold back what the nodes do not resolve."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kfpde.factor.stencils import Nodes
from kfpde.stepping.evolution import Evolution
from kfpde.stepping.linear import Entries
from kfpde.stepping.pressure import Patches, patches_of

# A pressure's level weighs this much in its constraint, beside a ripple.
_LEVEL = 1e-3
# Two factors are alike if their difference is below this share of their sum.
_NEAR = 0.4


class Stabilizer:
    """An equation gains multiples of its field's innovation and bump, or of a pressure's ripples.

    If nothing fixes a pressure's level, its value at the first node acts as an even source. That
    takes up the error in the volume.
    """

    def __init__(
        self,
        evolution: Evolution,
        nodes: Nodes,
        index: np.ndarray,
        innovation: np.ndarray,
        distances: np.ndarray,
        shares: np.ndarray,
    ) -> None:
        self._evolution, self._nodes, self._index = evolution, nodes, index
        self._innovation, self._distances, self._shares = innovation, distances, shares
        self.innovations = nodes.matrix(index, innovation)
        self._factors = np.zeros((2, len(evolution.names), len(nodes)))
        self._active: list[list[int]] = []
        # A wave is damped through its velocity.
        orders = evolution.time_orders.items()
        self._damped = [evolution.blocks.index((name, max(n - 1, 0))) for name, n in orders]

    def reset(self, factors: np.ndarray, residual: np.ndarray, y: np.ndarray) -> None:
        """Set the factors, by kind, field and copy, and correct y's residual for that."""
        self.add_to(residual, y, -1.0)
        old, flows = self._factors[..., : factors.shape[2]], list(self._evolution.flows)
        if flows:
            # Each change in a constraint jolts the flow, so small ones are left out.
            is_near = np.abs(factors - old) < _NEAR * np.abs(factors + old)
            factors[:, flows] = np.where(is_near, old, factors)[:, flows]
        old[:] = factors
        self._active = np.argwhere(factors.any(axis=2)).tolist()
        self.add_to(residual, y)

    def add_to(self, residual: np.ndarray, y: np.ndarray, sign: float = 1.0) -> None:
        blocks, rows = (each.reshape(-1, len(self._nodes), y.shape[1]) for each in (y, residual))
        for kind, field in self._active:
            own, factors = blocks[self._damped[field]], sign * self._factors[kind, field]
            if field in self._evolution.flows:
                is_open = self._factors[0, field, :, None] != 0
                rows[field] += is_open * self._patches.times(kind, factors, own - own[0])
                if field in self._evolution.gauges and not kind:
                    rows[field] += sign * np.outer(self._source(field), own[self._first(field)])
            else:
                matrix = self._bumps if kind else self.innovations
                rows[field] += factors[:, None] * (matrix @ (own - own[0]))

    def entries(self) -> Iterator[Entries]:
        count = len(self._nodes)
        for field, (fine, coarse) in enumerate(self._factors.swapaxes(0, 1)):
            own = field * count + np.arange(count)
            if field in self._evolution.flows:
                index = field * count + self._patches.index
                values = self._patches.values(self._factors[:, field]).reshape(index.size, -1)
                # Where a pressure is given, it has no constraint.
                values *= (fine != 0)[self._patches.index].reshape(-1, 1)
                yield Entries(False, index.ravel(), index.repeat(index.shape[1], axis=0), values)
                if field in self._evolution.gauges:
                    first = np.full((count, 1), own[self._first(field)])
                    yield Entries(False, own, first, self._source(field)[:, None])
                continue
            values = fine[:, None] * self._innovation
            if coarse.any():
                values += coarse[:, None] * self._bumps.data.reshape(values.shape)
            yield Entries(False, own, self._damped[field] * count + self._index, values)

    def leaks(self, fields: np.ndarray) -> np.ndarray:
        """By field, the even source in its constraint."""
        leaks = np.zeros(len(fields))
        for field in self._evolution.gauges:
            leaks[field] = np.abs(self._source(field)).max() * abs(
                fields[field, self._first(field)]
            )
        return leaks

    def _source(self, field: int) -> np.ndarray:
        factors = self._factors[0, field]
        return _LEVEL * (np.abs(factors) @ self._shares) * np.sign(factors)

    def _first(self, field: int) -> int:
        evolution = self._evolution
        return int(evolution.lives[field, evolution.pieces.regions][self._nodes.pieces].argmax())

    @cached_property
    def _patches(self) -> Patches:
        return patches_of(self._nodes, self._shares, len(self._nodes) - len(self._nodes.anchors))

    @cached_property
    def _bumps(self) -> sp.csr_array:
        """What each node's value has beyond a mean of its closest neighbours'."""
        columns, is_own = np.arange(self._index.shape[1]), self._distances == 0
        is_close = columns < 3**self._evolution.dimension
        if self._evolution.dimension == 1:
            is_close = np.abs(columns - is_own.argmax(axis=1)[:, None]) == 1
        weights = is_close / np.where(is_own, np.inf, self._distances)
        weights = is_own - weights / weights.sum(axis=1, keepdims=True)
        return self._nodes.matrix(self._index, weights)
