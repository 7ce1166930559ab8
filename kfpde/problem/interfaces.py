"""A `kf.Interface` as a rule, which reads the fields of both its sides."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.regions import in_region, region_of, regions_of
from kfpde.problem.arguments import ByName
from kfpde.problem.components import real_parts
from kfpde.problem.conditions import Interface
from kfpde.problem.given import Given
from kfpde.problem.jets import Axes
from kfpde.problem.problem import Problem
from kfpde.problem.residuals import Lookup, Scope, Traced
from kfpde.problem.rules import Rule
from kfpde.problem.sides import given_in, lives_in
from kfpde.problem.sources import Bumps
from kfpde.problem.support import Support, hair
from kfpde.problem.unknowns import form_of


def support_between(problem: Problem, one: str, other: str) -> Support:
    regions = regions_of(problem.domain)
    assert regions is not None
    return Support(regions, one, regions.pieces_between(one, other), other)


def to_either_side(X: np.ndarray, normal: np.ndarray, support: Support) -> list[np.ndarray]:
    """Points of an interface, a hair before it and a hair beyond."""
    step = np.pad(hair(support.regions) * normal, [(0, 0), (0, X.shape[1] - normal.shape[1])])
    return [X - step, X + step]


def stated_rule(
    number: int, condition: Interface, problem: Problem, axes: Axes, bumps: Bumps
) -> Rule:
    sides = condition.between
    label = f"conditions[{number}] (Interface between {' and '.join(sides)})"
    what, support = f"The function of {label}", support_between(problem, *sides)
    fields = {
        in_region(name, side): form_of(field)
        for side in sides
        for name, field in problem.fields.items()
        if lives_in(field, side)
    }
    given = {
        in_region(name, side): Given(value, problem.domain.region(side), f"given[{name!r}]")
        for side in sides
        for name, value in given_in(problem.given, side).items()
    }
    offered = [*axes.names, *problem.unknowns, *problem.given, "normal"]
    function = ByName(condition.residual, offered, what, declarable=True)

    def body(lookup: Lookup) -> Any:
        def on_side(name: str, side: str) -> Any:
            if (own := in_region(name, side)) in fields or own in given:
                return lookup(own)
            if name in problem.given:
                return _Absent(f"{what} reads {own}, but given[{name!r}] has no entry for {side}.")
            return _Absent(f"{what} reads {own}, but {name} does not live in {side}.")

        def argument(name: str) -> Any:
            if name in problem.fields or name in problem.given:
                return _Pair(name, [on_side(name, side) for side in sides])
            return lookup(name)

        result = function(argument)
        return real_parts(result) if any(each.is_complex for each in fields.values()) else result

    scope = Scope(axes, fields, tuple(problem.parameters), given, bumps=bumps)
    residual = _TwoSided(body, [function], scope, what)
    residual.support = support
    return Rule(number, label, residual, slack=condition.slack, support=support)


class _TwoSided(Traced):
    """Each side's data are taken on that side, in case they jump."""

    support: Support

    def known(self, X: np.ndarray, normal: np.ndarray) -> np.ndarray:
        before, beyond = to_either_side(X, normal, self.support)
        sides = [region_of(str(getattr(key, "name", key))) for key in self._known]
        is_beyond = np.array([side == self.support.beyond for side in sides], dtype=bool)
        known = super().known(before, normal)
        known[is_beyond] = super().known(beyond, normal)[is_beyond]
        return known


class _Refusing:
    """Stands where a number or a jet might be expected, and explains why it is neither."""

    _reason: str

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ProblemError(self._reason)

    def __getattr__(self, name: str) -> Any:
        if name in ("value", "d", "grad", "hessian", "laplacian", "dn", "div"):
            self._refuse()
        raise AttributeError(name)

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = __pow__ = _refuse
    __truediv__ = __rtruediv__ = __matmul__ = __rmatmul__ = __float__ = _refuse


class _Pair(_Refusing, tuple):  # type: ignore[misc]
    def __new__(cls, name: str, sides: list[Any]) -> _Pair:
        pair = tuple.__new__(cls, sides)
        pair._reason = (
            f"In a kf.Interface, {name} is a pair, and is used as if it were one. Write {name}[0] "
            f"for the first region of between=, and {name}[1] for the second."
        )
        return pair


class _Absent(_Refusing):
    def __init__(self, cause: str) -> None:
        self._reason = f"{cause} Read the other entry of the pair, or add that region."

    __getitem__ = __array__ = _Refusing._refuse
