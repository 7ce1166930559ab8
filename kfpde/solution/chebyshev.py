"""Chebyshev series, which stand in for the user's smooth functions in a saved solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from kfpde.kernels.functionals import MultiIndex

_MOST_COEFFICIENTS = 1_100_000
_HIGHEST_DEGREE = 1024
_CHUNK_ENTRIES = 4_000_000


@dataclass(frozen=True, eq=False)
class Series:
    """A tensor product series on the box between the two rows of `bounds`."""

    coefficients: np.ndarray
    bounds: np.ndarray

    def __call__(self, X: np.ndarray, orders: MultiIndex) -> np.ndarray:
        (low, high), coefficients = self.bounds, self.coefficients
        for axis, times in enumerate(orders):
            coefficients = chebyshev.chebder(coefficients, times, 2 / (high - low)[axis], axis)
        # A series of high degree explodes outside its box, where rounding can put a point.
        unit = np.clip(2 * (X - low) / (high - low) - 1, -1.001, 1.001)
        out, chunk = np.empty(len(X)), max(1, _CHUNK_ENTRIES // coefficients.size)
        for start in range(0, len(X), chunk):
            sums = coefficients[..., None]
            for x in unit[start : start + chunk].T:
                sums = chebyshev.chebval(x, sums, tensor=False)
            out[start : start + chunk] = sums
        return out


def chebyshev_nodes(count: int) -> np.ndarray:
    """On [−1, 1] and descending, as the cosine transform and saved files have them."""
    return chebyshev.chebpts1(count)[::-1]


def fit_series(function: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray) -> Series | None:
    """The series that matches the function to rounding, or None if it is not that smooth."""
    from scipy.fft import dctn

    dimension = bounds.shape[1]
    count = 32 if dimension < 4 else 8
    while count <= _HIGHEST_DEGREE and count**dimension <= _MOST_COEFFICIENTS:
        nodes = (1 + chebyshev_nodes(count)) / 2
        grid = np.stack(np.meshgrid(*[nodes] * dimension, indexing="ij"), axis=-1)
        values = function(bounds[0] + (bounds[1] - bounds[0]) * grid.reshape(-1, dimension))
        if not np.isfinite(values).all():
            return None
        coefficients = dctn(values.reshape(grid.shape[:-1])) / count**dimension
        for axis in range(dimension):
            np.moveaxis(coefficients, axis, 0)[0] /= 2
        needed = np.argwhere(np.abs(coefficients) > 1e-14 * np.abs(values).max())
        degrees = needed.max(axis=0, initial=0)
        if degrees.max() < 0.75 * count:
            return Series(coefficients[tuple(slice(k + 1) for k in degrees)], bounds)
        count *= 2
    return None
