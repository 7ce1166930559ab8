"""Each condition as a rule: residuals, and the place where they vanish."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.problem._values import Value
from kfpde.problem.arguments import ByName, Data, as_data, is_tabulated
from kfpde.problem.conditions import At, Dirichlet, Equation, Neumann, Periodic, Robin
from kfpde.problem.jets import NORMAL, Axes, Read
from kfpde.problem.observations import Observations
from kfpde.problem.problem import Problem
from kfpde.problem.residuals import Coefficient, Linear, Lookup, Residual, Scope, Traced
from kfpde.problem.selectors import Selector


@dataclass(frozen=True, eq=False)
class Rule:
    """A condition holds on exactly one of: named `parts`, a `selector`'s boundary, `points`."""

    number: int
    label: str
    residual: Residual
    parts: tuple[str, ...] = ()
    selector: Selector | None = None
    points: np.ndarray | None = None
    slack: float = 0.0
    observations: Observations | None = None

    @property
    def is_interior(self) -> bool:
        return "interior" in self.parts

    @property
    def is_data(self) -> bool:
        return self.observations is not None

    @property
    def is_side_condition(self) -> bool:
        """Whether it is a boundary, initial or single-point condition."""
        return not (self.is_interior or self.is_data)

    @property
    def reads(self) -> list[Read]:
        return list(dict.fromkeys(read for row in self.residual.reads for read in row))


def rules_of(problem: Problem, axes: Axes) -> list[Rule]:
    given = {
        name: as_data(value, axes.names, f"given[{name!r}]")
        for name, value in problem.given.items()
    }
    scope = Scope(axes, tuple(problem.fields), tuple(problem.parameters), given)
    rules = []
    for number, condition in enumerate(problem.conditions):
        if isinstance(condition, Observations):
            rules.append(_observed(number, condition, problem, scope))
        elif not isinstance(condition, Periodic):
            rules.append(_stated(number, condition, problem, scope))
    for rule in rules:
        _check(rule)
    return rules


def prescribed(read: Read, value: Data, label: str) -> Linear:
    """read = value."""
    one = Coefficient.of(label, lambda X: np.ones(len(X)))
    return Linear({read: one}, Coefficient.of(label, value))


def _observed(number: int, data: Observations, problem: Problem, scope: Scope) -> Rule:
    label = f"conditions[{number}] (Observations)"
    residual: Residual
    if callable(data.of):
        residual = _traced(data.of, scope, f"The function of {label}")
        _require_single(residual, f"The function of {label}")
    else:
        read = Read(problem.field_named(data.of, "of"), scope.axes.partial())
        residual = prescribed(read, lambda X: np.zeros(len(X)), label)
    return Rule(number, label, residual, points=data.points, observations=data)


def _stated(
    number: int, condition: Equation | Dirichlet | Neumann | Robin, problem: Problem, scope: Scope
) -> Rule:
    on: Any = condition.on
    place: dict[str, Any]
    if isinstance(on, At):
        place, shown = {"points": on.points}, repr(on)
    elif callable(on):
        what = f"The on= function of conditions[{number}]"
        place, shown = {"selector": Selector(on, scope.axes, what)}, "a selection"
    else:
        names = (on,) if isinstance(on, str) else tuple(on)
        place, shown = {"parts": names}, ", ".join(names)
    label = f"conditions[{number}] ({type(condition).__name__} on {shown})"
    residual: Residual
    if isinstance(condition, Equation):
        residual = _traced(condition.residual, scope, f"The function of {label}")
    else:
        field = problem.field_named(condition.field, "field")
        residual = _robin(field, _robin_terms(condition), scope, label)
    return Rule(number, label, residual, slack=condition.slack, **place)


def _traced(function: Any, scope: Scope, what: str) -> Traced:
    by_name = ByName(function, scope.names, what, declarable=True)
    return Traced(by_name, [by_name], scope, what)


def _require_single(residual: Residual, what: str) -> None:
    if (count := len(residual.reads)) != 1:
        raise ProblemError(f"{what} returns {count} numbers. Give each a condition of its own.")


def _robin_terms(condition: Dirichlet | Neumann | Robin) -> dict[str, Value]:
    """The a, b and value of a u + b ∂u/∂n = value, less a coefficient that is the number zero."""
    coefficients: dict[str, Value]
    if isinstance(condition, Robin):
        coefficients = {"a": condition.a, "b": condition.b}
    else:
        coefficients = {"a" if isinstance(condition, Dirichlet) else "b": 1.0}
    kept = {name: each for name, each in coefficients.items() if callable(each) or each != 0}
    return kept | {"value": condition.value}


def _robin(field: str, terms: Mapping[str, Value], scope: Scope, label: str) -> Residual:
    """a u + b ∂u/∂n − value, which is linear unless one of the terms asks for an unknown."""
    labels = {name: f"The {name} of {label}" for name in terms}
    functions: dict[str, ByName] = {}
    data: dict[str, Data] = {}
    for name, term in terms.items():
        if callable(term) and not is_tabulated(term):
            functions[name] = ByName(term, scope.names, labels[name], declarable=True)
        else:
            data[name] = as_data(term, scope.axes.names, labels[name])

    asked = {name for function in functions.values() for name in function.names}
    if asked.isdisjoint([*scope.fields, *scope.parameters]):
        known = {name: _coefficient(function, scope) for name, function in functions.items()}
        known |= {name: Coefficient.of(labels[name], each) for name, each in data.items()}
        reads = {"a": Read(field, scope.axes.partial()), "b": Read(field, NORMAL)}
        coefficients = {read: known[name] for name, read in reads.items() if name in terms}
        return Linear(coefficients, known["value"])

    # Numbers and tables reach the traced body as given data, under labels that no name can equal.
    given = {**scope.given, **{labels[name]: each for name, each in data.items()}}

    def body(lookup: Lookup) -> Any:
        at = {name: function(lookup) for name, function in functions.items()}
        at |= {name: lookup(labels[name]) for name in data}
        jet, value = lookup(field), at.pop("value")
        return sum(at[name] * (jet.value if name == "a" else jet.dn) for name in sorted(at)) - value

    what = f"A function of {label}"
    residual = Traced(body, list(functions.values()), dataclasses.replace(scope, given=given), what)
    _require_single(residual, what)
    return residual


def _coefficient(function: ByName, scope: Scope) -> Coefficient:
    traced = Traced(function, [function], scope, function.what)
    _require_single(traced, function.what)
    return Coefficient(
        function.what,
        lambda X, normal: traced.evaluate({}, traced.known(X, normal))[0][0],
        traced.needs_normal,
    )


def _check(rule: Rule) -> None:
    for j, reads in enumerate(rule.residual.reads):
        if not reads:
            which = f"Residual {j} of " if len(rule.residual.reads) > 1 else "The function of "
            raise ProblemError(
                f"{which}{rule.label} does not depend on any field. Make it read one; what is "
                "known of a parameter alone belongs in kf.Parameter(initial, std=...)."
            )
    if rule.residual.needs_normal and {"interior", "initial", "final"} & set(rule.parts):
        raise ProblemError(
            f"{rule.label} uses the normal, which exists only on the boundary of space. Put it on "
            'a part of that with on=, or use a derivative along an axis, such as u.d("t").'
        )
