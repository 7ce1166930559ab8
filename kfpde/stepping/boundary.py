"""Where each boundary condition stands among the equations, so that they stay square.

A condition on a field's value takes the place of its equation. One on a derivative holds beside
the equation, and gains an unknown for that: the field's value at a ghost node just outside.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from kfpde.geometry import Points
from kfpde.geometry.search import dots, nearest, normalized
from kfpde.problem.jets import Read
from kfpde.problem.rules import Rule
from kfpde.problem.sites import contacts_of
from kfpde.stepping.evolution import Evolution

# A ghost lies this share of the spacing beyond the boundary, or beyond the ghost before it.
_GHOST_DEPTH = 0.8
# Two normals at a point make a corner if their product is below this.
_CORNER = 0.85


class Placed(NamedTuple):
    """A rule at some nodes. Residual j stands for `fields[j]` at `slots[j]`, or nowhere if −1."""

    rule: Rule
    nodes: np.ndarray
    normals: np.ndarray
    fields: np.ndarray
    slots: np.ndarray


class Arrangement(NamedTuple):
    """The ghosts follow the points as nodes. `anchors` has the point that each belongs to."""

    ghosts: np.ndarray
    anchors: np.ndarray
    placed: list[Placed]


def arrange(evolution: Evolution, points: Points) -> Arrangement:
    X, (index, _, normal) = points.coordinates, points.contacts
    instant = evolution.at_instant(points, evolution.span / 2)
    masks = [contacts_of(rule, instant) for rule in evolution.sides]
    rows = [reads for rule in evolution.sides for reads in rule.residual.reads]
    counts = [len(rule.residual.reads) for rule in evolution.sides]
    holds = np.repeat(np.reshape(masks, (len(masks), len(index))), counts, axis=0).astype(bool)
    fields, on_value = _matched_everywhere(evolution, rows, holds)
    is_finite, is_regular = _regularity(evolution, X[index])
    outward, is_clear = _ghost_steps(evolution, points)

    # The contact whose condition replaces each field's equation, at each point.
    taken, slots = np.full((len(evolution.names), len(X)), -1), np.full(holds.shape, -1)
    depths, ghost_keys = np.zeros((len(evolution.names), len(index)), int), []
    for is_first_round in True, False:
        for row, own in enumerate(fields):
            waiting = np.flatnonzero((own >= 0) & (on_value[row] == is_first_round))
            replaces = on_value[row, waiting] | ~is_regular[own[waiting], waiting]
            free = waiting[replaces & (taken[own[waiting], index[waiting]] < 0)]
            free = free[np.unique(index[free], return_index=True)[1]]
            taken[own[free], index[free]], slots[row, free] = free, index[free]
            rest = waiting[~replaces & is_clear[waiting]]
            rival = taken[own[rest], index[rest]]
            # At a corner, a value on one side overrules a slope on the other.
            rest = rest[(rival < 0) | (rival == rest) | (depths[own[rest], rival] > 0)]
            ghost_keys.append((row, rest, rest + len(index) * depths[own[rest], rest]))
            depths[own[rest], rest] += 1
    keys = np.unique(np.concatenate([index[:0], *(each for _, _, each in ghost_keys)]))
    for row, contacts, each in ghost_keys:
        slots[row, contacts] = len(X) + np.searchsorted(keys, each)
    depth, contact = np.divmod(keys, max(len(index), 1))
    ghosts = X[index[contact]] + (depth[:, None] + 1) * outward[contact]

    placed, starts = [], np.cumsum([0, *counts])
    for rule, start, stop in zip(evolution.sides, starts, starts[1:], strict=False):
        if (used := (slots[start:stop] >= 0).any(axis=0)).any():
            own_rows = fields[start:stop, used], slots[start:stop, used]
            placed.append(Placed(rule, index[used], normal[used], *own_rows))
    is_open = taken < 0
    for own_open, finite in zip(is_open, is_finite, strict=True):
        own_open[index[~finite]] = False
    return Arrangement(ghosts, index[contact], [*_equations(evolution, is_open), *placed])


def _equations(evolution: Evolution, is_open: np.ndarray) -> list[Placed]:
    placed, nodes = [], np.arange(is_open.shape[1])
    for rule in evolution.equations:
        own = [evolution.governed[rule, j] for j in range(len(rule.residual.reads))]
        fields, slots = np.outer(own, np.ones_like(nodes)), np.where(is_open[own], nodes, -1)
        placed.append(Placed(rule, nodes, np.zeros((len(nodes), 0)), fields, slots))
    return placed


def without_space(evolution: Evolution) -> Arrangement:
    placed = _equations(evolution, np.ones((len(evolution.names), 1), bool))
    return Arrangement(np.zeros((0, 0)), np.zeros(0, int), placed)


def _matched_everywhere(
    evolution: Evolution, rows: Sequence[list[Read]], holds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By condition and contact: the field that it is for or −1, and whether it gives its value."""
    fields, on_value = np.full(holds.shape, -1), np.zeros(holds.shape, bool)
    for kind in np.unique(holds, axis=1).T if holds.size else ():
        here, own = (kind[:, None] == holds).all(axis=0), np.flatnonzero(kind)
        for k, field, order in _matched(evolution, [rows[row] for row in own]):
            fields[own[k], here] = field
            on_value[own[k], here] = not order or evolution.space_orders[evolution.names[field]] < 2
    return fields, on_value


def _matched(evolution: Evolution, rows: Sequence[list[Read]]) -> list[tuple[int, int, int]]:
    """Conditions, each with its field and its order in that. A field takes a second reluctantly."""
    orders, names = np.full((len(rows), len(evolution.names)), -1), evolution.names
    for own, reads in zip(orders, rows, strict=True):
        for read in reads:
            column = names.index(read.field)
            own[column] = max(own[column], evolution.space_order(read))
    top = orders.max(axis=1, keepdims=True, initial=0)
    merit = np.where(orders < 0, -1e6, 1000 + 3 * (orders - top) - top)
    chosen, columns = linear_sum_assignment(np.hstack([merit, merit / 10]), maximize=True)
    room = sum(max((order + 1) // 2, 1) for order in evolution.space_orders.values())
    pairs = sorted(zip(columns.tolist(), chosen.tolist(), strict=True))
    found = [(k, column % len(names), int(orders[k, column % len(names)])) for column, k in pairs]
    return [each for each in found if each[2] >= 0][:room]


@np.errstate(all="ignore")
def _regularity(evolution: Evolution, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By field and place: whether its equation is finite, and also keeps its highest derivative.

    On an axis of symmetry it has a 1/r, or has been multiplied by r.
    """
    is_finite, is_regular = np.ones((2, len(evolution.names), len(X)), bool)
    places, state = evolution.places(X, np.array([evolution.span / 2])), evolution.typical_reads
    for rule in evolution.equations if len(X) else ():
        reads = {read: np.full(len(X), state[read]) for read in rule.reads}
        values, slopes = rule.residual.evaluate(reads, rule.residual.known(places, X[:, :0]))
        for j, own in enumerate(rule.residual.reads):
            field, top = evolution.governed[rule, j], max(map(evolution.space_order, own))
            leading = sum(abs(slopes[j][r]) for r in own if evolution.space_order(r) == top)
            is_finite[field] = np.isfinite(values[j])
            is_regular[field] = is_finite[field] & (leading > 0)
    return is_finite, is_regular


def _ghost_steps(evolution: Evolution, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """By contact: the step to its ghost, and whether that is clear of the other sides' nodes."""
    index, _, normal = points.contacts
    X, outward = points.coordinates / evolution.scales, normalized(normal * evolution.scales)
    steps = _GHOST_DEPTH * nearest(X, X[index], 2)[0][:, -1:] * outward
    ghosts, is_clear = X[index] + steps, np.ones(len(index), bool)
    order = np.argsort(index, kind="stable")
    for lag in range(1, evolution.dimension):
        later, earlier = order[lag:], order[:-lag]
        is_alike = dots(outward[later], outward[earlier]) > _CORNER
        assert evolution.space is not None
        meets = np.flatnonzero(index[later] == index[earlier])
        is_inside = evolution.space.contains(ghosts[later[meets]] * evolution.scales)
        is_clear[later[meets[is_alike[meets] | is_inside]]] = False
    return steps * evolution.scales, is_clear
