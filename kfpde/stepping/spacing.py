"""The points of one instant: closer where the innovations are large, and wider where not."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from kfpde.geometry import Points
from kfpde.geometry.lattice import Spacing
from kfpde.problem.placement import place
from kfpde.stepping.evolution import Evolution
from kfpde.stepping.system import System

# By dimension, how much the spacing may grow over a unit of distance.
_GRADING = {1: 0.1, 2: 0.2, 3: 0.3}
# The powers of the spacing that an innovation is taken to go with: cautious, either way.
_REFINING_ORDER, _WIDENING_ORDER = 5.0, 8.0
_MOST_REFINING, _MOST_WIDENING = 4.0, 4.0
# Of the longest side, for equations up to second order and above. Rounding rules below that.
_CLOSEST = 1e-8, 1e-4


class Limits(NamedTuple):
    """The widest spacing, in scales, and the most points."""

    widest: float
    count: int


def even_spacing(evolution: Evolution, count: float) -> float:
    """The spacing, in scales, of so many points."""
    assert evolution.space is not None
    volume = evolution.space.fill * np.prod(evolution.extents / evolution.scales)
    return float((volume / count) ** (1 / evolution.dimension))


def even_points(evolution: Evolution, spacing: float, seed: int) -> Points:
    assert evolution.space is not None
    if evolution.dimension == 1:
        ends = evolution.space.bounds[:, 0]
        return _on_line(evolution, ends, np.full(2, spacing))
    return _sampled(evolution, lambda X: np.full(len(X), spacing), seed)


def wanted_spacing(
    system: System, excess: np.ndarray, surplus: np.ndarray, limits: Limits, margin: int
) -> tuple[np.ndarray, bool]:
    """The spacing at each point, and whether the limit on the count has widened it.

    Both arrays are innovations over what they should be: `excess` by the measure that refines, and
    `surplus` by the stricter one that widens. Fine zones reach `margin` stencils further.
    """
    evolution, spacing = system.evolution, system.spacing
    order = max(evolution.space_orders.values())
    closest = _CLOSEST[order > 2] * np.max(evolution.extents / evolution.scales)
    # An innovation passes through zero where the field is no smoother.
    excess, surplus = (
        _round_about(system, each + 1e-300).max(axis=1) for each in (excess, surplus)
    )
    for slack in 2.0 ** np.arange(60):
        refining = np.clip((excess / slack) ** (1 / _REFINING_ORDER), 1, _MOST_REFINING)
        widening = np.clip((surplus / slack) ** (-1 / _WIDENING_ORDER), 1, _MOST_WIDENING)
        wanted = np.where(refining > 1, spacing / refining, spacing * widening)
        wanted = np.clip(wanted, closest, limits.widest)
        for _ in range(margin):
            wanted = _round_about(system, wanted).min(axis=1)
        wanted = _graded(system, wanted)
        if count_at(system, wanted) <= limits.count:
            break
    return wanted, bool(slack > 1)


def count_at(system: System, spacing: np.ndarray) -> float:
    return float(np.sum((system.spacing / spacing) ** system.evolution.dimension))


def _round_about(system: System, values: np.ndarray) -> np.ndarray:
    """For each point, the values at its closest neighbours. A ghost has its own point's."""
    index, middle = system.index[: len(values)], system.index.shape[1] // 2
    dimension = system.evolution.dimension
    near = index[:, middle - 2 : middle + 3] if dimension == 1 else index[:, : 3**dimension]
    return np.column_stack([values, np.append(values, values[system.anchors])[near]])


def _graded(system: System, spacing: np.ndarray) -> np.ndarray:
    count = len(spacing)
    index, growth = (
        system.index[:count],
        _GRADING[system.evolution.dimension] * system.distances[:count],
    )
    while True:
        graded = (np.append(spacing, spacing[system.anchors])[index] + growth).min(axis=1)
        if (graded > 0.99 * spacing).all():
            return graded
        spacing = graded


def graded_points(system: System, spacing: np.ndarray, seed: int) -> Points:
    """Points at this spacing, which is given at the system's own."""
    evolution = system.evolution
    if evolution.dimension == 1:
        order = np.argsort(system.X[:, 0])
        x, spacing = system.X[order, 0], spacing[order]
        if period := evolution.periods[0]:
            x, spacing = np.append(x, x[0] + period), np.append(spacing, spacing[0])
        return _on_line(evolution, x, spacing)
    at_nodes = np.append(spacing, spacing[system.anchors])

    def anywhere(X: np.ndarray) -> np.ndarray:
        index, offsets = system.nodes.near(X, 2**evolution.dimension)
        weights = 1 / (np.sum(offsets**2, axis=2) + (1e-3 * spacing.min()) ** 2)
        return np.sum(weights * at_nodes[index], axis=1) / weights.sum(axis=1)

    return _sampled(evolution, anywhere, seed)


def _sampled(evolution: Evolution, spacing: Spacing, seed: int) -> Points:
    assert evolution.space is not None
    return _joined_up(evolution, evolution.space.sample_graded(spacing, evolution.scales, seed))


def _on_line(evolution: Evolution, x: np.ndarray, spacing: np.ndarray) -> Points:
    """The spacing varies linearly between the x, and the points follow it smoothly."""
    gaps = np.diff(x)
    growth = np.diff(spacing) / gaps
    growth = np.where(np.abs(growth) < 1e-9, 1e-9, growth)
    cells = np.append(0, np.cumsum(np.log1p(growth * gaps / spacing[:-1]) / growth))
    marks = np.linspace(0, cells[-1], int(np.ceil(cells[-1] - 1e-6)) + 1)[1:-1]
    k = np.searchsorted(cells, marks) - 1
    inner = x[k] + spacing[k] * np.expm1(growth[k] * (marks - cells[k])) / growth[k]
    return _ends(evolution)._with_interior(inner[:, None])


@functools.lru_cache(maxsize=1)
def _ends(evolution: Evolution) -> Points:
    assert evolution.space is not None
    points = evolution.space.sample(5)
    return _joined_up(evolution, points.select(points.contacts.index))


def _joined_up(evolution: Evolution, points: Points) -> Points:
    """Without the upper faces of periodic axes, or contacts with the lower ones."""
    assert evolution.space is not None
    periodic = evolution.formulation.periodic
    return (
        place(points, points.coordinates[:0], evolution.space, periodic)[0] if periodic else points
    )
