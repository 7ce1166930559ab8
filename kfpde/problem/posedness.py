"""Checks, before there are any points, that a statement can fix its solution."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain
from kfpde.geometry.regions import without_region
from kfpde.problem.collocation import Model
from kfpde.problem.components import whole_of
from kfpde.problem.jets import Axes, Read
from kfpde.problem.notices import warn
from kfpde.problem.residuals import Linear
from kfpde.problem.rules import Rule

# A mean's jump between periodic faces passes into the field. As shares of the mean's variation,
# these are the jumps beyond which it is reported, and refused.
_NOTICEABLE_JUMP, _RUINOUS_JUMP = 1e-6, 1e-2


def time_orders(rules: Sequence[Rule], model: Model) -> dict[str, int]:
    """The highest order of time derivative that these rules take of each field."""
    orders = dict.fromkeys(model.priors, 0)
    for field, derivative in (read for rule in rules for read in rule.reads):
        orders[field] = max(orders[field], model.axes.time_order(derivative))
    return orders


def check_statement(rules: Sequence[Rule], model: Model, periodic: Sequence[int]) -> None:
    if not rules:
        raise ProblemError(
            "There is no condition or data to fix the solution. Add a kf.Equation with its "
            "boundary conditions, or kf.Observations."
        )
    _check_all_read(rules, model)
    if all(prior.constant_along for prior in model.priors.values()):
        raise ProblemError(
            f"No field depends on all of {', '.join(model.axes.names)}. Leave axes= out of one "
            "kf.Field, or state the problem on a domain of fewer axes."
        )
    equations = [rule for rule in rules if rule.is_interior]
    _check_not_too_many(equations)
    # With data, the prior settles whatever the conditions leave open.
    if any(rule.is_data for rule in rules):
        return
    _check_enough(equations, model)
    others = [rule for rule in rules if not rule.is_interior]
    if not others:
        _check_needs_no_condition(equations, model, periodic)
    if model.axes.space not in periodic:
        _check_initial(equations, others, model)
    _check_constants(rules, model)


def check_means_repeat(
    rules: Sequence[Rule], model: Model, periodic: Sequence[int], domain: Domain
) -> None:
    """The kernel repeats along a periodic axis, so a field does only if its mean does too."""
    reads = [read for rule in rules for read in rule.reads]
    for (name, prior), axis in itertools.product(model.priors.items(), periodic):
        if not callable(prior.mean):
            continue
        order = max(model.axes.order_along(axis, r.derivative) for r in reads if r.field == name)
        jump = _relative_jump(prior.mean, axis, order, model.axes, domain)
        message = (
            f"The mean of {name} does not repeat along {domain.axes[axis]}, so {name} cannot: it "
            f"or a derivative jumps between the faces by {jump:.0e}, relative. Give a periodic "
            "mean, and a mere first guess as kf.Field(initial=...)."
        )
        if jump > _RUINOUS_JUMP:
            raise ProblemError(message)
        if jump > _NOTICEABLE_JUMP:
            warn(message)


def _relative_jump(
    mean: Callable[..., np.ndarray], axis: int, order: int, axes: Axes, domain: Domain
) -> float:
    """Of the value and the derivatives below `order`, which an equation of that order joins."""
    inside, (start, end) = domain.sample_inside(64), domain.bounds[:, axis]
    lower, upper = inside.copy(), inside.copy()
    lower[:, axis], upper[:, axis] = start, end
    values = mean(np.vstack([inside, lower, upper]), axes.partial())
    variation = np.ptp(values) + 1e-8 * np.abs(values).max()
    jumps = []
    for k in range(max(order, 1)):
        along = axes.partial(*[axis] * k)
        # A jump in the k-th derivative acts over about one radian of the period.
        reach = ((end - start) / (2 * np.pi)) ** k
        jumps.append(reach * np.abs(mean(upper, along) - mean(lower, along)).max())
    return float(max(jumps) / variation) if variation else 0.0


def _check_all_read(rules: Sequence[Rule], model: Model) -> None:
    read = {each.field for rule in rules for each in rule.reads}
    read.update(*(rule.residual.parameters for rule in rules))
    for name in (*model.priors, *model.parameters):
        if name not in read:
            raise ProblemError(
                f"No equation or observation depends on {name}, so nothing can determine it. "
                "Use it in a condition, or remove it from unknowns."
            )


def _residuals(rules: Sequence[Rule]) -> list[list[Read]]:
    return [reads for rule in rules for reads in rule.residual.reads]


def _matching(residuals: Sequence[list[Read]]) -> dict[str, int]:
    """As many fields as can be, each paired with a residual of its own that reads it."""
    partner: dict[str, int] = {}

    def pair(j: int, tried: set[str]) -> bool:
        for field, _ in residuals[j]:
            if field not in tried:
                tried.add(field)
                if field not in partner or pair(partner[field], tried):
                    partner[field] = j
                    return True
        return False

    for j in range(len(residuals)):
        pair(j, set())
    return partner


def _check_not_too_many(equations: Sequence[Rule]) -> None:
    exact = _residuals([rule for rule in equations if not rule.slack])
    if len(paired := _matching(exact)) < len(exact):
        raise ProblemError(
            f"There are more equations than fields: {len(exact)} hold exactly in the interior, and "
            f"can be solved for only {len(paired)} ({', '.join(paired)}). Give a boundary or "
            "initial condition its on=, remove an equation, or relax one with slack=."
        )


def _check_enough(equations: Sequence[Rule], model: Model) -> None:
    residuals = _residuals(equations)
    # A field of fewer axes can be fixed by a surplus condition on the boundary instead.
    whole = [name for name, prior in model.priors.items() if not prior.constant_along]
    paired = _matching([[read for read in row if read.field in whole] for row in residuals])
    if left := [name for name in whole if name not in paired]:
        raise ProblemError(
            f"There are fewer equations than fields: {len(residuals)} in the interior for "
            f"{', '.join(model.priors)}, which leaves none for {', '.join(left)}. Add a "
            "kf.Equation or kf.Observations, or move what is known to given=."
        )


def _check_needs_no_condition(
    equations: Sequence[Rule], model: Model, periodic: Sequence[int]
) -> None:
    open_axes = [axis for axis in range(len(model.axes.names)) if axis not in periodic]
    for _, derivative in (read for rule in equations for read in rule.reads):
        if any(model.axes.order_along(axis, derivative) for axis in open_axes):
            raise ProblemError(
                "There is no boundary condition, initial condition or data to fix the solution. "
                "Add one, such as kf.Dirichlet(0.0), or kf.Observations."
            )


def _check_initial(equations: Sequence[Rule], others: Sequence[Rule], model: Model) -> None:
    axes, orders = model.axes, time_orders(equations, model)
    by_equation = [max(axes.time_order(r.derivative) for r in row) for row in _residuals(equations)]
    needed = min(sum(orders.values()), sum(by_equation))
    # A row of single points can stand for an instant, such as the last.
    part = "final" if any("final" in rule.parts for rule in others) else "initial"
    starts = [
        r
        for r in others
        if {"initial", "final"} & set(r.parts) or (r.points is not None and len(r.points) > 1)
    ]
    stated = {(r.field, axes.time_order(r.derivative)) for rule in starts for r in rule.reads}
    missing = [(name, k) for name, n in orders.items() for k in range(n) if (name, k) not in stated]
    if min(len(_residuals(starts)), len(stated)) >= needed or not missing:
        return
    (name, k), time = missing[0], axes.names[-1]
    along = ", ".join([f'"{time}"'] * k)
    remedy = f'kf.Dirichlet(0.0, on="{part}"{_field_argument(name, model)})'
    if k:
        whole = without_region(whole_of(name))
        remedy = f'kf.Equation(lambda {whole}: {whole}.d({along}), on="{part}")'
    raise ProblemError(
        f"The {part} {('value', 'velocity', 'time derivative')[min(k, 2)]} of {name} is missing: "
        f"the equations are of order {orders[name]} in {time}. Add a condition such as {remedy}."
    )


def _check_constants(rules: Sequence[Rule], model: Model) -> None:
    # Continuity only passes a constant on from region to region.
    stated = [r for r in rules if not (r.is_interface and isinstance(r.residual, Linear))]
    anchored = {without_region(r.field) for rule in stated for r in rule.reads if not r.order}
    for name in map(without_region, model.priors):
        if name not in anchored:
            raise ProblemError(
                f"{name} is fixed only up to a constant, since every condition holds only its "
                f"derivatives. Add kf.Dirichlet(0.0, on=kf.At([[{', '.join(model.axes.names)}]])"
                f"{_field_argument(name, model)}) at a point of your choice."
            )


def _field_argument(name: str, model: Model) -> str:
    """What a suggested condition must add to say which field it is for."""
    several = len(set(map(without_region, model.priors))) > 1
    return f', field="{without_region(name)}"' if several else ""
