"""A block factor whose blocks are divided among ranks, which exchange halos as they sweep."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from kfpde.factor.blockwise import LEADING, BlockFactor, rows_in_order
from kfpde.factor.conditional import Source
from kfpde.factor.divided_pattern import DividedPattern
from kfpde.factor.lattice import find_lattice
from kfpde.factor.likeness import Trial
from kfpde.factor.pattern import Pattern
from kfpde.factor.prior import Prior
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
        trial: Trial | None = None,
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
        if trial is not None and lattice is not None:
            trial = trial._replace(draws=self._with_halo(trial.draws[self.order]))
        if not precision:
            (phases, at_points), workers = pattern.phases, pattern.workers
            self._halos = {
                phase: workers.where(at_points == phase).of_rows(first)
                for phase in np.unique(self._ranks.joined(np.unique(phases))).tolist()
            }
            self._last_leading = self._ranks.max(phases[: local.leading].max(initial=0))
            is_leading = np.repeat(pattern.is_leading(), np.diff(first))
            self.leading = np.flatnonzero(is_leading[self._is_home])
            self._leading_rows = np.flatnonzero(is_leading & self._is_home)
        # On few points, a rank may be left without a tile.
        self._has_blocks = len(local.tiles) > 1
        self._parts = {PULL: {}, PUSH: {}}
        if self._has_blocks:
            self._build(prior, local, source, lattice, precision, dtype, phases, trial)

    @property
    def nbytes(self) -> int:
        return super().nbytes if self._has_blocks else 0

    @property
    def counts(self) -> tuple[int, int]:
        return super().counts if self._has_blocks else (0, 0)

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

    def _sweeps(self, x: np.ndarray, modes: list[int], parts: tuple[int, ...]) -> np.ndarray:
        if parts == (LEADING,):
            wide = np.zeros((len(self._is_home), x.shape[1]))
            wide[self._leading_rows] = x
            return self._swept_in_step(wide, modes, parts)[self._leading_rows]
        out = self._swept_in_step(self._widened(x), modes, parts)
        return out.reshape(-1)[self._is_home][:, None] if out.shape[1] == 1 else out[self._is_home]

    def _swept_in_step(self, x: np.ndarray, modes: list[int], parts: tuple[int, ...]) -> np.ndarray:
        out = np.zeros_like(x) if self.precision else x
        sweep = self._sweeper(x, out) if self._has_blocks else lambda mode, schedule: None

        def sweep_phase(mode: int, phase: int) -> None:
            for part in parts if mode == PULL else reversed(parts):
                if mode in modes and (phase, part) in self._parts[mode]:
                    sweep(mode, self._parts[mode][phase, part])

        with self._ranks.in_step():
            if self.precision:
                self._homes.spread(x)
                if self._has_blocks:
                    sweep(PRECISION, self._forward)
                self._homes.collect(out)
                return out
            phases = [k for k in self._halos if parts != (LEADING,) or k <= self._last_leading]
            # Without a push, collecting only brings the noise to those who work on it.
            for phase in reversed(phases):
                self._halos[phase].collect(x)
                sweep_phase(PUSH, phase)
            for phase in phases:
                sweep_phase(PULL, phase)
                self._halos[phase].spread(x)
        return out


def _spread(pattern: DividedPattern, own: np.ndarray) -> np.ndarray:
    """From this rank's points, in the pattern's order, to all its positions."""
    values = np.zeros((len(pattern.local.order), *own.shape[1:]), own.dtype)
    values[pattern.positions] = own
    with pattern.ranks.in_step():
        pattern.homes.spread(values)
    return values
