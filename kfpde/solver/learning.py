"""Learning the kernels on coarse points: solve, fit them to the linearised problem, and repeat."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.kernels.compiled import serial_blas
from kfpde.kernels.covariance import Covariance, RadialCovariance
from kfpde.problem import Collocation
from kfpde.solver.amplitudes import balanced, field_values, levelled
from kfpde.solver.cascade import as_coarse, coarse_collocation, coarsest_count
from kfpde.solver.choices import SAFE_SCALE
from kfpde.solver.evidence import Evidence, Trial, logs_of, with_logs
from kfpde.solver.floor import FLOOR, least_spacing
from kfpde.solver.gauss_newton import rms
from kfpde.solver.run import Kernels, Run
from kfpde.solver.settings import Learning
from kfpde.solver.stage import Stage, known_values, solve_stage
from kfpde.solver.tuning import Search, best_trial, settled

_log = logging.getLogger("kfpde")

_ROUNDS = 4
_MOST_ROWS = 4000
# Points are spaced anew if the ratio of two scales moves by more than this, in logarithms.
_RESPACE = 0.4
# Above the safe scale the likelihood is often flat, and smaller scales need fewer iterations. So
# the solver's own kernels give up this much of it, for each row.
_PLATEAU = 0.5
# With fewer points than this along a scale, the coarse points resolve too little of the time.
_POINTS_PER_SCALE = 5.0


class Pilot(NamedTuple):
    """The kernels to solve with, and a converged coarse solve of the whole problem, if any."""

    kernels: Kernels
    guess: Stage | None


def learned_fields(run: Run, kernels: Kernels) -> list[str]:
    learn, fields = run.settings.learn, run.formulation.fields
    if not isinstance(learn, Learning):
        return [name for name in fields if learn is None and fields[name].kernel is None]
    names = [name for name in fields if isinstance(kernels[name], RadialCovariance)]
    if not names:
        raise ProblemError(
            "Only kf.Matern and kf.Gaussian have scales to learn. Use one of them, or learn=False."
        )
    return names


def learn(run: Run, kernels: Kernels, request: int | Points) -> Pilot:
    if not (names := learned_fields(run, kernels)):
        return Pilot(kernels, None)
    with run.monitor.phase("learning", absorb=True), serial_blas():
        pilot = _Learner(run, kernels, names, request).learn()
        formulation, window = run.formulation, run
        for _ in range(6 if formulation.can_march else 0):
            scales = window.scales(pilot.kernels)
            cells = window.extents / scales
            crowding = _POINTS_PER_SCALE ** len(cells) * cells.prod() / coarsest_count(run)
            if crowding < 1 or cells[-1] < max(4, cells[:-1].max()):
                break
            start = run.domain.bounds[0, -1]
            interval = start, start + window.extents[-1] / np.clip(2 * crowding, 3, 8)
            window = run.but(formulation=formulation.continued(interval, None))
            count = request if isinstance(request, int) else len(request)
            pilot = _Learner(window, pilot.kernels, names, count).learn()._replace(guess=None)
    return pilot


class _Learner:
    def __init__(self, run: Run, kernels: Kernels, names: list[str], request: int | Points) -> None:
        self._run, self._names, self._request, self._given = run, names, request, kernels
        self._coarse = as_coarse(run).aside(backend=None).but(cache=None)
        self._count = request if isinstance(request, int) else len(request)
        learning = run.settings.learn
        self._is_default = not isinstance(learning, Learning)
        self._learning = learning if isinstance(learning, Learning) else Learning()
        self._own = [name for name in names if run.formulation.fields[name].kernel is None]

    def learn(self) -> Pilot:
        kernels, guess = self._given, None
        if (collocation := self._collocation(kernels)) is None:
            self._run.notes["learning"] = "No kernel was learned: coarse points miss a condition."
            return Pilot(kernels, None)
        kernels = balanced(collocation, kernels, self._own, None)
        if len(collocation.owner) > _MOST_ROWS:
            self._run.notes["learning"] = "No scales were learned: too many observations are tied."
            return Pilot(kernels, None)
        if self._run.formulation.has_data and (known := known_values(collocation)) is not None:
            stage, kernels = self._solved(known, kernels, None)
            kernels = self._fitted(stage, kernels)
            kernels = balanced(collocation, kernels, self._unread(stage), None)
        for round_ in range(_ROUNDS):
            stage, before = self._solved(collocation, kernels, guess)
            guess = stage if stage.failure is None else None
            if round_ == 0 and len(before) > 1:
                before = balanced(collocation, before, self._own, stage)
            kernels = self._fitted(stage, before)
            _log.debug("round %d: %s, %s", round_, stage.failure, kernels)
            moves = np.array([logs_of(kernels[n]) - logs_of(before[n]) for n in self._names])
            respace = (
                np.ptp(np.log(self._run.scales(kernels) / self._run.scales(before))) > _RESPACE
            )
            rebalance = len(kernels) > 1 or collocation.noise.nnz > 0
            if not respace and not (
                not stage.is_linear and rebalance and np.abs(moves).max() > 0.7
            ):
                break
            if respace:
                collocation = self._collocation(kernels) or collocation
        return Pilot({n: _rounded(k) if n in self._names else k for n, k in kernels.items()}, guess)

    def _collocation(self, kernels: Kernels) -> Collocation | None:
        count = coarsest_count(self._run)
        if isinstance(self._request, Points) and self._count <= count:
            return self._run.formulation.collocate(self._request, data_share=count)
        sparser = coarse_collocation(self._run, min(count, max(self._count, count // 2)), kernels)
        return sparser or coarse_collocation(self._run, 3 * count, kernels)

    def _solved(
        self, collocation: Collocation, kernels: Kernels, guess: Stage | None
    ) -> tuple[Stage, Kernels]:
        stage = solve_stage(self._coarse, collocation, kernels, guess)
        for _ in range(4):
            if stage.failure or not (moved := levelled(stage, kernels, self._names)):
                break
            kernels, stage = moved, solve_stage(self._coarse, collocation, moved, stage)
        return stage, kernels

    def _unread(self, stage: Stage) -> list[str]:
        jacobian, slices = stage.fit.rows.jacobian, stage.fit.backend.slices
        return [name for name in self._own if not jacobian[:, slices[name]].count_nonzero()]

    def _fitted(self, stage: Stage, kernels: Kernels) -> dict[str, Covariance]:
        fit, criterion = stage.fit, self._learning.criterion
        evidence = Evidence(fit.backend, fit.rows, stage.targets, self._names, criterion)
        if not evidence.names or not 0 < rms(evidence.targets) < np.inf:
            return dict(kernels)
        start = np.array([logs_of(kernels[name]) for name in evidence.names])
        search = self._search(stage, evidence.names, start)
        enough = 0.3 if self._run.formulation.has_data else 0.005 * len(stage.targets)
        best = best_trial(evidence, start, search, enough if self._is_default else 0.05)
        if self._is_default:
            best = self._smallest_near(best, evidence, search)
        pairs = zip(evidence.names, best.logs, strict=True)
        return dict(kernels) | {name: with_logs(kernels[name], logs) for name, logs in pairs}

    def _search(self, stage: Stage, names: list[str], start: np.ndarray) -> Search:
        """Scales from a few coarse spacings to the domain's size, above the final floor."""
        run, dimension = self._run, len(self._run.extents)
        scales = run.scales({n: f.covariance for n, f in stage.fit.backend.fields.items()})
        volume = run.domain._fill * np.prod(run.extents / scales)
        spacings = scales * (volume / len(stage.points)) ** (1 / dimension)
        final_spacing = (run.domain._fill / self._count) ** (1 / dimension)
        low, high = start - 15, start + 15
        for k, name in enumerate(names):
            least = least_spacing(self._given[name], 10 * FLOOR)
            share = np.clip(final_spacing / least, SAFE_SCALE, 1.0) if least else 1.0
            high[k, :-1] = np.log(share * run.extents)
            low[k, :-1] = np.minimum(np.log(2 * spacings), np.log(SAFE_SCALE * run.extents))
            if self._is_default and (run.formulation.has_data or len(self._given) > 1):
                low[k, -1] = max(low[k, -1], np.log(0.5 * rms(field_values(stage, name)) + 1e-300))
        spread = self._learning.spread
        center = np.array([logs_of(self._given[name]) for name in names])
        for k in (k for k, name in enumerate(names) if name in self._own):
            center[k, -1] = start[k, -1]
        return Search(low, np.maximum(high, low), center, spread**-2 if spread else 0.0)

    def _smallest_near(self, best: Trial, evidence: Evidence, search: Search) -> Trial:
        """The best kernels, shrunk towards the safe scale as far as costs little."""
        excess = best.logs[:, :-1] - np.log(SAFE_SCALE * self._run.extents)
        if self._run.formulation.has_data or (shrink := excess.min(axis=1).min()) < 0.1:
            return best
        for share in (1.0, 0.5):
            logs = best.logs.copy()
            logs[:, :-1] -= share * shrink
            trial = settled(evidence.trial(logs), search)
            if trial.score - best.score < _PLATEAU * share * len(evidence.targets):
                return trial
        return best


def _rounded(covariance: Covariance) -> Covariance:
    """To three digits, so that rounding errors in learning cannot reach the solution."""
    assert isinstance(covariance, RadialCovariance)
    *scales, amplitude = (float(f"{x:.3g}") for x in (*covariance.scales, covariance.amplitude))
    return RadialCovariance(
        covariance.smoothness, tuple(scales), amplitude, covariance.periods, covariance.level
    )
