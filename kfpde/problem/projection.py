"""Fields of some axes alone: points that differ only along the others share their measurements."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.checks import location
from kfpde.geometry.domain import tolerance_of
from kfpde.geometry.search import coincident, distinct_rows
from kfpde.kernels.functionals import Functionals
from kfpde.problem.jets import NORMAL, Axes, Read
from kfpde.problem.layout import Layout, Need
from kfpde.problem.priors import Prior, Profile
from kfpde.problem.sites import Sites

# Known values that differ by less than this share of the largest are equal.
_ROUNDING = 1e-9


def _projected(X: np.ndarray, constant_along: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of points that agree on the other axes, and each point's set."""
    own = np.delete(X, constant_along, axis=1)
    return coincident(own, tolerance_of(np.array([own.min(axis=0), own.max(axis=0)])))


class ProjectedLayout(Layout):
    """The layout of the distinct projections, seen from all the points."""

    def __init__(
        self,
        X: np.ndarray,
        axes: Axes,
        needs: Sequence[Need],
        offset: int,
        constant_along: Sequence[int],
        is_confined: bool,
    ) -> None:
        first, label = _projected(X, constant_along)
        places = X[first]
        places[:, list(constant_along)] = X[0, list(constant_along)]
        partials = [
            Need(orders, label[need.point], need.normal)
            for need in needs
            for orders in _partials(need, axes)
            if not any(orders[axis] for axis in constant_along)
        ]
        self._axes, self._distinct = axes, Layout(places, axes, partials, offset, is_confined)
        self.slice = self._distinct.slice
        self.has = {each: mask[label] for each, mask in self._distinct.has.items()}
        self.position = {each: index[label] for each, index in self._distinct.position.items()}

    def functionals(self) -> Functionals:
        return self._distinct.functionals()

    def measure(self, profile: Profile) -> np.ndarray:
        return self._distinct.measure(profile)


def _partials(need: Need, axes: Axes) -> Iterator[tuple[int, ...]]:
    if isinstance(need.derivative, str):
        yield from axes.pure(1 if need.derivative == NORMAL else 2)
    else:
        yield need.derivative


def layout_for(
    prior: Prior, X: np.ndarray, axes: Axes, needs: Sequence[Need], offset: int, is_confined: bool
) -> Layout:
    if prior.constant_along:
        return ProjectedLayout(X, axes, needs, offset, prior.constant_along, is_confined)
    return Layout(X, axes, needs, offset, is_confined)


def drop_repeats(
    placed: Sequence[Sites], X: np.ndarray, axes: Axes, priors: Mapping[str, Prior]
) -> None:
    """Impose a residual only once along the axes on which none of its fields depends."""
    for sites in placed:
        for j, reads in enumerate(() if sites.rule.is_data else sites.rule.residual.reads):
            shared = set.intersection(*(set(priors[read.field].constant_along) for read in reads))
            if not shared or not len(rows := np.flatnonzero(sites.active[j])):
                continue
            keys = _projected(X[sites.point[rows]], sorted(shared))[1][:, None]
            if sites.rule.residual.needs_normal:
                keys = np.column_stack([keys, sites.normal[rows].round(6)])
            first, label = distinct_rows(keys)
            if len(varying := np.flatnonzero(_differs(sites, j, rows, rows[first][label]))):
                along = " and ".join(axes.names[axis] for axis in sorted(shared))
                fields = ", ".join(dict.fromkeys(read.field for read in reads))
                raise ProblemError(
                    f"{sites.rule.label} changes along {along}, as at "
                    f"{location(X[sites.point[rows[varying[0]]]])}, but {fields} cannot. Leave "
                    f"{along} out of the condition, or add it to kf.Field(axes=...)."
                )
            sites.active[j] = False
            sites.active[j, rows[first]] = True


@np.errstate(all="ignore")
def _differs(sites: Sites, j: int, rows: np.ndarray, leaders: np.ndarray) -> np.ndarray:
    """Whether the residual of one and the same field differs between each row and its leader."""
    residual = sites.rule.residual
    names: list[Read | str] = [*sites.rule.reads, *residual.parameters]
    trial = np.random.default_rng(0).uniform(0.4, 0.6, len(names))
    values = residual.evaluate(dict(zip(names, trial, strict=True)), sites.known)[0][j]
    largest = np.nan_to_num(np.abs(values[rows])).max()
    return np.abs(values[rows] - values[leaders]) > _ROUNDING * largest
