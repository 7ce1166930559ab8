"""G = D Θ Dᵀ + Σ, for unit rows in the order of their preconditioner."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from kfpde.backends.krylov import Linear
from kfpde.backends.threaded import ThreadedMatrix


class RowCovariance:
    """`prior` multiplies by Θ, in the order of the Jacobian's columns."""

    def __init__(self, prior: Linear, jacobian: sp.csr_array, noise: sp.csr_array | None) -> None:
        self._prior, self._noise = prior, noise
        self._jacobian = ThreadedMatrix(jacobian)
        self.transposed = ThreadedMatrix(jacobian.T.tocsr())

    def multiply(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G α, and the values Θ Dᵀ α."""
        values = self._prior(self.transposed @ multipliers)
        return self.image(values, multipliers), values

    def image(self, values: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        image = self._jacobian @ values
        return image if self._noise is None else image + self._noise @ multipliers

    def block(self, first: int, count: int) -> np.ndarray:
        """Of G, on its diagonal."""
        size, end = self._jacobian.shape[0], first + count
        units = (np.eye(size, min(32, end - start), -start) for start in range(first, end, 32))
        return np.hstack([self.multiply(unit)[0][first:end] for unit in units])


def ordered_noise(noise: sp.csr_array, order: np.ndarray) -> sp.csr_array | None:
    return noise[order][:, order] if noise.count_nonzero() else None
