"""What a statement comes to in one region: its fields, its data, and who asks for them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from kfpde.problem.arguments import ByName, is_solved_field, is_tabulated
from kfpde.problem.components import whole_of
from kfpde.problem.conditions import Equation, Flux, Interface
from kfpde.problem.problem import Problem
from kfpde.problem.unknowns import Field


def lives_in(field: Field, region: str) -> bool:
    return field.on is None or region in field.on


def names_in(on: Any) -> tuple[str, ...]:
    """The parts and regions that `on=` names."""
    return (on,) if isinstance(on, str) else on if isinstance(on, tuple) else ()


def given_in(given: Mapping[str, Any], region: str) -> dict[str, Any]:
    """The entries of `given` that the region has."""
    return {
        name: from_side(value[region] if isinstance(value, dict) else value, region)
        for name, value in given.items()
        if not isinstance(value, dict) or region in value
    }


def from_side(value: Any, region: str) -> Any:
    """Known data, in which a solved field takes this region's side of its own interfaces."""
    if isinstance(value, tuple):
        return tuple(from_side(each, region) for each in value)
    return value._preferring(region) if is_solved_field(value) else value


def asked_by(condition: Any, problem: Problem) -> set[str]:
    """The names that a condition's functions ask for, and that of the field it is for."""
    offered = [*problem.domain.axes, *problem.unknowns, *problem.given, "normal"]

    def asked(value: Any) -> set[str]:
        if isinstance(value, tuple):
            return set().union(*map(asked, value))
        if not callable(value) or is_tabulated(value):
            return set()
        number = next(k for k, each in enumerate(problem.conditions) if each is condition)
        what = f"A function of conditions[{number}] ({type(condition).__name__})"
        return set(ByName(value, offered, what, declarable=True).names)

    if isinstance(condition, Equation | Interface):
        return asked(condition.residual)
    names = asked(tuple(getattr(condition, name, None) for name in ("a", "b", "value", "of")))
    field = getattr(condition, "field", getattr(condition, "of", None))
    if callable(field) or (field is None and isinstance(condition, Flux)):
        return names
    return names | {whole_of(problem.field_named(field, "field"))}
