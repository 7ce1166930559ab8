"""The search for the kernels that best explain one linearised problem, within bounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from kfpde.learning.evidence import Evidence, Trial
from kfpde.learning.hyperpriors import Hyperprior

_MOST_STEPS = 15
# In logarithms. The likelihood is far from quadratic in the scales.
_LONGEST_SCALE_STEP, _LONGEST_AMPLITUDE_STEP = 0.8, 3.0
# The rise in cost at which an amplitude is one deviation from its best, and the logarithms tried.
_ONE_DEVIATION, _RAISES = 0.5, (0.15, 0.3, 0.5, 0.75, 1.0, 1.3, 1.6, 2.0, 2.5, 3.0)


class Search(NamedTuple):
    """Kernels with the logarithms start + x @ directions, a row for each field, low ≤ x ≤ high.

    The directions are orthogonal, and the last changes only the amplitude.
    """

    start: np.ndarray
    directions: np.ndarray
    low: np.ndarray
    high: np.ndarray
    prior: Hyperprior

    def cost(self, trial: Trial) -> float:
        return trial.score + self.prior(trial.logs).cost

    def position(self, trial: Trial) -> np.ndarray:
        return (trial.logs - self.start) @ self.directions.T / np.sum(self.directions**2, axis=1)


def settled(trial: Trial, search: Search) -> Trial:
    """With all amplitudes multiplied by the factor that suits the scales."""
    for _ in range(8):
        if not np.isfinite(trial.score) or abs(surprise := trial.surprise()) < 0.15:
            break
        x = search.position(trial)[:, -1]
        change = np.clip(x + surprise, search.low[:, -1], search.high[:, -1]) - x
        if np.abs(change).max() < 0.1:
            break
        if not search.cost(better := trial.amplified(change)) < search.cost(trial):
            break
        trial = better
    return trial


def best_trial(evidence: Evidence, search: Search, enough: float) -> Trial:
    """Fisher scoring, until a step promises to gain less than `enough`."""
    directions = search.directions
    first = search.start + np.clip(0, search.low, search.high) @ directions
    best = settled(evidence.trial(first), search)
    limits = np.full(search.low.shape, _LONGEST_SCALE_STEP)
    limits[:, -1] = _LONGEST_AMPLITUDE_STEP
    for _ in range(_MOST_STEPS if np.isfinite(best.score) else 0):
        slope, curvature = best.slope_and_curvature(directions[:-1])
        penalty, x = search.prior(best.logs), search.position(best)
        slope = slope + (penalty.slope @ directions.T).ravel()
        curvature += block_diag(*(directions @ penalty.curvature @ directions.T))
        curvature += 0.5 * np.eye(len(slope))
        low, high = np.maximum(search.low - x, -limits), np.minimum(search.high - x, limits)
        step = _minimum_in_box(slope, curvature, low.ravel(), high.ravel())
        if -(slope @ step + step @ curvature @ step / 2) < enough:
            break
        for length in (1.0, 0.4, 0.1):
            logs = best.logs + length * step.reshape(x.shape) @ directions
            if search.cost(trial := settled(evidence.trial(logs), search)) < search.cost(best):
                break
        gain = search.cost(best) - search.cost(trial)
        best = trial if gain > 0 else best
        if not gain > enough:
            break
    return best


def widest(best: Trial, search: Search, field: int) -> Trial:
    """With one field's amplitude a deviation above its most probable value.

    A band averaged over the amplitudes that the data allow owes its width to the larger ones. This
    gives about that width, and changes little where the data fix the amplitude.
    """
    allowed, own = best, np.eye(len(best.logs))[field]
    for change in _RAISES:
        trial = best.amplified(change * own)
        if not search.cost(trial) < search.cost(best) + _ONE_DEVIATION:
            break
        allowed = trial
    return allowed


def _minimum_in_box(
    slope: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Of the quadratic, by moving to the minimum over the variables that no bound holds back."""
    x = np.zeros(len(slope))
    for _ in range(4 * len(x)):
        pull = -(slope + curvature @ x)
        at_low, at_high = x <= low + 1e-9, x >= high - 1e-9
        free = ~((at_low & (pull <= 0)) | (at_high & (pull >= 0)))
        while True:
            move = np.zeros(len(x))
            move[free] = np.linalg.solve(curvature[np.ix_(free, free)], pull[free])
            if not (blocked := (at_low & (move < 0)) | (at_high & (move > 0))).any():
                break
            free &= ~blocked
        if np.abs(move).max() < 1e-6:
            break
        room = (np.where(move > 0, high, low) - x)[move != 0] / move[move != 0]
        x += min(room.min(), 1) * move
    return x
