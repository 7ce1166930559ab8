"""Graded points in space and time: graded layers of space, at instants found by halving."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from kfpde.geometry.lattice import Spacing, check_capacity
from kfpde.geometry.points import Points

# A layer serves another instant too if no spacing differs there by more than this factor.
_ALIKE = 1.25
_CHEAP_PROBES = 500_000


def product(places: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Every place at every time, one time after another."""
    check_capacity(len(places) * len(times))
    return np.column_stack([np.tile(places, (len(times), 1)), np.repeat(times, len(places))])


def graded_layers(
    sample: Callable[[Spacing], Points], spacing: Spacing, times: np.ndarray, scale: float
) -> Iterator[tuple[Points, np.ndarray]]:
    """Places, and the times at which to take them: all at `times`, the fine ones in between.

    `sample` grades space, and a spacing of 1 is `scale` long in time.
    """
    # Each layer has its places, and for each the longest gap in time that it allows.
    layers: list[tuple[Points, np.ndarray]] = []

    def longest_gaps(places: np.ndarray, times: np.ndarray) -> np.ndarray:
        return spacing(product(places, times)).reshape(len(times), -1) * scale * np.sqrt(2)

    def layers_for(times: np.ndarray, number: int, gap: float) -> np.ndarray:
        """For each time, the layer `number` if that still fits, or else a new one."""
        places, longest = layers[number]
        watched = (longest < 2 * gap) | (len(longest) * len(times) < _CHEAP_PROBES)
        change = np.log(longest_gaps(places.coordinates[watched], times) / longest[watched])
        chosen = np.full(len(times), number)
        for row in np.flatnonzero(np.abs(change).max(axis=1) > np.log(_ALIKE)):
            chosen[row] = new_layer(times[row : row + 1])
        return chosen

    def new_layer(time: np.ndarray) -> int:
        places = sample(lambda X: spacing(product(X, time)))
        layers.append((places, longest_gaps(places.coordinates, time)[0]))
        return len(layers) - 1

    numbers = layers_for(times, new_layer(times[:1]), np.inf)
    for number in np.unique(numbers):
        yield layers[number][0], times[numbers == number]
    starts, ends, gap = times[:-1], np.c_[numbers[:-1], numbers[1:]], times[1] - times[0]
    while len(starts):
        least = np.array([longest.min() for _, longest in layers])[ends]
        finer = np.where(least[:, 0] <= least[:, 1], *ends.T)
        wanting = least.min(axis=1) < gap
        starts, ends, finer = starts[wanting], ends[wanting], finer[wanting]
        middles, numbers = starts + gap / 2, finer.copy()
        for number in np.unique(finer):
            numbers[finer == number] = layers_for(middles[finer == number], number, gap)
        for number in np.unique(numbers):
            places, longest = layers[number]
            yield places.select(longest < gap), middles[numbers == number]
        starts, gap = np.concatenate([starts, middles]), gap / 2
        ends = np.concatenate([np.c_[ends[:, 0], numbers], np.c_[numbers, ends[:, 1]]])
