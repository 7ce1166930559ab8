"""Checks that the boundary has as many conditions as the equations' type demands.

Only a sure lack is refused: an equation that is hyperbolic, of odd order, or degenerate at the
boundary may need fewer conditions.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.geometry.checks import location
from kfpde.geometry.regions import region_of
from kfpde.problem.collocation import Model
from kfpde.problem.jets import LAPLACIAN, Axes, Read
from kfpde.problem.rules import Rule
from kfpde.problem.sites import Sites, contacts_of, on_sides

# The directions, in each plane of two axes, along which a principal symbol's sign is tried.
_TRIED_SLOPES = (-2, -1, -0.5, 0.5, 1, 2)
_NAMES_OF_TIME = ("t", "time")


def by_region(placed: Sequence[Sites], model: Model) -> list[tuple[Sequence[Sites], Model]]:
    """Each region's own sites and fields. On a line, conditions count wherever they stand."""
    regions = dict.fromkeys(map(region_of, model.priors))
    if None in regions or len(model.axes.names) == 1:
        return [(placed, model)]
    return [
        (
            [s for s in placed if s.rule.region == region and not s.rule.is_interface],
            model._replace(
                priors={n: p for n, p in model.priors.items() if region_of(n) == region}
            ),
        )
        for region in regions
    ]


def check_coverage(placed: Sequence[Sites], points: Points, model: Model) -> None:
    equations = [sites for sites in placed if sites.rule.is_interior]
    others = [sites.rule for sites in placed if not sites.rule.is_interior]
    # A point that holds no rule at all is one where the equations are singular.
    held = np.zeros(len(points), dtype=bool)
    for sites in placed:
        held[sites.point] = True
    if len(points.axes) == 1:
        if held.all():
            _check_interval(equations, others, points, model)
    elif all(rule.points is None or len(rule.points) == 1 for rule in others):
        smooth = _smooth(points) & held[points.contacts.index]
        rules = [rule for rule in others if rule.points is None]
        _check_sides(equations, rules, smooth, points, model)


def _check_interval(
    equations: Sequence[Sites], others: Sequence[Rule], points: Points, model: Model
) -> None:
    """An ordinary equation needs as many conditions as its order, at either end or between."""
    stated = 0
    for rule in others:
        places = contacts_of(rule, points).sum() if rule.points is None else len(rule.points)
        stated += len(rule.residual.reads) * places
    if len(ends := points.contacts.index):
        needed, axis = total_order(equations, ends, model, even=False).min(), points.axes[0]
        if stated < needed:
            raise ProblemError(
                f"The equations are of order {needed} in all, so they need {needed} conditions, "
                f"and have {stated}. Add a boundary condition, or an initial value or velocity "
                f'such as kf.Equation(lambda u: u.d("{axis}"), on="{axis}_min").'
            )


def _check_sides(
    equations: Sequence[Sites],
    rules: Sequence[Rule],
    smooth: np.ndarray,
    points: Points,
    model: Model,
) -> None:
    """Elliptic equations of order 2m need m conditions at each of the `smooth` contacts."""
    index = points.contacts.index
    rows = [reads for sites in equations for reads in sites.rule.residual.reads]
    most = sum(_space_order(reads, model.axes) // 2 for reads in rows)
    stated = np.zeros(len(index), dtype=int)
    for rule in rules:
        stated += len(rule.residual.reads) * contacts_of(rule, points)
    for rule in rules:
        if (smooth & (stated < most)).any():
            stated += len(rule.residual.reads) * _seam(rule, points)
    if not len(suspects := np.flatnonzero(smooth & (stated < most))):
        return
    needed = total_order(equations, index[suspects], model, even=True) // 2
    if len(short := np.flatnonzero(stated[suspects] < needed)):
        middle = short[len(short) // 2]
        contact, count = suspects[middle], needed[middle]
        name, place = _part_at(contact, points), location(points.coordinates[index[contact]])
        own = stated[contact]
        has = f"only {own} condition{'s' * int(own > 1)}" if own else "no condition"
        remedy = f'Add what is missing: an insulated side is kf.Neumann(0.0, on="{name}").'
        if (time := _time_among_space(model.axes)) is not None:
            remedy = f"{_use_space_time(time, model.axes)} Otherwise, add what is missing."
        raise ProblemError(
            f"The boundary part {name!r} has {has} at {place}, and equations of this type need "
            f"{count} condition{'s' * int(count > 1)} all round. {remedy}"
        )


def _time_among_space(axes: Axes) -> int | None:
    """The axis that is named like time, in a domain of several that takes them all for space."""
    if not 1 < axes.space == len(axes.names):
        return None
    return next((k for k, name in enumerate(axes.names) if name.lower() in _NAMES_OF_TIME), None)


def _use_space_time(time: int, axes: Axes) -> str:
    name = axes.names[time]
    space = ", ".join(f"{other}=..." for other in axes.names if other != name)
    return (
        f"This domain takes {name} for an axis of space, so .laplacian and .grad include it. If "
        f"{name} is time, use kf.SpaceTime(kf.Box({space}), {name}=...), with the first state "
        'on="initial".'
    )


def time_in_laplacian(rules: Sequence[Rule], axes: Axes) -> str | None:
    """A warning for an equation that looks like an evolution, on a domain without time."""
    if (time := _time_among_space(axes)) is None:
        return None
    rates = {axes.partial(time), axes.partial(time, time)}
    for rule in rules:
        taken = {read.derivative for read in rule.reads}
        if rule.is_interior and LAPLACIAN in taken and taken & rates:
            return f"{_use_space_time(time, axes)} Otherwise, give the axis another name."
    return None


def surplus(placed: Sequence[Sites], points: Points, model: Model) -> str | None:
    """Only a warning, since conditions taken from a known solution agree with each other."""
    if len(model.priors) > 1 or model.parameters or len(points.axes) == 1:
        return None
    index, stated = points.contacts.index, np.zeros(len(points), dtype=np.int16)
    for sites in placed:
        if sites.rule.parts and not (sites.rule.is_interior or sites.rule.slack):
            stated[sites.point] += sites.active.sum(axis=0, dtype=np.int16)
    if len(suspects := np.flatnonzero(_smooth(points) & (stated[index] > 1))):
        equations = [sites for sites in placed if sites.rule.is_interior]
        needed = total_order(equations, index[suspects], model, even=True) // 2
        if len(over := suspects[(needed > 0) & (stated[index[suspects]] > needed)]):
            return (
                f"The boundary part {_part_at(over[0], points)!r} has more conditions than the "
                "equation can meet, unless they happen to agree. A condition without on= holds "
                "on the whole boundary: give each its own parts."
            )
    return None


def _smooth(points: Points) -> np.ndarray:
    """A mask of the contacts with the sides, away from every edge."""
    index = points.contacts.index
    return on_sides(points) & (np.bincount(index)[index] == 1)


def _part_at(contact: int, points: Points) -> str:
    """The name of the smallest part that holds the contact."""
    parts, piece = points.parts, points.contacts.piece[contact]
    names = [name for name in reversed(parts) if piece in parts[name]]
    return min(names, key=lambda name: len(parts[name]), default="boundary")


def _seam(rule: Rule, points: Points) -> np.ndarray:
    """The contacts that an `on=` function only just misses, as x < a and x > a both miss a."""
    index, _, normal = points.contacts
    mask, side = np.zeros(len(index), dtype=bool), on_sides(points)
    if rule.selector is not None:
        X = points.coordinates[index[side]]
        mask[side] = rule.selector.nearby(X, normal[side], points).any(axis=0)
    return mask & ~contacts_of(rule, points)


def _space_order(reads: Sequence[Read], axes: Axes) -> int:
    return max(read.order - axes.time_order(read.derivative) for read in reads)


@np.errstate(all="ignore")
def total_order(
    equations: Sequence[Sites], point: np.ndarray, model: Model, even: bool
) -> np.ndarray:
    """At each point, the order of the equations' elliptic part.

    It is summed over the residuals or over the fields, whichever gives less. With `even`, residuals
    of odd order count for nothing.
    """
    axes = model.axes
    by_residual = np.zeros(len(point), dtype=int)
    by_field = {name: by_residual.copy() for name in model.priors}
    for sites in equations:
        if not len(sites.point):
            continue
        residual = sites.rule.residual
        # Where the value is fixed the equation is not imposed; a neighbour in the list stands in.
        site = np.minimum(np.searchsorted(sites.point, point), len(sites.point) - 1)
        unknowns: dict[Any, Any] = {name: p.initial for name, p in model.parameters.items()}
        unknowns |= {read: typical(read) for read in sites.rule.reads}
        values, slopes = residual.evaluate(unknowns, sites.known[:, site])
        for reads, value, slope in zip(residual.reads, values, slopes, strict=True):
            order = _space_order(reads, axes)
            if even and order % 2:
                continue
            highest = [read for read in reads if read.order == order]
            elliptic = np.zeros(len(point), dtype=bool)
            for name in by_field:
                top = {read.derivative: slope[read] for read in highest if read.field == name}
                definite = np.isfinite(value) & _is_definite(top, order, axes)
                by_field[name] = np.maximum(by_field[name], order * definite)
                elliptic |= definite
            by_residual += order * elliptic
    return np.minimum(by_residual, sum(by_field.values()))


def typical(read: Read) -> float:
    """Values of a convex function, in no special relation to each other."""
    mixed = not isinstance(read.derivative, str) and np.count_nonzero(read.derivative) > 1
    return 0.23 if mixed else 0.61 + 0.17 * read.order


def _is_definite(top: dict[Any, np.ndarray], order: int, axes: Axes) -> Any:
    """Whether the principal symbol, with these coefficients, keeps one sign in all directions."""
    if LAPLACIAN in top:
        laplacian = top.pop(LAPLACIAN)
        top |= {second: top.get(second, 0.0) + laplacian for second in axes.pure(2)}
    if not order or not all(each in top for each in axes.pure(order)):
        return False
    diagonal = np.array([top[each] for each in axes.pure(order)])
    unit, sign = np.abs(diagonal) ** (-1 / order), np.sign(diagonal[0])
    definite = (diagonal * sign > 0).all(axis=0) & np.isfinite(diagonal).all(axis=0)
    planes = itertools.combinations(range(axes.space), 2)
    for (i, j), slope in itertools.product(planes, _TRIED_SLOPES):
        symbol = sum(
            weight * unit[i] ** each[i] * (slope * unit[j]) ** each[j]
            for each, weight in top.items()
            if each[i] + each[j] == order
        )
        definite &= symbol * sign > 1e-6
    return definite
