"""A pressure: its size beside its flow, its level, and what keeps it smooth on the same nodes.

Its gradient does not see a ripple from node to node. So its constraint gains what the pressure has
beyond a cubic on each small patch. That term is symmetric, and can only take energy out of a flow.
Innovations would not do: they are one-sided at a wall, where they let fast ripples grow.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kfpde.factor.stencils import Nodes
from kfpde.geometry.regions import region_of
from kfpde.problem.jets import Read
from kfpde.solution.trajectory import instants_of_a_step
from kfpde.stepping.character import Character
from kfpde.stepping.evolution import Evolution

# A pressure's size is at least this share of what would drive its flow.
_LEAST_SIZE = 0.05
# It counts in full from this share of the time after a jump.
_BRIEF = 0.01
# By dimension: the degree and the nodes of a patch. Two patches reach about as far as a stencil.
_PATCHES = {1: (5, 7), 2: (3, 13), 3: (3, 33)}


class Coupling(NamedTuple):
    """By pressure, for a flow of speed 1 that fills the domain. They are 0 for other fields.

    It takes its `density` times its width to start that in a unit of time, and `friction` to keep
    it up. If it were to end at a wall, its constraint would be off by `divergence`.
    """

    density: np.ndarray
    friction: np.ndarray
    divergence: np.ndarray

    def pressures(self, evolution: Evolution, sizes: np.ndarray, time: float) -> np.ndarray:
        """What it takes to drive flows of these sizes in this time."""
        return speeds_of(evolution, sizes) * (
            self.density * evolution.extents.min() / time + self.friction
        )

    def completed(self, evolution: Evolution, sizes: np.ndarray) -> np.ndarray:
        """The components of a whole share a size, and a level pressure takes one from its flow."""
        sizes = evolution.shared(sizes)
        if not evolution.flows:
            return sizes
        return np.maximum(sizes, _LEAST_SIZE * self.pressures(evolution, sizes, evolution.span))


def speeds_of(evolution: Evolution, sizes: np.ndarray) -> np.ndarray:
    """For each pressure, the size of its flow."""
    return np.array([sizes[evolution.flows.get(k, [])].max(initial=0) for k in range(len(sizes))])


def coupling_of(
    evolution: Evolution, slopes: Sequence[Mapping[Read, np.ndarray]], character: Character
) -> Coupling:
    found, width = np.zeros((3, len(evolution.names))), evolution.extents.min()

    def slope(row: int, field: int) -> float:
        own = (v for r, v in slopes[row].items() if r.field == evolution.names[field] and r.order)
        return max((float(np.abs(each).mean()) for each in own), default=0.0)

    for pressure, flow in evolution.flows.items():
        for field in (field for field in flow if slope(field, pressure)):
            density = np.abs(character.mass[field]).mean() / slope(field, pressure)
            drag = abs(character.diffusivity[field].mean()) / width + character.speed[field].mean()
            own = density, density * drag, slope(pressure, field) / width
            found[:, pressure] = np.maximum(found[:, pressure], own)
    return Coupling(*found)


def weights_at(evolution: Evolution, ages: np.ndarray) -> np.ndarray:
    """By field, how much the instants count that are so long after a jump in the data.

    A flow that starts at once has an unbounded pressure then, whose square has no integral.
    """
    weights = np.ones((len(evolution.names), len(ages)))
    weights[list(evolution.flows)] = np.clip(ages / (_BRIEF * evolution.span), 1e-30, 1) ** 3
    return weights


def first_of_stages(values: np.ndarray) -> np.ndarray:
    """The value at a step's start, from those at its stages, which run along the last axis."""
    return values @ np.linalg.inv(np.vander(instants_of_a_step(values.shape[-1])[1:]))[-1]


def complete_pressures(
    evolution: Evolution, nodes: Nodes, values: np.ndarray, clocks: np.ndarray
) -> None:
    """Give the pressures of a step their first value, and the level that their gauges ask for.

    `values` is by field, node and instant. A pressure has no memory, so the stages give its start.
    """
    for field in evolution.flows:
        values[field, :, 0] = first_of_stages(values[field, :, 1:])
    for field, (rule, read, place) in evolution.gauges.items():
        piece = evolution.pieces.at(place, evolution.regions.index(region_of(read.field)))
        found = (nodes.interpolation(place, piece) @ values[field])[0]
        places = evolution.places(place, clocks)
        known = rule.residual.known(places, places[:, :0])
        gaps, slopes = rule.residual.evaluate({read: found}, known)
        values[field] -= gaps[0] / slopes[0][read]


class Patches(NamedTuple):
    """For each point: the nodes round it, and two matrices that leave their values' ripple.

    The first leaves what is beyond a cubic, and the second what is beyond a constant. Rows
    are weighted by the point's share of space over their own node's. A ghost's are 0.
    """

    index: np.ndarray  # type: ignore[assignment]
    ripples: np.ndarray

    def times(self, kind: int, factors: np.ndarray, values: np.ndarray) -> np.ndarray:
        """By node and instant, the sum of the ripples, each times its point's factor."""
        parts = factors[: len(self.index), None, None] * (self.ripples[kind] @ values[self.index])
        sums = [
            np.bincount(self.index.ravel(), each.ravel(), len(factors))
            for each in parts.transpose(2, 0, 1)
        ]
        return np.transpose(sums)

    def values(self, factors: np.ndarray) -> np.ndarray:
        """The entries of both sums together."""
        return np.einsum("kn,knab->nab", factors[:, : len(self.index)], self.ripples)


def patches_of(nodes: Nodes, shares: np.ndarray, count: int) -> Patches:
    """Round the first `count` nodes."""
    degree, size = _PATCHES[dimension := nodes.X.shape[1]]
    index, offsets = nodes.near(nodes.X[:count], nodes.pieces[:count], min(size, nodes.count))
    offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True)
    powers = [p for p in itertools.product(range(degree + 1), repeat=dimension) if sum(p) <= degree]
    terms = np.stack([np.prod(offsets**each, axis=2) for each in powers], axis=2)
    gram = terms.swapaxes(1, 2) @ terms + 1e-11 * np.eye(len(powers))
    ripples = np.eye(index.shape[1]) - terms @ np.linalg.solve(gram, terms.swapaxes(1, 2))
    # Rounding must not give a constant a ripple.
    ripples -= ripples.mean(axis=2, keepdims=True)
    weights = shares[:count, None] / np.where(shares > 0, shares, np.inf)[index] / index.shape[1]
    both = np.broadcast_arrays(ripples, np.eye(index.shape[1]) - 1 / index.shape[1])
    return Patches(index, weights[:, :, None] * np.array(both))
