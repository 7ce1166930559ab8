"""The corner rule: which conditions give way where several meet."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kfpde.geometry import Points
from kfpde.geometry.search import distinct_rows
from kfpde.problem.jets import Axes, Read
from kfpde.problem.sites import NO_PIECE, Sites, is_initial


class _Claims(NamedTuple):
    """Each point and piece of boundary on which a condition prescribes one field's value."""

    point: np.ndarray
    piece: np.ndarray


def precedence(sites: Sites, points: Points) -> np.ndarray:
    """At each site: 0 for an initial condition, 1 for another, 2 for data, 3 for the equation."""
    if sites.rule.is_side_condition:
        return np.where(is_initial(sites.piece, points), 0, 1)
    return np.full(len(sites.point), 2 if sites.rule.is_data else 3)


def settle_corners(placed: Sequence[Sites], points: Points, axes: Axes) -> None:
    """Switch off the residuals that give way. Slack plays no part, so that it may tend to zero."""
    conditions = [sites for sites in placed if sites.rule.is_side_condition]
    fixed_fields = np.zeros(len(points), dtype=np.int16)
    claims: dict[str, _Claims] = {}
    for field in {read.field for sites in conditions for read in sites.rule.reads}:
        fixing = [(s, j) for s, j, reads in _residuals(conditions) if _is_value(reads, field)]
        if fixing:
            fixed_fields[np.unique(np.concatenate([sites.point for sites, _ in fixing]))] += 1
            claims[field] = _fix_once(fixing, points)
    for sites, j, reads in _residuals(conditions):
        differentiated = {read.field for read in reads if read.order}
        if differentiated and differentiated <= claims.keys():
            # The value along another piece already settles the derivatives at its edge.
            taken = [_fixed_elsewhere(sites, claims[field]) for field in differentiated]
            sites.active[j] &= ~np.all(taken, axis=0)
        _drop_repeats(sites, j)
    equations = [sites for sites in placed if sites.rule.is_interior]
    boundary = points.contacts.index
    settled = boundary[fixed_fields[boundary] >= sum(len(sites.active) for sites in equations)]
    for sites, j, reads in _residuals(equations):
        sites.active[j, settled] = False
        if all(read.field in claims for read in reads):
            implied = (_implied(read, claims[read.field], points, axes) for read in reads)
            sites.active[j, functools.reduce(np.intersect1d, implied)] = False


def _implied(read: Read, claims: _Claims, points: Points, axes: Axes) -> np.ndarray:
    """The points at which prescribed values leave no freedom in this derivative."""
    point, piece = claims
    if not read.order:
        return point
    if axes.time_order(read.derivative):
        return point[:0]
    initial = is_initial(piece, points)
    if read.order > 1:
        return point[initial]
    # Where two sides meet, their tangents span all of space.
    once_a_side = np.unique([point[~initial], piece[~initial]], axis=1)[0]
    on_sides, sides = np.unique(once_a_side, return_counts=True)
    return np.union1d(point[initial], on_sides[sides > 1])


def _residuals(placed: Sequence[Sites]) -> Iterator[tuple[Sites, int, list[Read]]]:
    for sites in placed:
        for j, reads in enumerate(sites.rule.residual.reads):
            yield sites, j, reads


def _is_value(reads: list[Read], field: str) -> bool:
    return len(reads) == 1 and reads[0].field == field and not reads[0].order


def _fix_once(fixing: list[tuple[Sites, int]], points: Points) -> _Claims:
    """Leave a field's value to one piece at each point; the claims include those that lost."""
    point = np.concatenate([sites.point for sites, _ in fixing])
    piece = np.concatenate([sites.piece for sites, _ in fixing])
    order = np.argsort(np.concatenate([precedence(s, points) for s, _ in fixing]), kind="stable")
    order = order[piece[order] != NO_PIECE]
    point, piece = point[order], piece[order]
    claimed, first = np.unique(point, return_index=True)
    winner = np.full(len(points), NO_PIECE)
    winner[claimed] = piece[first]
    for sites, j in fixing:
        sites.active[j] &= (sites.piece == winner[sites.point]) | (sites.piece == NO_PIECE)
    return _Claims(point, piece)


def _fixed_elsewhere(sites: Sites, claims: _Claims) -> np.ndarray:
    """A mask of the sites whose point is claimed on a piece other than their own."""
    point, piece = claims
    if not len(point):
        return np.zeros(len(sites.point), dtype=bool)
    order = np.lexsort((piece, point))
    point, piece = point[order], piece[order]
    start, stop = (np.searchsorted(point, sites.point, side) for side in ("left", "right"))
    lowest, highest = piece[np.minimum(start, len(piece) - 1)], piece[stop - 1]
    other = (lowest != sites.piece) | (highest != sites.piece)
    return (stop > start) & other & (sites.piece != NO_PIECE)


def _drop_repeats(sites: Sites, j: int) -> None:
    """Impose a residual once at each point, or once for each normal if it uses that."""
    rows = np.flatnonzero(sites.active[j])
    keys = sites.point[rows, None]
    if sites.rule.residual.needs_normal:
        keys = np.column_stack([keys, sites.normal[rows].round(6)])
    sites.active[j] = False
    sites.active[j, rows[distinct_rows(keys)[0]]] = True
