"""The check that the boundary has as many conditions as the equations' type demands.

Only a sure lack is refused: an equation that is hyperbolic, of odd order, or degenerate at the
boundary may need fewer conditions.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain, Points
from kfpde.geometry._checks import location
from kfpde.problem.collocation import Model
from kfpde.problem.jets import LAPLACIAN, Axes, Read
from kfpde.problem.rules import Rule
from kfpde.problem.sites import Sites, contacts_of, selected


def check_coverage(placed: Sequence[Sites], points: Points, model: Model, domain: Domain) -> None:
    equations = [sites for sites in placed if sites.rule.is_interior]
    others = [sites.rule for sites in placed if not sites.rule.is_interior]
    if len(domain.axes) == 1:
        _check_interval(equations, others, points, model)
    elif all(rule.points is None or len(rule.points) == 1 for rule in others):
        _check_sides(equations, [r for r in others if r.points is None], points, model, domain)


def _check_interval(
    equations: Sequence[Sites], others: Sequence[Rule], points: Points, model: Model
) -> None:
    """An ordinary equation needs as many conditions as its order, at either end or between."""
    stated = sum(
        len(rule.residual.reads)
        * (contacts_of(rule, points).sum() if rule.points is None else len(rule.points))
        for rule in others
    )
    if len(ends := points.contacts.index):
        needed = _total_order(equations, ends, model, even=False).min()
        if stated < needed:
            raise ProblemError(
                f"The equations are of order {needed} in all, so they need {needed} conditions, "
                f"and have {stated}. Add a boundary condition, or an initial one such as "
                f'kf.Equation(lambda u: u.d("{points.axes[0]}"), on="{points.axes[0]}_min").'
            )


def _check_sides(
    equations: Sequence[Sites], rules: Sequence[Rule], points: Points, model: Model, domain: Domain
) -> None:
    index, piece, normal = points.contacts
    stated = np.zeros(len(index), dtype=int)
    for rule in rules:
        stated += len(rule.residual.reads) * _covers(rule, points, domain)
    most = sum(
        _space_order(row, model.axes) // 2 for s in equations for row in s.rule.residual.reads
    )
    smooth = normal.any(axis=1) & (np.bincount(index)[index] == 1)
    suspects = np.flatnonzero(smooth & (stated < most))
    if not len(suspects):
        return
    needed = _total_order(equations, index[suspects], model, even=True) // 2
    if len(short := np.flatnonzero(stated[suspects] < needed)):
        contact, needed = suspects[short[len(short) // 2]], needed[short[len(short) // 2]]
        names = [name for name, pieces in points.parts.items() if piece[contact] in pieces]
        name = min(reversed(names), key=lambda each: len(points.parts[each]), default="boundary")
        has = (
            f"only {stated[contact]} of {needed} conditions" if stated[contact] else "no condition"
        )
        raise ProblemError(
            f"The boundary part {name!r} has {has} at {location(points.coordinates[index[contact]])}"
            f", and equations of this type need {needed} all round. Add what is missing: an "
            f'insulated or free side is kf.Neumann(0.0, on="{name}").'
        )


def _covers(rule: Rule, points: Points, domain: Domain) -> np.ndarray:
    """The rule's contacts, and those on the seam that x < a and x > a leave between them."""
    mask = contacts_of(rule, points)
    if rule.selector is not None:
        index, _, normal = points.contacts
        side = normal.any(axis=1)
        steps = np.diag(1e-6 * (domain.bounds[1] - domain.bounds[0]))
        for step in (*steps, *-steps):
            rest = side & ~mask
            X = points.coordinates[index[rest]] + step
            mask[rest] = selected(rule.selector, points.axes, X, normal[rest])
    return mask


def _space_order(reads: Sequence[Read], axes: Axes) -> int:
    return max(read.order - axes.time_order(read.derivative) for read in reads)


@np.errstate(all="ignore")
def _total_order(
    equations: Sequence[Sites], point: np.ndarray, model: Model, even: bool
) -> np.ndarray:
    """At each point, the order of the equations' elliptic part: by residual or by field."""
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
        unknowns |= {read: _typical(read) for read in sites.rule.reads}
        values, slopes = residual.evaluate(unknowns, sites.known[:, site])
        for reads, value, slope in zip(residual.reads, values, slopes, strict=True):
            order, elliptic = _space_order(reads, axes), np.zeros(len(point), dtype=bool)
            for name in by_field if not (even and order % 2) else ():
                top = {
                    r.derivative: slope[r] for r in reads if r.field == name and r.order == order
                }
                definite = np.isfinite(value) & _is_definite(top, order, axes)
                by_field[name] = np.maximum(by_field[name], order * definite)
                elliptic |= definite
            by_residual += order * elliptic
    return np.minimum(by_residual, sum(by_field.values()))


def _typical(read: Read) -> float:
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
    for (i, j), slope in itertools.product(
        itertools.combinations(range(axes.space), 2), (-2, -1, -0.5, 0.5, 1, 2)
    ):
        symbol = sum(
            weight * unit[i] ** each[i] * (slope * unit[j]) ** each[j]
            for each, weight in top.items()
            if each[i] + each[j] == order
        )
        definite &= symbol * sign > 1e-6
    return definite
