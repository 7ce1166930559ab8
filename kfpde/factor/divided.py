"""A block factor whose blocks are divided among ranks, which exchange halos as they sweep."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from kfpde.factor.blockwise import BlockFactor, rows_in_order
from kfpde.factor.conditional import Source
from kfpde.factor.divided_pattern import DividedPattern
from kfpde.factor.lattice import find_lattice
from kfpde.factor.pattern import Pattern
from kfpde.factor.prior import Prior
from kfpde.factor.schedule import Schedule
from kfpde.factor.single import PRECISION, PULL, PUSH
from kfpde.kernels.functionals import ranges


def factor_of(
    prior: Prior, pattern: Pattern | DividedPattern, *arguments: Any, **options: Any
) -> BlockFactor:
    """A `BlockFactor`, or this rank's part of one."""
    if isinstance(pattern, DividedPattern):
        return DividedFactor(prior, pattern, *arguments, **options)
    return BlockFactor(prior, pattern, *arguments, **options)


class DividedFactor(BlockFactor):
    """Its arguments and vectors hold only this rank's functionals, and every call is collective."""

    def __init__(
        self,
        prior: Prior,
        pattern: DividedPattern,
        points: np.ndarray,
        owner: np.ndarray,
        weights: Sequence[sp.csr_array],
        noise: np.ndarray | None = None,
        precision: bool = False,
        dtype: type = np.float32,
    ) -> None:
        self._ranks, self.precision, local = pattern.ranks, precision, pattern.local
        self.order, own_first = rows_in_order(pattern.order, owner)
        counts = _spread(pattern, np.diff(own_first))
        first = np.append(0, np.cumsum(counts))
        self._is_home = np.zeros(first[-1], bool)
        self._is_home[ranges(first[pattern.positions], counts[pattern.positions])] = True
        self._homes = pattern.homes.of_rows(first)
        del counts, own_first  # Building the blocks is a solve's peak of memory.
        source = Source(
            _spread(pattern, points[pattern.order]),
            first,
            self._with_halo(np.hstack([each.toarray() for each in weights])[self.order]),
            self._with_halo(np.zeros(len(owner)) if noise is None else noise[self.order]),
        )
        lattice, phases = find_lattice(points, self._ranks), None
        if not precision:
            (phases, at_points), workers = pattern.phases, pattern.workers
            self._halos = {
                phase: workers.where(at_points == phase).of_rows(first)
                for phase in np.unique(self._ranks.joined(np.unique(phases))).tolist()
            }
        # On few points, a rank may be left without a tile.
        self._has_blocks = len(local.tiles) > 1
        self._parts: dict[int, dict[int, Schedule]] = {PULL: {}, PUSH: {}}
        if self._has_blocks:
            self._build(prior, local, source, lattice, precision, dtype, phases)
            if phases is not None:
                of_blocks = np.repeat(phases, np.diff(local.tiles))
                self._parts[PULL] = _by_phase(self._forward, of_blocks)
                self._parts[PUSH] = _by_phase(self._backward, of_blocks)

    @property
    def nbytes(self) -> int:
        return super().nbytes if self._has_blocks else 0

    def _widened(self, x: np.ndarray) -> np.ndarray:
        """With zeros in the rows whose home is elsewhere."""
        wide = np.zeros((len(self._is_home), *x.shape[1:]))
        if x.size == len(x):  # A mask is far quicker on one axis.
            wide.reshape(-1)[self._is_home] = x.reshape(-1)
        else:
            wide[self._is_home] = x
        return wide

    def _with_halo(self, x: np.ndarray) -> np.ndarray:
        wide = self._widened(x)
        with self._ranks.in_step():
            self._homes.spread(wide)
        return wide

    def _sweeps(self, x: np.ndarray, modes: list[int]) -> np.ndarray:
        x = self._widened(x)
        out = np.zeros_like(x) if self.precision else x
        sweep = self._sweeper(x, out) if self._has_blocks else lambda mode, schedule: None
        with self._ranks.in_step():
            if self.precision:
                self._homes.spread(x)
                if self._has_blocks:
                    sweep(PRECISION, self._forward)
                self._homes.collect(out)
            else:
                # Without a push, collecting only brings the noise to those who work on it.
                for phase, halo in reversed(self._halos.items()):
                    halo.collect(x)
                    if PUSH in modes and phase in self._parts[PUSH]:
                        sweep(PUSH, self._parts[PUSH][phase])
                for phase, halo in self._halos.items():
                    if phase in self._parts[PULL]:
                        sweep(PULL, self._parts[PULL][phase])
                    halo.spread(x)
        return out.reshape(-1)[self._is_home][:, None] if out.shape[1] == 1 else out[self._is_home]


def _spread(pattern: DividedPattern, own: np.ndarray) -> np.ndarray:
    """From this rank's points, in the pattern's order, to all its positions."""
    values = np.zeros((len(pattern.local.order), *own.shape[1:]), own.dtype)
    values[pattern.positions] = own
    with pattern.ranks.in_step():
        pattern.homes.spread(values)
    return values


def _by_phase(schedule: Schedule, of_blocks: np.ndarray) -> dict[int, Schedule]:
    phases = of_blocks[schedule.firsts[schedule.bounds[:-1]]]
    edges = [0, *(1 + np.flatnonzero(np.diff(phases))), len(phases)]
    return {int(phases[a]): schedule.part(a, b) for a, b in zip(edges, edges[1:], strict=False)}
