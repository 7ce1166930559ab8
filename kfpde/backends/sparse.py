"""The sparse back end: Θ as block Vecchia factors, with time and memory near-linear in M."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from kfpde.backends.direct import DirectSystem, Whitener, noise_draws
from kfpde.backends.factored import FactoredPrior
from kfpde.backends.interface import (
    DATA,
    Backend,
    Guess,
    Measured,
    Monitor,
    RowPlaces,
    Rows,
    Step,
    Unmonitored,
    same_matrix,
)
from kfpde.backends.iterative import IterativeSystem
from kfpde.backends.krylov import Stalled
from kfpde.backends.row_factor import RowPattern, row_pattern
from kfpde.cholesky import Analysis
from kfpde.factor.divided_prediction import DividedPredictor
from kfpde.factor.prediction import LocalPredictor
from kfpde.kernels.compiled import beside
from kfpde.kernels.covariance import radial
from kfpde.kernels.functionals import Functionals
from kfpde.kernels.ranks import ALONE, Ranks
from kfpde.runtime.capacity import check_fits

_log = logging.getLogger("kfpde")

# The estimated deviation is then within a quarter of the true one, at 19 points in 20.
_DRAWS = 32
# A few modes may hold all the variance, and then all points err together. So small problems take
# more batches of draws, up to about this many measurements in all.
_MOST_BATCHES, _AFFORDABLE = 6, 120_000
# If one more digit moves nearly all measurements by less than their deviation, what is left is a
# tenth of that, and adds a hundredth to their variance.
_DRAW_TOLERANCE, _STILL_MOVING = 1e-10, 0.05
# The iterations within which CG must gain a digit: with the direct solver to turn to, and without.
_PATIENCE, _LAST_PATIENCE = 250, 1000
# The coarse levels hold all that a guess knows if they have this share of its points.
_ENOUGH = 0.9


class SparseBackend(Backend):
    """With `may_turn`, the direct solver takes over if conjugate gradients stall.

    Only conjugate gradients can be divided among `ranks`.
    """

    reuses_systems = True

    def __init__(
        self,
        fields: Mapping[str, Measured],
        neighbors: Mapping[str, int],
        solver: str = "cg",
        may_turn: bool = False,
        ranks: Ranks = ALONE,
    ) -> None:
        super().__init__(fields)
        self._neighbors, self._solver, self._may_turn = dict(neighbors), solver, may_turn
        self.ranks = ranks
        self._predictors: dict[str, LocalPredictor | DividedPredictor] = {}
        self._layout: tuple[RowPlaces, RowPattern] | None = None
        self._analysis: Analysis | None = None
        self._last: tuple[Rows, IterativeSystem | DirectSystem] | None = None

    def settings(self) -> dict[str, Any]:
        return {"neighbors": self._neighbors, "solver": self._solver, "may_turn": self._may_turn}

    @property
    def description(self) -> str:
        counts = " and ".join(map(str, sorted(set(self._neighbors.values()))))
        if self._solver == "cg":
            return f"sparse, {counts} neighbors, conjugate gradients"
        library = "CHOLMOD" if self._solver == "cholmod" else "nested dissection"
        reason = ", since conjugate gradients stalled" * self._may_turn
        return f"sparse, {counts} neighbors, direct by {library}{reason}"

    @cached_property
    def _stationary(self) -> dict[str, Measured]:
        return {
            name: Measured(radial(kernel).stationary(), radial(kernel).pulled_back(functionals))
            for name, (kernel, functionals) in self.fields.items()
        }

    @cached_property
    def prior(self) -> FactoredPrior:
        return FactoredPrior(self._stationary, self.deviations, self._neighbors, self.ranks)

    def linearize(self, rows: Rows, monitor: Monitor) -> _SparseSystem:
        return _SparseSystem(self, rows, monitor)

    def system_for(self, rows: Rows, monitor: Monitor) -> IterativeSystem | DirectSystem:
        """The system of these rows. That of a linear problem is built only once."""
        if self._last is not None:
            before, system = self._last
            if not self.ranks.all(_same_points(before, rows)):
                self._analysis = None
            elif self.ranks.all(
                same_matrix(before.jacobian, rows.jacobian)
                and same_matrix(before.noise, rows.noise)
            ):
                system.monitor = monitor
                return system
            del system
        self._last = None
        self._last = (
            rows,
            (self._iterative if self._solver == "cg" else self._direct)(rows, monitor),
        )
        return self._last[1]

    def _iterative(self, rows: Rows, monitor: Monitor) -> IterativeSystem:
        layout = self._prepared(RowPlaces(rows.owner, rows.kind), monitor)
        with monitor.phase("preconditioner"):
            patience = _PATIENCE if self._may_turn else _LAST_PATIENCE
            return IterativeSystem(self.prior, rows, layout, patience, monitor)

    def _prepared(self, places: RowPlaces, monitor: Monitor) -> RowPattern:
        """Build the prior's factors and the pattern of these rows, unless they are there."""
        prior = self.prior
        if self._layout is None or not self.ranks.all(_same_points(self._layout[0], places)):
            with monitor.phase("order and pattern"):
                if self.ranks.size > 1:  # Ranks must keep to one order of messages.
                    _ = prior.order
                # The maximin order is serial, so the two patterns are built side by side.
                layout = beside(lambda: prior.order, lambda: row_pattern(prior, places))
            self._layout = places, layout
        with monitor.phase("factor"):
            factors = prior.factors
        _log.debug("factors: %d bytes", sum(each.nbytes for each in factors.values()))
        return self._layout[1]

    def guessed(self, guess: Guess, count: int, rows: RowPlaces, monitor: Monitor) -> np.ndarray:
        """A guess from far fewer points is evaluated on the coarse levels, and extended."""
        if self._solver != "cg":
            return super().guessed(guess, count, rows, monitor)
        self._prepared(rows, monitor)
        prior, parts = self.prior, []
        if self.ranks.sum(len(prior.leading) / self.size * len(prior.points)) < _ENOUGH * count:
            return super().guessed(guess, count, rows, monitor)
        for name, where in self.slices.items():
            chosen = prior.order[where][prior.factors[name].leading] - where.start
            parts.append(guess(name, self.fields[name].functionals.take(chosen)))
        values = np.concatenate(parts) / self.deviations[prior.order[prior.leading]]
        return prior.restored(prior.extend(values[:, None]))[:, 0]

    @property
    def whitener(self) -> Whitener:
        return self.prior.whitener

    def _direct(self, rows: Rows, monitor: Monitor) -> DirectSystem:
        with monitor.phase("factor"):
            whitener = self.whitener
        _log.debug("factors: %d entries", whitener.matrix.nnz)
        with monitor.phase("direct solve"):
            library = "native" if self._solver == "direct" else self._solver
            system = DirectSystem(whitener, rows, monitor, library, self._analysis)
            if self._analysis is None:
                what = f"A direct solve on {len(whitener.coordinates):,} points"
                check_fits(system.analysis.bytes, what, "Use fewer points, or solver='cg'.")
            self._analysis = system.analysis
            system.factor()
        return system

    def turn_to_direct(self) -> bool:
        """Give up on conjugate gradients, if that is allowed."""
        if not self._may_turn or self._solver != "cg":
            return False
        _log.info("Conjugate gradients stalled, so the direct solver takes over.")
        self._solver, self._last = "direct", None
        return True

    def _predictor(self, name: str) -> LocalPredictor | DividedPredictor:
        if name not in self._predictors:
            covariance, known = self._stationary[name]
            own = radial(covariance), known.compacted(), self._neighbors[name]
            is_whole = self.ranks.size == 1
            predictor = LocalPredictor(*own) if is_whole else DividedPredictor(*own, self.ranks)
            self._predictors[name] = predictor
        return self._predictors[name]

    def coefficients_of(self, values: np.ndarray) -> np.ndarray:
        return values

    def predict(self, name: str, coefficients: np.ndarray, asked: Functionals) -> np.ndarray:
        asked = radial(self.fields[name].covariance).pulled_back(asked)
        return self._predictor(name).mean(coefficients[self.slices[name]], asked)

    def interpolation_variance(self, name: str, asked: Functionals) -> np.ndarray:
        asked = radial(self.fields[name].covariance).pulled_back(asked)
        return self._predictor(name).variance(asked)

    def posterior(self, rows: Rows, rng: np.random.Generator) -> SampledPosterior:
        return SampledPosterior(self, lambda count, rng: self._draws(rows, count, rng), rng)

    def _draws(self, rows: Rows, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws from the prior, less the most probable z that has the same rows."""
        working = self.light(self.fields)
        batches = []
        for start in range(0, count, _DRAWS):
            draws = working.prior.draw(min(_DRAWS, count - start), rng)
            targets = rows.jacobian @ draws + noise_draws(rows.noise, draws.shape[1], rng)
            batches.append(working._unexplained(rows, draws, targets))
        return np.hstack(batches)

    def _unexplained(self, rows: Rows, draws: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Data leave much open, and the solve may stop once its own error is far below that."""
        system = self.system_for(rows, Unmonitored())
        left, has_data = draws, (rows.kind == DATA).any()
        if isinstance(system, IterativeSystem):
            # Draws can exhaust a small system together, and stall. They then go side by side.
            with suppress(Stalled):
                for values in system.approach(targets, _DRAW_TOLERANCE):
                    before, left = left, np.subtract(draws, values, out=values)
                    if has_data and before is not draws and _is_settled(before, left):
                        break
                return left
        return draws - self.linearize(rows, Unmonitored()).solve(targets, _DRAW_TOLERANCE).values


def _is_settled(before: np.ndarray, now: np.ndarray) -> bool:
    moved, left = (np.einsum("ij,ij->i", each, each) for each in (before - now, now))
    return bool(np.mean(moved > left) < _STILL_MOVING)


class _SparseSystem:
    def __init__(self, backend: SparseBackend, rows: Rows, monitor: Monitor) -> None:
        self._backend, self._rows, self._monitor = backend, rows, monitor

    def solve(self, targets: np.ndarray, tolerance: float, similar: Step | None = None) -> Step:
        try:
            system = self._backend.system_for(self._rows, self._monitor)
            return system.solve(targets, tolerance, similar)
        except Stalled:
            if not self._backend.turn_to_direct():
                raise
        return self.solve(targets, tolerance)


class SampledPosterior:
    """Draws of z carry the uncertainty at the points, and local conditionals that between them."""

    def __init__(
        self,
        backend: SparseBackend,
        sampler: Callable[[int, np.random.Generator], np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        self._backend, self._sampler, self._rng = backend, sampler, rng

    @cached_property
    def _draws(self) -> np.ndarray:
        size = int(self._backend.ranks.sum(self._backend.size))
        batches = min(max(_AFFORDABLE // size, 1), _MOST_BATCHES)
        return self._sampler(batches * _DRAWS, self._rng)

    def variance(self, name: str, asked: Functionals) -> np.ndarray:
        sampled = np.mean(self._backend.predict(name, self._draws, asked) ** 2, axis=1)
        return sampled + self._backend.interpolation_variance(name, asked)

    def draw(
        self, asked: Mapping[str, Functionals], count: int, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        draws, results = self._sampler(count, rng), {}
        for name, each in asked.items():
            between = np.sqrt(self._backend.interpolation_variance(name, each))[:, None]
            results[name] = self._backend.predict(name, draws, each)
            results[name] += between * rng.normal(size=(len(each), count))
        return results


def _same_points(left: Rows | RowPlaces, right: Rows | RowPlaces) -> bool:
    return np.array_equal(left.owner, right.owner) and np.array_equal(left.kind, right.kind)
