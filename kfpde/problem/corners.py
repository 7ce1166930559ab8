"""The corner rule: which conditions give way where several meet."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kfpde.geometry import Points
from kfpde.geometry.regions import region_of
from kfpde.geometry.search import distinct_rows
from kfpde.problem.jets import Axes, Read
from kfpde.problem.residuals import Linear
from kfpde.problem.sites import NO_PIECE, Sites, is_initial


class _Claims(NamedTuple):
    """Each point and piece of boundary on which a condition prescribes one field's value."""

    point: np.ndarray
    piece: np.ndarray


def precedence(sites: Sites, points: Points) -> np.ndarray:
    """At each site: 0 for a boundary condition, 1 for an initial one, 2 for data, 3 for the rest.

    A side's value holds at all later instants, so a jump from the first state is better put in
    space, where diffusion smooths it, than in time, where it shrinks the learned time scale.
    """
    if sites.rule.is_side_condition:
        return np.where(is_initial(sites.piece, points), 1, 0)
    return np.full(len(sites.point), 2 if sites.rule.is_data else 3)


def settle_corners(placed: Sequence[Sites], points: Points, axes: Axes, is_smooth: bool) -> None:
    """Switch off the residuals that give way. Slack plays no part, so that it may tend to zero.

    The rules that prescribe a value get their known data here, since the outcome depends on them.
    If the solution `is_smooth` up to the boundary, the equations hold beside prescribed values too.
    """
    conditions = [sites for sites in placed if sites.rule.is_side_condition]
    for sites in conditions:
        if any(len(reads) == 1 and not reads[0].order for reads in sites.rule.residual.reads):
            sites.known = sites.with_known(points.coordinates).known
    fixed_fields = {sites.rule.region: np.zeros(len(points), dtype=np.int16) for sites in placed}
    claims: dict[str, _Claims] = {}
    for field in {read.field for sites in conditions for read in sites.rule.reads}:
        if fixing := _fixing(conditions, field):
            fixed = fixed_fields.setdefault(region_of(field), np.zeros(len(points), dtype=np.int16))
            fixed[np.unique(np.concatenate([sites.point for sites, _ in fixing]))] += 1
            claims[field] = _fix_once(fixing, points)
    for sites, j, reads in _residuals(conditions):
        differentiated = {read.field for read in reads if read.order}
        if sites.rule.is_interface and len(reads) > 1 and not differentiated:
            differentiated = {read.field for read in reads}  # Prescribed values may jump.
        if differentiated and differentiated <= claims.keys():
            # The value along another piece already settles the derivatives at its edge.
            taken = [_fixed_elsewhere(sites, claims[field]) for field in differentiated]
            sites.active[j] &= ~np.all(taken, axis=0)
        _drop_repeats(sites, j)
    equations = [sites for sites in placed if sites.rule.is_interior]
    boundary = points.contacts.index
    settled = {
        region: boundary[
            fixed[boundary]
            >= max(1, sum(len(s.active) for s in equations if s.rule.region == region))
        ]
        for region, fixed in fixed_fields.items()
    }
    # Where an equation still holds, as in a flow, the mean misleads the learning of the kernels.
    pinned = [sites.point for sites in placed if sites.rule.points is not None]
    for field in claims:
        shared = functools.reduce(np.setdiff1d, pinned, settled[region_of(field)])
        _meet_halfway(_fixing(conditions, field), shared, points)
    for sites, j, reads in _residuals(equations):
        is_spared = np.zeros(len(points), dtype=bool)
        is_spared[settled[sites.rule.region]] = not is_smooth
        if all(read.field in claims for read in reads):
            implied = (_implied(read, claims[read.field], points, axes) for read in reads)
            is_spared[functools.reduce(np.intersect1d, implied)] = True
        sites.active[j] &= ~is_spared[sites.point]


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


def _fixing(conditions: Sequence[Sites], field: str) -> list[tuple[Sites, int]]:
    return [(sites, j) for sites, j, reads in _residuals(conditions) if _is_value(reads, field)]


@np.errstate(all="ignore")
def _is_undefined(sites: Sites, j: int) -> np.ndarray:
    """A mask of the sites without a finite value, as a formula in x / √t has none at the start."""
    residual = sites.rule.residual
    if isinstance(residual, Linear):
        return ~np.isfinite(sites.known).all(axis=0)
    names: list[Read | str] = [*sites.rule.reads, *residual.parameters]
    return ~np.isfinite(residual.evaluate(dict.fromkeys(names, 1.0), sites.known)[0][j])


def _meet_halfway(fixing: list[tuple[Sites, int]], among: np.ndarray, points: Points) -> None:
    """Where sides prescribe different values, impose their mean.

    Either value alone would move the jump by half a spacing, an error of first order everywhere.
    """
    is_open = np.zeros(len(points), dtype=bool)
    is_open[among] = True
    plain = [sites for sites, _ in fixing if isinstance(sites.rule.residual, Linear)]
    for sites, _ in fixing:
        if not isinstance(sites.rule.residual, Linear):
            is_open[sites.point] = False
    if not plain:
        return
    point = np.concatenate([sites.point for sites in plain])
    piece = np.concatenate([sites.piece for sites in plain])
    with np.errstate(all="ignore"):
        value = np.concatenate([sites.known[-1] / sites.known[0] for sites in plain])
    usable = np.flatnonzero(is_open[point] & ~is_initial(piece, points) & np.isfinite(value))
    # In the order of listing, so that each point's first entry is the one imposed.
    usable = usable[np.unique([point[usable], piece[usable]], axis=1, return_index=True)[1]]
    usable.sort()
    met, first, label = np.unique(point[usable], return_index=True, return_inverse=True)
    excess = value[usable] - value[usable[first]][label]
    shift = np.zeros(len(points))
    shift[met] = np.bincount(label, excess) / np.bincount(label)
    for sites in plain:
        moved = np.flatnonzero(shift[sites.point])
        sites.known[-1, moved] += sites.known[0, moved] * shift[sites.point[moved]]


def _fix_once(fixing: list[tuple[Sites, int]], points: Points) -> _Claims:
    """Leave a field's value to one piece at each point; the claims include those that lost."""
    point = np.concatenate([sites.point for sites, _ in fixing])
    piece = np.concatenate([sites.piece for sites, _ in fixing])
    rank = np.concatenate([precedence(sites, points) for sites, _ in fixing])
    order = np.lexsort((rank, np.concatenate([_is_undefined(sites, j) for sites, j in fixing])))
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
