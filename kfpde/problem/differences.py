"""Derivatives of known data that can only be evaluated, such as a NumPy function or a table."""

from __future__ import annotations

import functools
import math

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain
from kfpde.kernels.functionals import MultiIndex
from kfpde.problem.arguments import Data

# A stencil has 2 * _REACH + 1 points. By the order of the derivative, its step as a share of the
# axis: about the smallest at which rounding leaves 11, 8, 6 and 5 digits.
_REACH, _STEPS = 3, (2.0**-13, 2.0**-11, 2.0**-9, 2.0**-8)
_WIDTH = 2 * _REACH + 1
# Where the data vary too fast for the step, it is cut by this factor, at most so many times.
_CUT, _CUTS = 16, 3
_POINTS_AT_ONCE = 50_000


def differenced(data: Data, orders: MultiIndex, domain: Domain) -> Data:
    """This partial derivative of the data, or NaN where they are defined on neither side."""
    steps = _STEPS[sum(orders) - 1] * 2 ** np.round(np.log2(np.ptp(domain.bounds, axis=0)))
    data = functools.partial(_where_defined, data, domain)
    for axis in np.flatnonzero(orders).tolist():
        data = functools.partial(_along, data, axis, orders[axis], steps[axis])
    return lambda X: np.concatenate(
        [data(part) for part in np.array_split(X, len(X) // _POINTS_AT_ONCE + 1)]
    )


def _where_defined(data: Data, domain: Domain, X: np.ndarray) -> np.ndarray:
    """A stencil reaches out of the domain, where a table or a solved field may refuse to go."""
    try:
        return data(X)
    except ProblemError:
        values, inside = np.full(len(X), np.nan), domain.contains(X)
        values[inside] = data(X[inside])
        return values


def _along(data: Data, axis: int, order: int, step: float, X: np.ndarray) -> np.ndarray:
    slope, error = np.full(len(X), np.nan), np.full(len(X), np.inf)
    rows = np.arange(len(X))
    for _ in range(_CUTS + 1):
        found, roughness, noise = _stencils(data, axis, order, step, X[rows])
        bound = (roughness + noise) / step**order
        better = bound < error[rows]
        slope[rows[better]], error[rows[better]] = found[better], bound[better]
        rows = rows[(better | np.isinf(error[rows])) & ~(roughness <= 1e3 * noise)]
        if not len(rows):
            break
        step /= _CUT
    return slope


@np.errstate(all="ignore")
def _stencils(
    data: Data, axis: int, order: int, step: float, X: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The derivative, the highest difference of the values behind it, and their rounding.

    The central stencil serves unless it straddles a kink or an edge, where one to the side does.
    """
    offsets = np.arange(-_WIDTH, _WIDTH + 1)
    places = np.tile(X, (len(offsets), 1, 1))
    places[:, :, axis] += step * offsets[:, None]
    values = data(places.reshape(-1, X.shape[1])).reshape(len(offsets), -1)
    noise = 64 * np.spacing(np.nan_to_num(np.abs(values), posinf=0).max(axis=0))
    values = values - values[_WIDTH]
    windows = [slice(start, start + _WIDTH) for start in (_REACH + 1, 1, _WIDTH)]
    # One difference alone could vanish by symmetry, so its neighbours count too.
    highest = np.abs(np.diff(values, _WIDTH - 1, axis=0))
    near = highest[_REACH : _REACH + 3], highest[:2], highest[-2:]
    roughness = np.array([each.max(axis=0) for each in near])
    roughness[~np.isfinite(roughness)] = np.inf
    least = roughness.min(axis=0)
    usable = np.isfinite(roughness) & (roughness <= 100 * (least + noise))
    usable[1:] &= ~usable[0]
    slopes = [_weights(tuple(offsets[each]), order) @ values[each] for each in windows]
    return np.where(usable, slopes, 0).sum(axis=0) / usable.sum(axis=0) / step**order, least, noise


@functools.cache
def _weights(offsets: tuple[int, ...], order: int) -> np.ndarray:
    """The derivative at 0 of each Lagrange polynomial, whose coefficients are exact integers."""
    others = [[each for each in offsets if each != own] for own in offsets]
    tops = [np.polynomial.polynomial.polyfromroots(roots)[order] for roots in others]
    bottoms = [math.prod(a - b for b in roots) for a, roots in zip(offsets, others, strict=True)]
    return math.factorial(order) * np.array(tops) / bottoms
