"""A block factor whose blocks are divided among ranks, which exchange halos as they sweep."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from kfpde.factor.blockwise import LEADING, WHOLE, BlockFactor, rows_in_order
from kfpde.factor.conditional import Source
from kfpde.factor.divided_pattern import DividedPattern
from kfpde.factor.lattice import find_lattice
from kfpde.factor.likeness import Trial
from kfpde.factor.pattern import Pattern
from kfpde.factor.prior import Prior
from kfpde.factor.single import PRECISION, PULL, PUSH
from kfpde.kernels.compiled import compiled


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
        is_home = np.zeros(len(counts), bool)
        is_home[pattern.positions] = True
        is_home = np.repeat(is_home, counts)
        self._home_runs, self._abroad = runs_of(is_home), np.flatnonzero(~is_home)
        self._rows = len(is_home)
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
            self.leading = np.flatnonzero(is_leading[is_home])
            self._leading_rows = np.flatnonzero(is_leading & is_home)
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

    def colour_coarsest(self, noise: np.ndarray) -> np.ndarray:
        wide = np.zeros((self._rows, noise.shape[1]))
        if self._ranks.rank == 0:  # It works the coarsest levels, wherever their homes are.
            wide[: len(noise)] = noise[: len(wide)]
        return np.delete(self._swept_in_step(wide, [PULL], WHOLE), self._abroad, axis=0)

    def _widened(self, x: np.ndarray) -> np.ndarray:
        """With zeros in the rows whose home is elsewhere."""
        wide = np.empty((self._rows, *x.shape[1:]))
        copy_runs(self._home_runs * math.prod(x.shape[1:]), x.ravel(), wide.reshape(-1), False)
        wide[self._abroad] = 0
        return wide

    def _with_halo(self, x: np.ndarray) -> np.ndarray:
        wide = self._widened(x)
        with self._ranks.in_step():
            self._homes.spread(wide)
        return wide

    def _sweeps(self, x: np.ndarray, modes: list[int], parts: tuple[int, ...]) -> np.ndarray:
        if parts == (LEADING,):
            wide = np.zeros((self._rows, x.shape[1]))
            wide[self._leading_rows] = x
            return self._swept_in_step(wide, modes, parts)[self._leading_rows]
        wide = self._swept_in_step(self._widened(x), modes, parts)
        out = np.empty_like(x) if self.precision else x
        copy_runs(self._home_runs * x.shape[1], out.reshape(-1), wide.reshape(-1), True)
        return out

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


def runs_of(mask: np.ndarray) -> np.ndarray:
    """The start and the stop of each run of true entries."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


@compiled
def copy_runs(runs: np.ndarray, packed: np.ndarray, spread: np.ndarray, packs: bool) -> None:
    """Between these runs of `spread` and all of `packed`, one way or the other."""
    at = 0
    for k in range(len(runs)):
        run, rest = spread[runs[k, 0] : runs[k, 1]], packed[at:]
        source, target = (run, rest) if packs else (rest, run)
        for i in range(len(run)):
            target[i] = source[i]
        at += len(run)
