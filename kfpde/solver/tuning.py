"""The search for the kernels that best explain one linearised problem, within bounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.solver.evidence import Evidence, Trial

_MOST_STEPS = 12
# In logarithms. The likelihood is far from quadratic in the scales.
_LONGEST_SCALE_STEP, _LONGEST_AMPLITUDE_STEP = 0.8, 3.0


class Search(NamedTuple):
    """Bounds and a normal prior, each with a row of logarithms for each field."""

    low: np.ndarray
    high: np.ndarray
    center: np.ndarray
    precision: float

    def cost(self, trial: Trial) -> float:
        return trial.score + self.precision * np.sum((trial.logs - self.center) ** 2) / 2


def settled(trial: Trial, search: Search) -> Trial:
    """With all amplitudes multiplied by the factor that suits the scales."""
    for _ in range(8):
        if not np.isfinite(trial.score) or abs(surprise := trial.surprise()) < 0.15:
            break
        amplitudes = trial.logs[:, -1]
        wanted = np.clip(amplitudes + surprise, search.low[:, -1], search.high[:, -1])
        better = trial.amplified(wanted - amplitudes)
        if not search.cost(better) < search.cost(trial):
            break
        trial = better
    return trial


def best_trial(evidence: Evidence, start: np.ndarray, search: Search, enough: float) -> Trial:
    """Fisher scoring, until a step promises to gain less than `enough`."""
    best = settled(evidence.trial(np.clip(start, search.low, search.high)), search)
    limits = np.full(start.shape, _LONGEST_SCALE_STEP)
    limits[:, -1] = _LONGEST_AMPLITUDE_STEP
    for _ in range(_MOST_STEPS if np.isfinite(best.score) else 0):
        slope, curvature = best.slope_and_curvature()
        slope = slope + search.precision * (best.logs - search.center).ravel()
        curvature = curvature + (search.precision + 0.5) * np.eye(len(slope))
        low = np.maximum(search.low - best.logs, -limits).ravel()
        high = np.minimum(search.high - best.logs, limits).ravel()
        step = _minimum_in_box(slope, curvature, low, high)
        if -(slope @ step + step @ curvature @ step / 2) < enough:
            break
        for length in (1.0, 0.4, 0.1):
            trial = settled(evidence.trial(best.logs + length * step.reshape(start.shape)), search)
            if search.cost(trial) < search.cost(best):
                break
        gain = search.cost(best) - search.cost(trial)
        best = trial if gain > 0 else best
        if not gain > enough:
            break
    return best


def _minimum_in_box(
    slope: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Of the quadratic, nearly: move towards the free minimum, and fix what meets a bound."""
    x = np.zeros(len(slope))
    free = ~(((low >= 0) & (slope > 0)) | ((high <= 0) & (slope < 0)))
    while free.any():
        move = np.zeros(len(x))
        move[free] = np.linalg.solve(curvature[np.ix_(free, free)], -(slope + curvature @ x)[free])
        with np.errstate(all="ignore"):
            room = np.where(move != 0, (np.where(move > 0, high, low) - x) / move, np.inf)
        x += min(max(room.min(), 0), 1) * move
        if room.min() >= 1:
            break
        free[room.argmin()] = False
    return x
