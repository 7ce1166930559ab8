"""Whether observations are missed by more than their noise allows, and in what pattern."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import chdtri, ndtri

from kfpde.factor.parents import nearest
from kfpde.kernels.kdtree import KDTree
from kfpde.nonlinear.gauss_newton import rms
from kfpde.nonlinear.linear_step import whitened
from kfpde.problem import Collocation, Formulation, Observations
from kfpde.problem.rules import Rule

# How often observations that agree with their noise may be taken for ones that do not.
_FALSE_ALARMS = 1e-5
# No noise is known exactly, however many values there are. This factor on it passes.
_LEEWAY = 1.2
# Outliers are at most this share of the values, and this many times the others' misfit.
_FEW, _STANDING_OUT = 0.05, 4.0
# Misfits are a pattern, and no scatter, if those of neighbours differ by less than this share.
_SMOOTH = 0.6
# A misfit below this share of the values' spread may be the solver's own rounding.
_NEGLIGIBLE = 1e-5


class Contradiction(NamedTuple):
    """`share` is the RMS misfit over the observations' own variation."""

    share: float
    message: str


def contradictions(
    formulation: Formulation, collocation: Collocation, residual: np.ndarray
) -> list[Contradiction]:
    """The sets of observations that the solution misses beyond their noise."""
    found = []
    for rule in formulation.rules:
        if rule.observations is None:
            continue
        is_own = collocation.condition == rule.number
        rows = np.flatnonzero(is_own & (collocation.noise.diagonal() > 0))
        if not len(rows) or not np.isfinite(missed := residual[rows]).all():
            continue
        used = collocation.noise[rows][:, rows]
        # What is left of the slack keeps values that were stated as exact from having no scale.
        stated = sp.csr_array(used - (1 - 1e-12) * rule.slack**2 * sp.eye_array(len(rows)))
        share = rms(missed) / (spread_of(rule.observations) or 1e-300)
        if share > _NEGLIGIBLE and _is_beyond_noise(missed, stated):
            shares = missed / np.sqrt(used.diagonal())
            found.append(Contradiction(share, _described(rule, collocation, rows, shares)))
    return found


def spread_of(data: Observations) -> float:
    return float(data.values.std()) or rms(data.values)


def _farthest(count: int) -> float:
    """The most deviations by which one of so many values may be missed."""
    return -_LEEWAY * ndtri(_FALSE_ALARMS / 2 / count)


def _is_beyond_noise(missed: np.ndarray, noise: sp.csr_array) -> bool:
    squares = np.sum((whitened(noise, missed[:, None]) / _LEEWAY) ** 2)
    worst = np.max(np.abs(missed) / np.sqrt(noise.diagonal()))
    return squares > chdtri(len(missed), _FALSE_ALARMS) or worst > _farthest(len(missed))


def _described(rule: Rule, collocation: Collocation, rows: np.ndarray, shares: np.ndarray) -> str:
    """`shares` are the misfits over the deviations that the solve allowed them."""
    used = np.sqrt(collocation.noise.diagonal()[rows])
    stated = np.sqrt(np.maximum(used**2 - (1 + 1e-12) * rule.slack**2, 0))
    kept = f" The solution allows them a noise of {rms(used):.2g}." if rule.slack else ""
    sizes, worst = np.abs(shares), int(np.argmax(np.abs(shares)))
    outliers = np.count_nonzero(sizes > _STANDING_OUT * np.median(sizes) / ndtri(0.75))
    if 0 < outliers <= max(_FEW * len(rows), 1):
        others = f", and {outliers - 1:,} more stand out" if outliers > 1 else ""
        return (
            f"An observation contradicts the others: {collocation.describe_row(rows[worst])} is "
            f"missed by {sizes[worst] * used[worst]:.2g}, against a noise of {stated[worst]:.2g}"
            f"{others}. Correct such values, leave them out, or give them a larger noise.{kept}"
        )
    size = (
        f"{rule.label} is missed by {rms(shares * used):.2g}, against a noise of {rms(stated):.2g}"
    )
    if (roughness := _roughness(collocation, rows, shares)) is None:
        return (
            f"The observations contradict the equations or their stated noise: {size}. Check "
            f"the conditions and the units, or give a larger noise.{kept}"
        )
    if roughness < _SMOOTH:
        return (
            f"The observations contradict the equations: {size}, and neighboring values are "
            "missed alike. Check the conditions, their signs and the units, or make what is "
            f"uncertain in them a kf.Parameter or a kf.Field.{kept}"
        )
    bars = kept or " Until then the error bars are too narrow."
    return (
        f"The observations contradict their stated noise: {size}, in no pattern that they resolve. "
        f"Give a larger noise, as a standard deviation in the units of the values.{bars}"
    )


def _roughness(collocation: Collocation, rows: np.ndarray, missed: np.ndarray) -> float | None:
    """How much neighbours' misfits differ: one for a scatter, and None if that cannot be told."""
    if len(rows) < 10 or (collocation.owner[rows] < 0).any():
        return None
    X = collocation.points.coordinates
    X = X[collocation.owner[rows]] / np.where(np.ptp(X, axis=0) > 0, np.ptp(X, axis=0), 1)
    pairs = nearest(KDTree(X), X, 2)[1]
    return rms(missed[pairs[:, 0]] - missed[pairs[:, 1]]) / (np.sqrt(2) * rms(missed))
