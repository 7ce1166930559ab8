"""The directions that hold conjugate gradients back, kept within a solve and for the next.

A system's preconditioned matrix P G has tens of small eigenvalues. Plain conjugate gradients find
them slowly, and find them anew in each solve. Here the directions are stored, and whenever the
store is full it is cut down to the harmonic Ritz vectors at both ends of the spectrum.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kfpde.kernels.compiled import serial_blas
from kfpde.kernels.ranks import Ranks

# The directions that are stored, and those kept of them: for the smallest eigenvalues, and for the
# largest, which rounding would bring back again and again.
_STORED, _SMALLEST, _LARGEST = 64, 24, 6
_COLUMNS_AT_ONCE, _RENEWED_AT_ONCE = 4096, 16
# Under other rows, a direction with less than this share of the energy is only rounding error.
_DEPENDENT = 1e-10

Linear = Callable[[np.ndarray], np.ndarray]


class Recycled:
    """Directions V with Vᵀ G V = I, their images G V, and (G V)ᵀ P (G V). Calls are collective."""

    def __init__(self, size: int, ranks: Ranks) -> None:
        self._ranks, self._count = ranks, 0
        self._directions, self._images = np.empty((2, _STORED, size))
        self._quotients = np.zeros((_STORED, _STORED))
        self._overlaps, self._length = np.zeros(0), 1.0

    def __len__(self) -> int:
        return self._count

    @property
    def is_full(self) -> bool:
        return self._count == _STORED

    def solution(self, residual: np.ndarray) -> np.ndarray:
        """The best within the directions, V Vᵀ r."""
        return self._combined(self._products(self._directions, residual[:, 0]))

    def add(self, direction: np.ndarray, image: np.ndarray, residual: np.ndarray) -> float:
        """Store the direction that `conjugate` gave. Returns the best length of a step along it."""
        curvature, slope = self._ranks.sum(
            np.array([np.einsum("ij,ij", direction, each) for each in (image, residual)])
        )
        size = np.sqrt(abs(curvature))
        np.divide(direction[:, 0], size, out=self._directions[self._count])
        np.divide(image[:, 0], size, out=self._images[self._count])
        # The direction differs from P r only by those before it, to which it is conjugate.
        self._overlaps, self._length = np.append(self._overlaps, size), slope / size
        self._count += 1
        return float(slope / size**2)

    def conjugate(self, preconditioned: np.ndarray, follows_step: bool = False) -> np.ndarray:
        """P r, less its part along the directions."""
        overlaps, count = self._products(self._images, preconditioned[:, 0]), self._count
        if follows_step:  # The step changed P r by a multiple of P G v, which so costs nothing.
            newest = (self._overlaps - overlaps) / self._length
            self._quotients[count - 1, :count] = self._quotients[:count, count - 1] = newest
        self._overlaps = overlaps
        return preconditioned - self._combined(overlaps)

    def compress(self) -> None:
        """Keep the Ritz vectors, and the last direction, from which the recurrence goes on."""
        if (count := self._count) <= _SMALLEST + _LARGEST + 1:
            return
        with serial_blas():
            vectors = np.linalg.eigh(np.nan_to_num(self._quotients[:count, :count]))[1]
            kept = [vectors[:, :_SMALLEST], vectors[:, -_LARGEST:], np.eye(count)[:, -1:]]
            self._recombine(np.linalg.qr(np.hstack(kept))[0].T)

    def renew(self, converted: Linear, multiply: Linear, precondition: Linear) -> None:
        """Adapt to another G and P, for which the directions must be `converted`."""
        self.compress()
        directions, images = self._directions[: self._count], self._images[: self._count]
        batches = [slice(k, k + _RENEWED_AT_ONCE) for k in range(0, self._count, _RENEWED_AT_ONCE)]
        for batch in batches:
            columns = converted(directions[batch].T.copy())
            directions[batch], images[batch] = columns.T, multiply(columns).T
        quotients = self._quotients[: self._count, : self._count]
        for batch in batches:
            quotients[:, batch] = self._products(self._images, precondition(images[batch].T.copy()))
        with serial_blas():
            energies, vectors = np.linalg.eigh(self._ranks.sum(directions @ images.T))
            is_kept = energies > _DEPENDENT * energies[-1]
            self._recombine((vectors[:, is_kept] / np.sqrt(energies[is_kept])).T)

    def _recombine(self, weights: np.ndarray) -> None:
        """Each row of the first rank's weights makes a new direction."""
        weights = self._ranks.gather(weights)[0]
        after, before = weights.shape
        self._quotients[:after, :after] = weights @ self._quotients[:before, :before] @ weights.T
        for store in self._directions, self._images:
            for start in range(0, store.shape[1], _COLUMNS_AT_ONCE):
                columns = store[:, start : start + _COLUMNS_AT_ONCE]
                columns[:after] = weights @ columns[:before]
        self._count = after

    def _products(self, store: np.ndarray, columns: np.ndarray) -> np.ndarray:
        with serial_blas():
            return self._ranks.sum(store[: self._count] @ columns)

    def _combined(self, weights: np.ndarray) -> np.ndarray:
        with serial_blas():
            return (weights @ self._directions[: self._count])[:, None]
