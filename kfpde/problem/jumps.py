"""Finding a material that jumps within a region, where no field has the kink that it needs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain
from kfpde.geometry.checks import location
from kfpde.geometry.search import nearest
from kfpde.problem.collocation import Model
from kfpde.problem.coverage import typical
from kfpde.problem.divergences import divergence_forms
from kfpde.problem.jets import Read
from kfpde.problem.residuals import Residual
from kfpde.problem.rules import Rule

_SAMPLES, _SUSPECTS = 2000, 256
# A change counts if it is this share of the coefficient, and so many halvings leave most of it.
_NOTICEABLE, _HALVINGS = 5e-3, (6, 8)

# From points to a row for each coefficient.
Coefficients = Callable[[np.ndarray], np.ndarray]


def jumping_material(rules: Sequence[Rule], model: Model, domain: Domain) -> str | None:
    """A warning for the first equation whose flux or leading coefficient jumps in space."""
    for rule in rules:
        if rule.is_interior and rule.residual.labels and not domain.size:
            own = domain if rule.region is None else domain.region(rule.region)
            coefficients = _coefficients(rule, model)
            if coefficients and (place := _jump(coefficients, own)) is not None:
                return (
                    f"A coefficient of {rule.label} jumps near {location(place)}. The fields stay "
                    "smooth there, so the flux jumps too, and for two materials the solution is "
                    "wrong. Make each a region, with kf.Regions(a=..., b=...) and "
                    'given={"k": {"a": ..., "b": ...}}, and write kf.div(k * u.grad).'
                )
    return None


def _coefficients(rule: Rule, model: Model) -> Coefficients | None:
    axes, residual = model.axes, rule.residual
    fluxes = [form.flux for form in divergence_forms(residual).values() if form.flux.labels]
    leading: list[tuple[int, Read]] = []
    for j, reads in enumerate(residual.reads):
        orders = {read: read.order - axes.time_order(read.derivative) for read in reads}
        # A wave's speed may jump, and leave the slope continuous.
        is_wave = any(axes.time_order(read.derivative) > 1 for read in reads)
        if not is_wave and (top := max(orders.values())) > 1:
            leading += [(j, read) for read in reads if orders[read] == top]

    def at(each: Residual, X: np.ndarray) -> tuple[np.ndarray, Sequence[Mapping[Any, Any]]]:
        unknowns: dict[Any, float] = {name: p.initial for name, p in model.parameters.items()}
        unknowns |= {read: typical(read) for row in each.reads for read in row}
        return each.evaluate(unknowns, each.known(X, np.zeros((len(X), 0))))

    def coefficients(X: np.ndarray) -> np.ndarray:
        slopes = at(residual, X)[1]
        return np.vstack([*(slopes[j][r] for j, r in leading), *(at(f, X)[0] for f in fluxes)])

    return coefficients if leading or fluxes else None


@np.errstate(all="ignore")
def _jump(coefficients: Coefficients, domain: Domain) -> np.ndarray | None:
    """Halve the steps between neighbours over which most changes. Only a jump does not shrink."""
    space, left = len(domain.space_axes), domain.sample_inside(_SAMPLES)
    unit = left[:, :space] / np.ptp(domain.bounds, axis=0)[:space]
    right = left.copy()
    right[:, :space] = left[nearest(unit, unit, 5)[1][:, -1], :space]
    try:
        sizes = [_change(coefficients(left), coefficients(right))]
    except ProblemError:  # The solve reports faulty data at its own points.
        return None
    for halvings in _HALVINGS:
        kept = np.argsort(-sizes[-1][0])[:_SUSPECTS]
        if not len(kept := kept[sizes[-1][0][kept] > _NOTICEABLE]):
            return None
        left, right, before = left[kept], right[kept], sizes[-1][1][kept]
        for _ in range(halvings):
            left, right = _halved(coefficients, domain, left, right)
        sizes.append(_change(coefficients(left), coefficients(right)))
    share, change = sizes[-1]
    # A pole's change grows, and a step across a hole has its middle outside.
    is_jump = (share > _NOTICEABLE) & (change > 0.7 * before) & (change < 1.5 * before)
    is_jump &= domain.contains((left + right) / 2)
    return left[np.argmax(is_jump)] if is_jump.any() else None


def _halved(
    coefficients: Coefficients, domain: Domain, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    inside = domain.contains((left + right) / 2)[:, None]
    middle = np.where(inside, (left + right) / 2, left)
    first, second, third = np.split(coefficients(np.vstack([left, middle, right])), 3, axis=1)
    is_before = (_change(first, second)[0] > _change(second, third)[0])[:, None]
    return np.where(is_before, left, middle), np.where(is_before, middle, right)


def _change(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By point, the largest change as a share of its coefficient, and that change itself."""
    change = np.abs(other - one)
    share = np.nan_to_num(change / (np.abs(one) + np.abs(other)))
    return share.max(axis=0), change[share.argmax(axis=0), np.arange(change.shape[1])]
