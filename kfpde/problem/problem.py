"""A whole problem as the user states it, and the checks that need no tracing."""

from __future__ import annotations

import keyword
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Box, Domain, Regions, SpaceTime
from kfpde.geometry.checks import location
from kfpde.problem import region_checks
from kfpde.problem._values import Value
from kfpde.problem.components import SCALAR, Form
from kfpde.problem.conditions import (
    At,
    Dirichlet,
    Equation,
    Flux,
    Interface,
    Neumann,
    Periodic,
    Robin,
)
from kfpde.problem.observations import Observations
from kfpde.problem.unknowns import Field, Parameter, form_of

Condition = Equation | Dirichlet | Neumann | Flux | Robin | Interface | Periodic | Observations


class Problem:
    """A domain, the conditions on it, the unknowns by name, and known data by name.

    Args:
        domain: such as a `kf.Box`, `kf.Regions` or `kf.SpaceTime`.
        conditions: the equations, boundary conditions, interfaces and observations, in one list.
        unknowns: a `kf.Field` or a `kf.Parameter` by name; by default `{"u": kf.Field()}`.
        given: by name a number, a NumPy function of the axes, an interpolated table or a field of
            another solution. It may be complex, and a tuple of these, or a function that returns
            one, is a vector. On `kf.Regions`, a dict gives one of them for each region.

    Examples:
        >>> import kfpde as kf
        >>> conditions = [kf.Equation(lambda T, q: T.laplacian + q), kf.Dirichlet(293.0)]
        >>> problem = kf.Problem(kf.Box(x=(0, 1)), conditions, {"T": kf.Field()}, {"q": 8.0})
    """

    def __init__(
        self,
        domain: Domain,
        conditions: Iterable[Condition] | Condition,
        unknowns: Mapping[str, Field | Parameter] | None = None,
        given: Mapping[str, Value] | None = None,
    ) -> None:
        if not isinstance(domain, Domain):
            raise ProblemError(f"The domain is {domain!r}. Give one such as kf.Box(x=(0, 1)).")
        self.domain = domain
        self.conditions = tuple(conditions) if isinstance(conditions, Iterable) else (conditions,)
        self.unknowns = _named({"u": Field()} if unknowns is None else unknowns, "unknowns")
        self.given = {
            name: region_checks.checked_data(value, domain, f"given[{name!r}]")
            for name, value in _named({} if given is None else given, "given").items()
        }
        self._check_names()
        for name, field in self.fields.items():
            region_checks.check_regions(field.on, domain, f"The on= of {name}")
        for condition in self.conditions:
            self._check(condition)

    def __repr__(self) -> str:
        kinds = ", ".join(type(condition).__name__ for condition in self.conditions)
        return f"Problem({self.domain!r}, [{kinds}], for {', '.join(self.unknowns)})"

    @property
    def fields(self) -> dict[str, Field]:
        return {name: each for name, each in self.unknowns.items() if isinstance(each, Field)}

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {name: each for name, each in self.unknowns.items() if isinstance(each, Parameter)}

    @property
    def forms(self) -> dict[str, Form]:
        """Of each field, and of each component that a condition can name."""
        forms = {}
        for name, field in self.fields.items():
            form = forms[name] = form_of(field)
            forms |= dict.fromkeys(Form(form.shape[:1]).names(name), form.entry)
            forms |= dict.fromkeys(form.names(name), SCALAR) | {name: form}
        return forms

    def field_named(self, name: Any, argument: str) -> str:
        """The field that a condition's `argument` means."""
        names = list(self.fields)
        if name is None and len(names) > 1:
            raise ProblemError(
                f"There are several fields ({', '.join(names)}), and a condition does not say "
                f'which it is for. Add {argument}="{names[0]}".'
            )
        if name is not None and name not in (known := list(self.forms)):
            raise ProblemError(f"There is no field {name!r}. Choose from: {', '.join(known)}.")
        return name or names[0]

    def _check_names(self) -> None:
        for name, unknown in self.unknowns.items():
            if not isinstance(unknown, Field | Parameter):
                raise ProblemError(
                    f"The unknown {name} is {unknown!r}. Give kf.Field() or kf.Parameter(initial); "
                    "known data belong in given=."
                )
        if not self.fields:
            raise ProblemError('There is no field among the unknowns. Add "u": kf.Field().')
        meanings = {"normal": "the outward normal"} | dict.fromkeys(self.domain.axes, "an axis")
        for names, meaning in ((self.unknowns, "an unknown"), (self.given, "an entry of given")):
            for name in names:
                if name in meanings:
                    raise ProblemError(
                        f"{name!r} names both {meanings[name]} and {meaning}. Rename one of them."
                    )
                meanings[name] = meaning

    def _check(self, condition: Any) -> None:
        if isinstance(condition, Periodic):
            self._check_periodic(condition.axis)
        elif isinstance(condition, Interface):
            region_checks.check_touching(condition.between, self.domain)
        elif isinstance(condition, Observations):
            self._check_inside(condition.points, "observation")
            if not callable(condition.of):
                self.field_named(condition.of, "of")
        elif isinstance(condition, Equation | Dirichlet | Neumann | Flux | Robin):
            self._check_place(condition.on)
            if isinstance(condition, Flux):
                self.field_named(condition.field or next(iter(self.fields)), "field")
            elif not isinstance(condition, Equation):
                self.field_named(condition.field, "field")
        else:
            raise ProblemError(
                f"{condition!r} is not a condition. Give a flat list of kf.Equation(function), "
                "kf.Dirichlet, kf.Neumann, kf.Flux, kf.Robin, kf.Interface, kf.Periodic and "
                "kf.Observations."
            )

    def _check_periodic(self, axis: str) -> None:
        domain = self.domain
        if axis not in domain.axes:
            raise ProblemError(f"There is no axis {axis!r}. Choose from: {', '.join(domain.axes)}.")
        space = domain.space if isinstance(domain, SpaceTime) else domain
        if axis != domain.time_axis and isinstance(space, Regions):
            region_checks.check_repeating(space, axis)
        elif axis != domain.time_axis and not isinstance(space, Box):
            raise ProblemError(f"Only a box can repeat along {axis}, not {space!r}. Use kf.Box.")

    def _check_place(self, on: Any) -> None:
        if isinstance(on, At):
            self._check_inside(on.points, "kf.At")
        elif not callable(on):
            parts = ("interior", *self.domain.regions, *self.domain.parts)
            for name in (on,) if isinstance(on, str) else on:
                if name not in parts:
                    is_instant = name in ("initial", "final")
                    hint = " A first or last instant needs kf.SpaceTime." if is_instant else ""
                    raise ProblemError(
                        f"There is no part {name!r}. Choose from: {', '.join(parts)}.{hint}"
                    )

    def _check_inside(self, points: np.ndarray, what: str) -> None:
        axes = self.domain.axes
        if points.shape[1] != len(axes):
            raise ProblemError(
                f"The {what} points have shape {points.shape}. Give a row for each point and a "
                f"column for each of {', '.join(axes)}, even for one point: {[[0.0] * len(axes)]}."
            )
        if len(outside := np.flatnonzero(~self.domain.contains(points))):
            raise ProblemError(
                f"The {what} point {outside[0]}, {location(points[outside[0]])}, is outside the "
                f"domain ({len(outside)} of {len(points)} are). Check the units and that the "
                f"columns are {', '.join(axes)}, or leave out those where not domain.contains(X)."
            )


def _named(entries: Any, what: str) -> dict[str, Any]:
    if not isinstance(entries, Mapping):
        raise ProblemError(f"{what} is {entries!r}. Give a dict by name.")
    for name in entries:
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ProblemError(
                f"The name {name!r} in {what} cannot be a function's parameter. Rename it."
            )
    return dict(entries)
