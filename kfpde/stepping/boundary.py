"""Where each boundary condition stands among the equations, so that they stay square.

A condition on a field's value takes the place of its equation. One on a derivative holds beside
the equation, and gains an unknown for that: the field's value at a ghost node just outside.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from kfpde.geometry import Points
from kfpde.geometry.regions import in_region, region_of, without_region
from kfpde.geometry.search import dots, nearest, normalized
from kfpde.problem.jets import Read
from kfpde.problem.residuals import Linear, Slopes
from kfpde.problem.rules import Rule
from kfpde.problem.sites import contacts_of
from kfpde.stepping.copies import Copies
from kfpde.stepping.evolution import Evolution, best_pairs
from kfpde.stepping.first_state import typical_reads

# A ghost lies this share of the spacing beyond the boundary, or beyond the ghost before it.
_GHOST_DEPTH = 0.8
# Two normals at a point make a corner if their product is below this.
_CORNER = 0.85

_ROLES: WeakKeyDictionary[Evolution, tuple[Any, tuple[np.ndarray, ...]]] = WeakKeyDictionary()


class Placed(NamedTuple):
    """A rule at some nodes. Residual j stands for `fields[j]` at `slots[j]`, or nowhere if −1.

    The rule of an interface reads the region on its other side at the nodes `beyond`.
    """

    rule: Rule
    nodes: np.ndarray
    beyond: np.ndarray
    normals: np.ndarray
    fields: np.ndarray
    slots: np.ndarray


class Arrangement(NamedTuple):
    """The ghosts follow the copies as nodes. `anchors` has the copy that each belongs to."""

    ghosts: np.ndarray
    anchors: np.ndarray
    placed: list[Placed]


def arrange(evolution: Evolution, points: Points | None, copies: Copies) -> Arrangement:
    X, index = copies.X, copies.index
    if points is None:
        return Arrangement(X[:0], index, _equations(evolution, copies, evolution.lives))
    normal, counts = points.contacts.normal, [len(r.residual.reads) for r in evolution.sides]
    holds, fields, on_value, is_beyond, is_finite, is_regular = _roles(evolution, points, copies)
    # A condition on the field beyond an interface stands at that side's contact.
    seats = np.where(is_beyond, copies.opposite, np.arange(len(index)))
    outward, is_clear = _ghost_steps(evolution, copies, normal)

    # The contact whose condition replaces each field's equation, at each point.
    taken, slots = np.full((len(evolution.names), len(X)), -1), np.full(holds.shape, -1)
    depths, ghost_keys = np.zeros((len(evolution.names), len(index)), int), []
    is_plain = np.repeat(list(map(_gives_value, evolution.sides)), counts)
    has_plain = np.zeros(taken.shape, bool)
    for is_first_round in True, False:
        for row, own in enumerate(fields):
            waiting = np.flatnonzero((own >= 0) & (on_value[row] == is_first_round))
            seat, node = seats[row], index[seats[row]]
            replaces = on_value[row, waiting] | ~is_regular[own[waiting], seat[waiting]]
            free = waiting[replaces & (taken[own[waiting], node[waiting]] < 0)]
            free = free[np.unique(node[free], return_index=True)[1]]
            taken[own[free], node[free]], slots[row, free] = seat[free], node[free]
            if is_plain[row]:
                # Two sides' values meet halfway at a corner, since their residuals are added.
                has_plain[own[free], node[free]] = True
                joins = waiting[has_plain[own[waiting], node[waiting]] & (seat[waiting] == waiting)]
                joins = joins[np.unique(node[joins], return_index=True)[1]]
                joins = joins[~np.isin(node[joins], node[free])]
                slots[row, joins] = node[joins]
            rest = waiting[~replaces & is_clear[seat[waiting]]]
            rival = taken[own[rest], node[rest]]
            # At a corner, a value on one side overrules a slope on the other.
            rest = rest[(rival < 0) | (rival == seat[rest]) | (depths[own[rest], rival] > 0)]
            ghost_keys.append((row, rest, seat[rest] + len(index) * depths[own[rest], seat[rest]]))
            depths[own[rest], seat[rest]] += 1
    keys = np.unique(np.concatenate([index[:0], *(each for _, _, each in ghost_keys)]))
    for row, contacts, each in ghost_keys:
        slots[row, contacts] = len(X) + np.searchsorted(keys, each)
    depth, contact = np.divmod(keys, max(len(index), 1))
    ghosts = X[index[contact]] + (depth[:, None] + 1) * outward[contact]

    placed, starts = [], np.cumsum([0, *counts])
    for rule, start, stop in zip(evolution.sides, starts, starts[1:], strict=False):
        if (used := (slots[start:stop] >= 0).any(axis=0)).any():
            sides = index[used], index[copies.opposite[used]]
            own_rows = fields[start:stop, used], slots[start:stop, used]
            placed.append(Placed(rule, *sides, normal[used], *own_rows))
    is_open = taken < 0
    for own_open, finite in zip(is_open, is_finite, strict=True):
        own_open[index[~finite]] = False
    return Arrangement(ghosts, index[contact], [*_equations(evolution, copies, is_open), *placed])


def _roles(evolution: Evolution, points: Points, copies: Copies) -> tuple[np.ndarray, ...]:
    """What holds at each contact, and for which field. A line's sets of points share all that."""
    X, normal = copies.X[copies.index], points.contacts.normal
    key = X.tobytes(), normal.tobytes(), points.contacts.piece.tobytes()
    if (latest := _ROLES.get(evolution)) is None or latest[0] != key:
        instant = evolution.at_instant(points, evolution.span / 2)
        masks = np.reshape(
            [contacts_of(r, instant) for r in evolution.sides], (len(evolution.sides), len(X))
        )
        holds = masks.astype(bool).repeat([len(r.residual.reads) for r in evolution.sides], axis=0)
        roles = (
            holds,
            *_matched_everywhere(evolution, holds, X, normal),
            *_regularity(evolution, copies),
        )
        _ROLES[evolution] = latest = key, roles
    return latest[1]


def _gives_value(rule: Rule) -> bool:
    return isinstance(rule.residual, Linear) and [read.order for read in rule.reads] == [0]


def _equations(evolution: Evolution, copies: Copies, is_open: np.ndarray) -> list[Placed]:
    placed = []
    for rule in evolution.equations:
        nodes = np.flatnonzero(copies.regions == evolution.regions.index(rule.region))
        own = [evolution.governed[rule, j] for j in range(len(rule.residual.reads))]
        fields = np.outer(own, np.ones_like(nodes))
        slots = np.where(is_open[own][:, nodes], nodes, -1)
        placed.append(Placed(rule, nodes, nodes, np.zeros((len(nodes), 0)), fields, slots))
    return placed


def _matched_everywhere(
    evolution: Evolution, holds: np.ndarray, X: np.ndarray, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By condition and contact: the field that it is for, or −1.

    Then whether it gives that field's value, and whether the field is beyond an interface.
    """
    rows = [(rule, j) for rule in evolution.sides for j in range(len(rule.residual.reads))]
    fields, (on_value, is_beyond) = np.full(holds.shape, -1), np.zeros((2, *holds.shape), bool)
    for kind in np.unique(holds, axis=1).T if holds.size else ():
        here, own = (kind[:, None] == holds).all(axis=0), np.flatnonzero(kind)
        pulls = [_pulls(evolution, *rows[row], X[here], normal[here]) for row in own]
        for k, name, order in _matched(evolution, pulls):
            field, row = evolution.field(name), own[k]
            fields[row, here], is_beyond[row, here] = field, region_of(name) != rows[row][0].region
            on_value[row, here] = not order or evolution.space_orders[evolution.names[field]] < 2
    return fields, on_value, is_beyond


@np.errstate(all="ignore")
def _pulls(
    evolution: Evolution, rule: Rule, j: int, X: np.ndarray, normal: np.ndarray
) -> dict[Read, float]:
    """What a condition reads. On an interface, each slope comes with its share of the weight.

    The flux then goes to the better conductor, and the value to the poorer, which is stable.
    """
    pulls = dict.fromkeys(rule.residual.reads[j], 0.0)
    if rule.is_interface:
        slopes = _tried(evolution, rule, X, normal)[1][j]
        pulls = {r: np.nan_to_num(np.abs(slopes[r])).max() * bool(r.order) for r in pulls}
    return {read: pull / (sum(pulls.values()) or 1.0) for read, pull in pulls.items()}


def _tried(
    evolution: Evolution, rule: Rule, X: np.ndarray, normal: np.ndarray
) -> tuple[np.ndarray, Slopes]:
    places, state = evolution.places(X, np.array([evolution.span / 2])), typical_reads(evolution)
    reads: dict[Any, np.ndarray] = {read: np.full(len(X), state[read]) for read in rule.reads}
    return rule.residual.evaluate(reads, rule.residual.known(places, normal))


def _matched(evolution: Evolution, rows: Sequence[dict[Read, float]]) -> list[tuple[int, str, int]]:
    """Conditions, each with its field and its order in that. A field takes a second reluctantly."""
    names = list(evolution.formulation.fields)
    orders, pulls = np.full((len(rows), len(names)), -1), np.zeros((len(rows), len(names)))
    for k, reads in enumerate(rows):
        for read, pull in reads.items():
            column = names.index(read.field)
            orders[k, column] = max(orders[k, column], evolution.space_order(read))
            pulls[k, column] += pull
    top = orders.max(axis=1, keepdims=True, initial=0)
    merit = np.where(orders < 0, -1e6, 1000 + 3 * (orders - top) - top + pulls / 2)
    chosen, columns = best_pairs(np.hstack([merit, merit / 10]))
    regions = {region_of(read.field) for reads in rows for read in reads}
    present = [without_region(name) for name in names if region_of(name) in regions]
    room = sum(max((evolution.space_orders[name] + 1) // 2, 1) for name in present)
    pairs = sorted(zip(columns.tolist(), chosen.tolist(), strict=True))
    found = [(k, names[c % len(names)], int(orders[k, c % len(names)])) for c, k in pairs]
    return _passed_on(evolution, [each for each in found if each[2] >= 0][:room])


def _passed_on(
    evolution: Evolution, found: list[tuple[int, str, int]]
) -> list[tuple[int, str, int]]:
    """A value takes the place of another field's equation, if its own must go on holding.

    That is so if its own has no derivative in space, or has more conditions than it can meet: a
    stream function has two, and its vorticity none.
    """
    reads, orders = dict[str, set[str]](), dict[str, int]()
    for (rule, j), field in evolution.governed.items():
        name, own = in_region(evolution.names[field], rule.region), rule.residual.reads[j]
        reads[name], orders[name] = {r.field for r in own}, max(map(evolution.space_order, own))
    for place, (k, name, order) in enumerate(found):
        counts = Counter(each[1] for each in found)
        if not order and counts[name] > (orders.get(name, 0) + 1) // 2:
            free = [other for other in orders if orders[other] > 1 and not counts[other]]
            coupled = (other for other in free if name in reads[other] or other in reads[name])
            found[place] = k, next(coupled, name), order
    return found


@np.errstate(all="ignore")
def _regularity(evolution: Evolution, copies: Copies) -> tuple[np.ndarray, np.ndarray]:
    """By field and contact: whether its equation is finite, and also keeps its highest derivative.

    On an axis of symmetry it has a 1/r, or has been multiplied by r.
    """
    is_finite, is_regular = np.ones((2, len(evolution.names), len(copies.index)), bool)
    for rule in evolution.equations:
        here = copies.regions[copies.index] == evolution.regions.index(rule.region)
        if not len(X := copies.inside[copies.index[here]]):
            continue
        values, slopes = _tried(evolution, rule, X, X[:, :0])
        for j, own in enumerate(rule.residual.reads):
            field, top = evolution.governed[rule, j], max(map(evolution.space_order, own))
            leading = sum(abs(slopes[j][r]) for r in own if evolution.space_order(r) == top)
            is_finite[field, here] = np.isfinite(values[j])
            is_regular[field, here] = np.isfinite(values[j]) & (leading > 0)
    return is_finite, is_regular


def _ghost_steps(
    evolution: Evolution, copies: Copies, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By contact: the step to its ghost, and whether that is clear of the other sides' nodes."""
    X, index = copies.X / evolution.scales, copies.index
    steps, is_clear = (
        _GHOST_DEPTH * normalized(normal * evolution.scales),
        np.ones(len(index), bool),
    )
    outward = steps / _GHOST_DEPTH
    for piece in np.unique(copies.pieces[index]):
        here = copies.pieces[index] == piece
        steps[here] *= nearest(X[copies.pieces == piece], X[index[here]], 2)[0][:, -1:]
    ghosts, order = (X[index] + steps) * evolution.scales, np.argsort(index, kind="stable")
    for lag in range(1, evolution.dimension):
        meets = index[order[lag:]] == index[order[:-lag]]
        later, earlier = order[lag:][meets], order[:-lag][meets]
        is_clear[later[dots(outward[later], outward[earlier]) > _CORNER]] = False
        for number, region in enumerate(evolution.regions):
            own = later[copies.regions[index[later]] == number]
            is_clear[own[evolution.space_of(region).contains(ghosts[own])]] = False
    return steps * evolution.scales, is_clear
