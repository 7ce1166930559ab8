"""Fitting kernels to one coarse solve, within bounds that keep the final solve well conditioned."""

from __future__ import annotations

import numpy as np
from scipy.linalg import helmert

from kfpde.backends.interface import INTERIOR
from kfpde.kernels.covariance import Covariance
from kfpde.solver.amplitudes import field_values
from kfpde.solver.choices import SAFE_SCALE
from kfpde.solver.evidence import Evidence, Trial, logs_of, with_logs
from kfpde.solver.floor import FLOOR, least_spacing
from kfpde.solver.gauss_newton import rms
from kfpde.solver.run import Kernels, Run
from kfpde.solver.settings import Learning
from kfpde.solver.stage import Stage
from kfpde.solver.tuning import Search, best_trial, settled

# Above the safe scale the likelihood is often flat, and smaller scales need fewer iterations. So
# the solver's own kernels give up this much of it, for each row.
_PLATEAU = 0.5
# How far, in logarithms, a criterion may change the ratios of the scales: where equations make it
# a poor guide to them, and where there are only data.
_RESHAPING, _FREE_RESHAPING = 0.25, 3.0
# The largest scale, in lengths of the domain. One dimension has no iterations to save.
_LARGEST, _LARGEST_ON_A_LINE = 1.0, 3.0


def fitted(
    run: Run, stage: Stage, kernels: Kernels, given: Kernels, names: list[str], count: int
) -> dict[str, Covariance]:
    """The named kernels, improved from `kernels`, for a final solve on `count` points."""
    learning = run.settings.learn if isinstance(run.settings.learn, Learning) else None
    criterion = (learning or Learning()).criterion
    evidence = Evidence(stage.fit.backend, stage.fit.rows, stage.targets, names, criterion)
    if not evidence.names or not 0 < rms(evidence.targets) < np.inf:
        return dict(kernels)
    search = _search(run, stage, {name: kernels[name] for name in evidence.names}, count, learning)
    if learning and learning.spread:
        center = np.array([logs_of(given[name]) for name in evidence.names])
        unsized = [run.formulation.fields[name].kernel is None for name in evidence.names]
        center[unsized, -1] = search.start[unsized, -1]
        search = search._replace(center=center, precision=learning.spread**-2)
    has_data = run.formulation.has_data
    best = best_trial(
        evidence, search, 0.05 if learning else 1.0 if has_data else 0.02 * len(stage.targets)
    )
    if not learning and not has_data:
        best = _smallest_near(best, evidence, search, run.extents)
    pairs = zip(evidence.names, best.logs, strict=True)
    return dict(kernels) | {name: with_logs(kernels[name], logs) for name, logs in pairs}


def _search(
    run: Run, stage: Stage, kernels: Kernels, count: int, learning: Learning | None
) -> Search:
    """Sizes from a few coarse spacings to the domain's, and above the final points' floor."""
    dimension, fill = len(run.extents), run.domain.fill
    shapes = helmert(dimension) if learning else np.zeros((0, dimension))
    directions = np.pad(np.vstack([np.ones(dimension), shapes]), (0, 1))
    directions[-1, -1] = 1.0
    start = np.array([logs_of(kernel) for kernel in kernels.values()])
    is_free = learning and (learning.spread or not (stage.fit.rows.kind == INTERIOR).any())
    high = np.full((len(start), len(directions)), _FREE_RESHAPING if is_free else _RESHAPING)
    high[:, -1] = 30.0
    low = -high
    for k, (name, kernel) in enumerate(kernels.items()):
        shares = start[k, :-1] - np.log(run.extents)
        high[k, 0] = np.log(_LARGEST if dimension > 1 else _LARGEST_ON_A_LINE) - shares.max()
        if least := least_spacing(kernel, 10 * FLOOR):
            allowed = max((fill / count) ** (1 / dimension) / least, SAFE_SCALE)
            high[k, 0] = min(high[k, 0], np.log(allowed) - shares.mean())
        resolved = min(2 * (fill / len(stage.points)) ** (1 / dimension), SAFE_SCALE)
        low[k, 0] = min(np.log(resolved) - shares.mean(), high[k, 0])
        # Smooth solutions make the likelihood shrink the amplitude until the prior outweighs data.
        if not learning and (run.formulation.has_data or len(run.formulation.fields) > 1):
            size = 0.5 * rms(field_values(stage, name))
            low[k, -1] = np.clip(np.log(size + 1e-300) - start[k, -1], -30, 30)
    return Search(start, directions, low, high, start, 0.0)


def _smallest_near(best: Trial, evidence: Evidence, search: Search, extents: np.ndarray) -> Trial:
    """The best kernels, shrunk towards the safe scale as far as costs little."""
    shrink = np.mean(best.logs[:, :-1] - np.log(SAFE_SCALE * extents), axis=1).min()
    if shrink < 0.1:
        return best
    logs = best.logs.copy()
    logs[:, :-1] -= shrink
    trial = settled(evidence.trial(logs), search)
    return trial if trial.score - best.score < _PLATEAU * len(evidence.targets) else best
