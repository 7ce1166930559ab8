"""Block conjugate gradients: every column searches along the directions of all.

So each iteration removes as many of the slow modes as there are columns. For 32 draws that takes a
third of the iterations that they would need side by side. The residuals soon grow alike, so they
are kept as weights on an orthonormal basis.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from kfpde.backends.krylov import Linear, stalled
from kfpde.kernels.compiled import in_threads, serial_blas
from kfpde.kernels.ranks import ALONE, Ranks

# An eigenvalue of a Gram matrix with a unit diagonal is rounding below this.
_DEPENDENT = 1e-14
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
    basis, weights = residual, np.eye(residual.shape[1])
    directions = images = np.zeros_like(basis)
    inverse, reference, reached, last = 0 * weights, None, 1.0, 0
    for iteration in itertools.count():
        fresh = precondition(basis)
        vectors, values, units = _spectrum(ranks.sum(_inner(basis, fresh)))
        roots = np.sqrt(np.maximum(values, _DEPENDENT))
        weights = (vectors * roots).T * units @ weights
        sizes = np.linalg.norm(weights * (values > _DEPENDENT)[:, None], axis=0)
        reference = sizes + 1e-100 if reference is None else reference
        if (size := float(np.max(sizes / reference))) <= max(reached / 10, tolerance):
            reached, last = size, iteration
            yield companion
        if size <= tolerance:
            return
        if iteration > last + patience or not np.isfinite(size):
            raise stalled(reached, iteration)
        basis, fresh = (_product(x, vectors / roots / units[:, None]) for x in (basis, fresh))
        directions = _product(directions, -inverse @ ranks.sum(_inner(images, fresh)), fresh)
        images, carried = operator(directions)
        vectors, values, units = _spectrum(ranks.sum(_inner(directions, images)))
        root = vectors[:, (kept := values > _DEPENDENT)] / np.sqrt(values[kept]) / units[:, None]
        lengths = (inverse := root @ root.T) @ ranks.sum(_inner(directions, basis))
        _product(carried, lengths @ weights, companion)
        _product(images, -lengths, basis)


def _spectrum(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvectors and eigenvalues, in the units that make its diagonal one; and those."""
    units = np.sqrt(np.abs(gram.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(np.nan_to_num(gram / units / units[:, None]))
    return vectors, values, units


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Summed in fixed bands, so that the threads do not change the result."""
    with serial_blas():
        bands = in_threads(lambda i, j: left[i:j].T @ right[i:j], len(left), _ROWS_AT_ONCE)
    return sum(bands, np.zeros((left.shape[1], right.shape[1])))


def _product(
    columns: np.ndarray, weights: np.ndarray, onto: np.ndarray | None = None
) -> np.ndarray:
    out = np.zeros_like(columns) if onto is None else onto

    def add(start: int, stop: int) -> None:
        out[start:stop] += columns[start:stop] @ weights

    with serial_blas():
        in_threads(add, len(out), _ROWS_AT_ONCE)
    return out
