"""The corner rule: which conditions give way where several meet."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from kfpde.geometry import Points
from kfpde.geometry.search import distinct_rows
from kfpde.problem.jets import Axes, Read
from kfpde.problem.sites import NO_PIECE, Sites


def precedence(sites: Sites, points: Points) -> np.ndarray:
    """At each site: 0 for an initial condition, 1 for another, 2 for data, 3 for the equation."""
    rule = sites.rule
    if rule.is_interior or rule.observations is not None:
        return np.full(len(sites.point), 2 + rule.is_interior)
    return np.where(np.isin(sites.piece, points.parts.get("initial", ())), 0, 1)


def settle_corners(placed: Sequence[Sites], points: Points, axes: Axes) -> None:
    """Switch off the residuals that give way. Slack plays no part, so that it may tend to zero."""
    conditions = [s for s in placed if not s.rule.is_interior and s.rule.observations is None]
    fixed = np.zeros(len(points), dtype=np.int16)
    claims = {}
    for field in {read.field for sites in conditions for read in sites.rule.reads}:
        fixing = [(s, j) for s, j, reads in _residuals(conditions) if _is_value(reads, field)]
        if fixing:
            fixed[np.unique(np.concatenate([sites.point for sites, _ in fixing]))] += 1
            claims[field] = _fix_once(fixing, points)
    for sites, j, reads in _residuals(conditions):
        differentiated = {read.field for read in reads if read.order}
        if differentiated and differentiated <= claims.keys():
            # The value along another piece already settles the derivatives at its edge.
            taken = [_fixed_elsewhere(sites, *claims[field]) for field in differentiated]
            sites.active[j] &= ~np.all(taken, axis=0)
        _drop_repeats(sites, j)
    equations = [sites for sites in placed if sites.rule.is_interior]
    boundary = points.contacts.index
    settled = boundary[fixed[boundary] >= sum(len(sites.active) for sites in equations)]
    for sites, j, reads in _residuals(equations):
        sites.active[j, settled] = False
        if all(read.field in claims for read in reads):
            implied = (_implied(read, *claims[read.field], points, axes) for read in reads)
            sites.active[j, functools.reduce(np.intersect1d, implied)] = False


def _implied(
    read: Read, point: np.ndarray, piece: np.ndarray, points: Points, axes: Axes
) -> np.ndarray:
    """The points at which prescribed values leave no freedom in this derivative."""
    if not read.order:
        return point
    if axes.time_order(read.derivative):
        return point[:0]
    initial = np.isin(piece, points.parts.get("initial", ()))
    if read.order > 1:
        return point[initial]
    # Where two sides meet, their tangents span all of space.
    sides = np.unique([point[~initial], piece[~initial]], axis=1)[0]
    return np.union1d(point[initial], sides[1:][sides[1:] == sides[:-1]])


def _residuals(placed: Sequence[Sites]) -> Iterator[tuple[Sites, int, list[Read]]]:
    for sites in placed:
        for j, reads in enumerate(sites.rule.residual.reads):
            yield sites, j, reads


def _is_value(reads: list[Read], field: str) -> bool:
    return len(reads) == 1 and reads[0].field == field and not reads[0].order


def _fix_once(fixing: list[tuple[Sites, int]], points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Leave a field's value to one piece at each point; return all (point, piece) that claim it."""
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
    return point, piece


def _fixed_elsewhere(sites: Sites, point: np.ndarray, piece: np.ndarray) -> np.ndarray:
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
