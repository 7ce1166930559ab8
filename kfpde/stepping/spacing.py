"""The points of one instant: closer where the innovations are large, and wider where not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.geometry import Points
from kfpde.geometry.lattice import Spacing
from kfpde.problem.placement import place
from kfpde.problem.sources import Bump
from kfpde.stepping.evolution import Evolution
from kfpde.stepping.sources import lasting_bumps, spacing_for
from kfpde.stepping.system import System

# By dimension, how much the spacing may grow over a unit of distance.
_GRADING = {1: 0.1, 2: 0.2, 3: 0.3}
# The powers of the spacing that an innovation is taken to go with: cautious, either way.
_REFINING_ORDER, _WIDENING_ORDER = 5.0, 8.0
_MOST_REFINING, _MOST_WIDENING = 4.0, 30.0
# Of the longest side, for equations up to second order and above. Rounding rules below that.
_CLOSEST = 1e-8, 1e-4
# By dimension, the even points of the coarsest march.
COARSE_POINTS = {1: 48, 2: 500, 3: 700}
# However short an interval is, it holds a stencil.
_FEWEST_CELLS = 12
# The first cells from an end are narrower. On even ones, one-sided stencils let waves grow.
_END_CELLS = (0.3, 0.75)


class Limits(NamedTuple):
    """The widest spacing, in scales, and the most points."""

    widest: float
    most_points: int


def even_spacing(evolution: Evolution, count: float) -> float:
    """The spacing, in scales, of so many points."""
    assert evolution.space is not None
    volume = evolution.space.fill * np.prod(evolution.extents / evolution.scales)
    return float((volume / count) ** (1 / evolution.dimension))


def even_points(evolution: Evolution, spacing: float, seed: int) -> Points:
    """At this spacing, but for the surroundings of point sources."""
    assert evolution.space is not None
    bumps = evolution.formulation.bumps

    def wanted(X: np.ndarray) -> np.ndarray:
        return np.minimum(spacing, _at_sources(evolution, bumps, X, spacing))

    if evolution.dimension > 1:
        return _sampled(evolution, wanted, seed)
    steps = np.geomspace(1, 1e7, 80)
    near = [bump.center[0] + bump.deviation * np.r_[-steps, steps] for bump in bumps]
    spans = [
        np.unique(np.clip(np.concatenate([ends, *near]), *ends)) for ends in evolution.pieces.ends
    ]
    return _on_line(evolution, [(x, wanted(x[:, None])) for x in spans])


def _at_sources(
    evolution: Evolution, bumps: list[Bump], X: np.ndarray, widest: float
) -> np.ndarray:
    """No innovation shows a source that falls between the points, so it always has its own."""
    if not bumps:
        return np.full(len(X), np.inf)
    fineness = widest / even_spacing(evolution, COARSE_POINTS[evolution.dimension])
    return min(fineness, 1) * spacing_for(bumps, X)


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
    at_sources = _at_sources(evolution, lasting_bumps(evolution), system.X, limits.widest)
    widest = np.minimum(limits.widest, at_sources)
    for slack in 2.0 ** np.arange(60):
        refining = np.clip((excess / slack) ** (1 / _REFINING_ORDER), 1, _MOST_REFINING)
        widening = np.clip((surplus / slack) ** (-1 / _WIDENING_ORDER), 1, _MOST_WIDENING)
        wanted = np.where(refining > 1, spacing / refining, spacing * widening)
        wanted = np.clip(wanted, closest, widest)
        for _ in range(margin):
            wanted = _round_about(system, wanted).min(axis=1)
        wanted = _graded(system, wanted)
        if count_at(system, wanted) <= max(
            limits.most_points, 1.3 * count_at(system, widest) * np.isfinite(at_sources).any()
        ):
            break
    return wanted, bool(slack > 1)


def count_at(system: System, spacing: np.ndarray) -> float:
    return float(np.sum((system.spacing / spacing) ** system.evolution.dimension))


def _round_about(system: System, values: np.ndarray) -> np.ndarray:
    """For each point, the values at its closest neighbours. A ghost has its own point's."""
    index, middle = system.index[: len(values)], system.index.shape[1] // 2
    dimension = system.evolution.dimension
    near = index[:, middle - 2 : middle + 3] if dimension == 1 else index[:, : 3**dimension]
    return np.column_stack([values, system.with_ghosts(values)[near]])


def _graded(system: System, spacing: np.ndarray) -> np.ndarray:
    count = len(spacing)
    index, growth = (
        system.index[:count],
        _GRADING[system.evolution.dimension] * system.distances[:count],
    )
    while True:
        graded = (system.with_ghosts(spacing)[index] + growth).min(axis=1)
        if system.evolution.dimension > 1 and len(system.evolution.regions) > 1:
            # The two sides of an interface share its points.
            least = np.full(count, np.inf)
            np.minimum.at(least, system.copies.origin, graded)
            graded = least[system.copies.origin]
        if (graded > 0.99 * spacing).all():
            return graded
        spacing = graded


def graded_points(system: System, spacing: np.ndarray, seed: int) -> Points:
    """Points at this spacing, which is given at the system's own."""
    evolution = system.evolution
    if evolution.dimension == 1:
        order = np.argsort(system.X[:, 0])
        own = [order[system.copies.pieces[order] == k] for k in range(len(evolution.pieces.ends))]
        spans = [(system.X[each, 0], spacing[each]) for each in own]
        if period := evolution.periods[0]:
            spans = [(np.append(x, x[0] + period), np.append(h, h[0])) for x, h in spans]
        return _on_line(evolution, spans)
    at_nodes = system.with_ghosts(spacing)

    def anywhere(X: np.ndarray) -> np.ndarray:
        pieces = np.outer(evolution.pieces.regions, np.ones(len(X), int))
        found = [system.nodes.near(X, each, 2**evolution.dimension) for each in pieces]
        index, offsets = (np.concatenate(each, axis=1) for each in zip(*found, strict=True))
        weights = (np.sum(offsets**2, axis=2) / spacing.min() ** 2 + 1e-6) ** -2
        return np.sum(weights * at_nodes[index], axis=1) / weights.sum(axis=1)

    return _sampled(evolution, anywhere, seed)


def _sampled(evolution: Evolution, spacing: Spacing, seed: int) -> Points:
    assert evolution.space is not None
    return _joined_up(evolution, evolution.space.sample_graded(spacing, evolution.scales, seed))


def _on_line(evolution: Evolution, spans: list[tuple[np.ndarray, np.ndarray]]) -> Points:
    inner = np.concatenate(
        [_between(x, spacing, not evolution.periods.any()) for x, spacing in spans]
    )
    return _ends(evolution)._with_interior(inner[:, None])


def _between(x: np.ndarray, spacing: np.ndarray, has_ends: bool) -> np.ndarray:
    """Points between the first x and the last, at a spacing that varies linearly between the x."""
    spacing = np.minimum(spacing, (x[-1] - x[0]) / _FEWEST_CELLS)
    gaps = np.diff(x)
    growth = np.diff(spacing) / gaps
    growth = np.where(np.abs(growth) < 1e-9, 1e-9, growth)
    cells = np.append(0, np.cumsum(np.log1p(growth * gaps / spacing[:-1]) / growth))
    ends = _END_CELLS * has_ends
    widths = np.array(
        [*ends, *np.ones(int(np.ceil(cells[-1] - 2 * sum(ends) - 1e-6))), *ends[::-1]]
    )
    marks = np.cumsum(widths)[:-1] * cells[-1] / widths.sum()
    k = np.searchsorted(cells, marks) - 1
    return x[k] + spacing[k] * np.expm1(growth[k] * (marks - cells[k])) / growth[k]


def _ends(evolution: Evolution) -> Points:
    points = evolution.sample
    return _joined_up(evolution, points.select(np.unique(points.contacts.index)))


def _joined_up(evolution: Evolution, points: Points) -> Points:
    """Without the upper faces of periodic axes, or contacts with the lower ones."""
    assert evolution.space is not None
    periodic = evolution.formulation.periodic
    return (
        place(points, points.coordinates[:0], evolution.space, periodic)[0] if periodic else points
    )
