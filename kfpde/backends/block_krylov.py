"""Block conjugate gradients: every column searches along the directions of all.

So each iteration removes as many of the slow modes as there are columns. For 32 draws that takes a
third of the iterations that they would need side by side.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from kfpde.backends.krylov import Linear, dots, stalled
from kfpde.kernels.compiled import in_threads, serial_blas
from kfpde.kernels.ranks import ALONE, Ranks

# Directions with less than this share of the energy depend on the others, and are dropped.
_DEPENDENT = 1e-12
_ROWS_AT_ONCE = 8192


def digit_by_digit(
    operator: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    precondition: Linear,
    residual: np.ndarray,
    companion: np.ndarray,
    tolerance: float,
    patience: int,
    ranks: Ranks = ALONE,
) -> Iterator[np.ndarray]:
    """The `companion`, improved in place, each time that the residual has fallen tenfold.

    It is what `conjugate_gradients` sums, and `operator` and `patience` are as there.
    """
    directions = precondition(residual)
    reference, reached, last = ranks.sum(dots(residual, directions)) + 1e-300, 1.0, 0
    for iteration in itertools.count(1):
        images, carried = operator(directions)
        inverse = _pseudo_inverse(ranks.sum(_inner(directions, images)))
        lengths = inverse @ ranks.sum(_inner(directions, residual))
        _add_product(companion, carried, lengths)
        _add_product(residual, images, -lengths)
        fresh = precondition(residual)
        size = float(np.sqrt(np.max(np.abs(ranks.sum(dots(residual, fresh))) / reference)))
        _add_product(fresh, directions, -inverse @ ranks.sum(_inner(images, fresh)))
        directions = fresh
        if size <= max(reached / 10, tolerance):
            reached, last = size, iteration
            yield companion
        if size <= tolerance:
            return
        if iteration > last + patience or not np.isfinite(size):
            raise stalled(reached, iteration)


def _pseudo_inverse(energies: np.ndarray) -> np.ndarray:
    units = np.sqrt(np.abs(energies.diagonal())) + 1e-300
    values, vectors = np.linalg.eigh(np.nan_to_num(energies / units / units[:, None]))
    root = vectors[:, (kept := values > _DEPENDENT)] / np.sqrt(values[kept]) / units[:, None]
    return root @ root.T


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Summed in fixed bands, so that the threads do not change the result."""
    with serial_blas():
        bands = in_threads(lambda i, j: left[i:j].T @ right[i:j], len(left), _ROWS_AT_ONCE)
    return sum(bands, np.zeros((left.shape[1], right.shape[1])))


def _add_product(out: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> None:
    def add(start: int, stop: int) -> None:
        out[start:stop] += columns[start:stop] @ weights

    with serial_blas():
        in_threads(add, len(out), _ROWS_AT_ONCE)
