"""Each condition as a rule: residuals, and the place where they vanish."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain
from kfpde.problem._values import Value
from kfpde.problem.arguments import ByName, Data, as_data, is_tabulated
from kfpde.problem.components import (
    SCALAR,
    Form,
    as_array,
    form_of_value,
    real_parts,
    split_value,
    whole_of,
)
from kfpde.problem.conditions import At, Dirichlet, Equation, Flux, Neumann, Robin
from kfpde.problem.divergences import calls_in, chosen_call, normal_flux
from kfpde.problem.expansion import Calculus
from kfpde.problem.given import Given
from kfpde.problem.jets import NORMAL, Axes, Jet, Read
from kfpde.problem.observations import Observations
from kfpde.problem.problem import Problem
from kfpde.problem.residuals import Coefficient, Linear, Lookup, Residual, Scope, Traced
from kfpde.problem.selectors import Selector
from kfpde.problem.sources import Bumps
from kfpde.problem.support import Support
from kfpde.problem.unknowns import form_of


@dataclass(frozen=True, eq=False)
class Rule:
    """A condition holds on exactly one of: named `parts`, a `selector`'s boundary, `points`.

    On `kf.Regions` it is confined to its `support`, which may add interfaces to its parts.
    """

    number: int
    label: str
    residual: Residual
    parts: tuple[str, ...] = ()
    selector: Selector | None = None
    points: np.ndarray | None = None
    slack: float = 0.0
    observations: Observations | None = None
    support: Support | None = None

    @property
    def region(self) -> str | None:
        return None if self.support is None else self.support.region

    @property
    def is_interface(self) -> bool:
        return self.support is not None and self.support.beyond is not None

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


def rules_of(problem: Problem, axes: Axes, bumps: Bumps, region: str | None = None) -> list[Rule]:
    """For the problem within a `region`, a condition that does not hold there is None."""
    given = {
        name: Given(value, problem.domain, f"given[{name!r}]")
        for name, value in problem.given.items()
    }
    forms = {name: form_of(field) for name, field in problem.fields.items()}
    scope = Scope(axes, forms, tuple(problem.parameters), given, region, bumps)
    rules: list[Rule] = []
    # A flux condition needs the equations, which may be listed after it.
    for number, condition in sorted(enumerate(problem.conditions), key=_is_flux):
        if isinstance(condition, Observations):
            rules += _observed(number, condition, problem, scope)
        elif isinstance(condition, Equation | Dirichlet | Neumann | Flux | Robin):
            rules += _stated(number, condition, problem, scope, rules)
    rules.sort(key=lambda rule: rule.number)
    for rule in rules:
        check_rule(rule)
    return rules


def prescribed(read: Read, value: Data, label: str) -> Linear:
    """read = value."""
    one = Coefficient.of(label, lambda X: np.ones(len(X)))
    return Linear({read: one}, Coefficient.of(label, value))


def _is_flux(numbered: tuple[int, Any]) -> bool:
    return isinstance(numbered[1], Flux)


def _observed(number: int, data: Observations, problem: Problem, scope: Scope) -> list[Rule]:
    label = f"conditions[{number}] (Observations)"
    residuals: list[Any]
    if callable(data.of):
        form, residuals = _by_component(data.of, scope, f"The function of {label}")
    else:
        field = problem.field_named(data.of, "of")
        form = problem.forms[field]
        reads = [Read(name, scope.axes.partial()) for name in form.names(field)]
        residuals = [prescribed(read, lambda X: np.zeros(len(X)), label) for read in reads]
    return [
        Rule(number, label, residual, points=data.points, observations=part)
        for residual, part in zip(residuals, data._components(form, label), strict=True)
    ]


def _by_component(function: Any, scope: Scope, what: str) -> tuple[Form, list[Traced]]:
    by_name, forms = ByName(function, scope.names, what, declarable=True), []

    def component(k: int, lookup: Lookup) -> Any:
        array = as_array(by_name(lookup), what)
        array = array.reshape(()) if array.size == 1 else array
        forms.append(Form.of(array))
        return forms[0].split(array)[k]

    def traced(k: int) -> Traced:
        return Traced(functools.partial(component, k), [by_name], scope, what)

    first = traced(0)
    return forms[0], [first, *map(traced, range(1, len(forms[0].names(""))))]


def _stated(
    number: int,
    condition: Equation | Dirichlet | Neumann | Flux | Robin,
    problem: Problem,
    scope: Scope,
    earlier: Sequence[Rule],
) -> list[Rule]:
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
    residuals: list[Residual]
    if isinstance(condition, Equation):
        residuals = [_traced(condition.residual, scope, f"The function of {label}")]
    elif isinstance(condition, Flux):
        equations = [rule.residual for rule in earlier if rule.is_interior]
        residuals = [_flux(condition, equations, _Terms(scope, problem.domain, label))]
    else:
        residuals = _on_field(condition, problem, scope, label)
    return [Rule(number, label, each, slack=condition.slack, **place) for each in residuals]


def _traced(function: Any, scope: Scope, what: str) -> Traced:
    by_name = ByName(function, scope.names, what, declarable=True)
    if any(scope.fields.get(name, SCALAR).is_complex for name in by_name.names):
        return Traced(lambda lookup: real_parts(by_name(lookup)), [by_name], scope, what)
    return Traced(by_name, [by_name], scope, what)


class _Terms:
    """The values and coefficients that a boundary condition states, for a traced body."""

    def __init__(self, scope: Scope, domain: Domain, label: str) -> None:
        self.scope, self.label, self._domain = scope, label, domain
        self._functions: list[ByName] = []
        self._given = dict(scope.given)

    def add(self, name: str, value: Value, form: Form) -> Callable[[Lookup], Any]:
        what = f"The {name} of {self.label}"
        form.check(form_of_value(value), what)
        body = self._body(value, what)
        return lambda lookup: form.fitted(body(lookup), what)

    def traced(self, body: Callable[[Lookup], Any]) -> Traced:
        scope = dataclasses.replace(self.scope, given=self._given)
        return Traced(body, self._functions, scope, f"A function of {self.label}")

    def _body(self, value: Value, what: str) -> Callable[[Lookup], Any]:
        if isinstance(value, tuple):
            entries = [self._body(each, f"{what}, entry {k},") for k, each in enumerate(value)]
            return lambda lookup: [each(lookup) for each in entries]
        if not callable(value):
            return lambda lookup: value
        if is_tabulated(value):
            # It reaches the body as given data, under a label that no name can equal.
            self._given[what] = Given(value, self._domain, what)
            return lambda lookup: lookup(what)
        self._functions.append(ByName(value, self.scope.names, what, declarable=True))
        return self._functions[-1]


def _flux(condition: Flux, equations: Sequence[Residual], terms: _Terms) -> Traced:
    scope, label = terms.scope, terms.label
    call = chosen_call(calls_in(equations), condition.field, scope.axes, label)
    outflow, form = normal_flux(call, Calculus(scope.axes, scope.given, label)), call.form
    kept = list(range(len(call.fluxes)))
    if condition.field is not None and condition.field not in scope.fields:
        form, kept = _named_components(condition.field, form, label)
    value = terms.add("value", condition.value, form)

    def body(lookup: Lookup) -> Any:
        found = outflow(lookup)
        return [found[k] - each for k, each in zip(kept, form.split(value(lookup)), strict=True)]

    return terms.traced(body)


def _named_components(field: str, form: Form, label: str) -> tuple[Form, list[int]]:
    """The form and the numbers of the components of a flux that `field="u[0]"` means."""
    names = form.names(whole_of(field))
    if not (kept := [k for k, name in enumerate(names) if name.startswith(field)]):
        raise ProblemError(f"{label} is for {field}, but F·n is {form}. Name the whole field.")
    return SCALAR if field in names else form.entry, kept


def _on_field(
    condition: Dirichlet | Neumann | Robin, problem: Problem, scope: Scope, label: str
) -> list[Residual]:
    """Components are prescribed one by one, unless Robin's coefficients can mix them."""
    field, terms = problem.field_named(condition.field, "field"), _robin_terms(condition)
    form = problem.forms[field]
    if form.is_complex and isinstance(condition, Robin):
        return [_traced_robin(field, form, terms, _Terms(scope, problem.domain, label))]
    columns = [split_value(each, form, f"The {name} of {label}") for name, each in terms.items()]
    if not isinstance(condition, Robin):  # Its unit coefficient serves an imaginary part too.
        columns[0] = [1.0] * len(columns[0])
    return [
        _robin(name, dict(zip(terms, row, strict=True)), _Terms(scope, problem.domain, label))
        for name, *row in zip(form.names(field), *columns, strict=True)
    ]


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


def _robin(field: str, terms: Mapping[str, Value], stated: _Terms) -> Residual:
    """a u + b ∂u/∂n − value, which is linear unless one of the terms asks for an unknown."""
    scope = stated.scope
    labels = {name: f"The {name} of {stated.label}" for name in terms}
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
    return _traced_robin(field, SCALAR, terms, stated)


def _traced_robin(field: str, form: Form, terms: Mapping[str, Value], stated: _Terms) -> Traced:
    bodies = {name: stated.add(name, term, form) for name, term in terms.items()}

    def body(lookup: Lookup) -> Any:
        at = {name: each(lookup) for name, each in bodies.items()}
        jet, value = Jet(field, stated.scope.axes, lookup, form), at.pop("value")
        left = sum(at[name] * (jet.value if name == "a" else jet.dn) for name in sorted(at))
        return form.split(left - value)

    return stated.traced(body)


def _coefficient(function: ByName, scope: Scope) -> Coefficient:
    traced = Traced(function, [function], scope, function.what)
    _require_single(traced, function.what)
    return Coefficient(
        function.what,
        lambda X, normal: traced.evaluate({}, traced.known(X, normal))[0][0],
        traced.needs_normal,
        tuple(traced.sources.items()),
    )


def check_rule(rule: Rule) -> None:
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
