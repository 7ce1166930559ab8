"""How much each field has varied so far. Errors are measured against that, so offsets hide none."""

from __future__ import annotations

import bisect

import numpy as np

from kfpde.solution.trajectory import instants_of_a_step


class Variation:
    """The RMS of each field about its mean, over space and the time up to each of `clocks`."""

    def __init__(self, fields: np.ndarray, shares: np.ndarray) -> None:
        self._level = fields @ shares
        self._sums, self._times = np.zeros((2, len(fields))), np.zeros(len(fields))
        self.clocks = [0.0]
        self.sizes = [np.sqrt((fields - self._level[:, None]) ** 2 @ shares)]

    def add(
        self, values: np.ndarray, shares: np.ndarray, clock: float, weights: np.ndarray
    ) -> None:
        """The step that ends at this clock, with its values by field, node and instant.

        It counts for each field by that one's weight.
        """
        lengths = np.diff(instants_of_a_step(values.shape[2] - 1)) * (clock - self.clocks[-1])
        changes = values - self._level[:, None, None]
        moments = np.array([shares @ changes, shares @ changes**2])
        self._times += weights * (clock - self.clocks[-1])
        self._sums += weights * ((moments[..., 1:] + moments[..., :-1]) @ lengths / 2)
        mean, square = self._sums / self._times
        self.clocks.append(clock)
        self.sizes.append(np.sqrt(np.maximum(square - mean**2, 0)))

    def until(self, clock: float) -> np.ndarray:
        k = min(max(bisect.bisect_left(self.clocks, clock), 1), len(self.clocks) - 1)
        if not k:
            return self.sizes[0]
        share = min((clock - self.clocks[k - 1]) / (self.clocks[k] - self.clocks[k - 1]), 1)
        return (1 - share) * self.sizes[k - 1] + share * self.sizes[k]
