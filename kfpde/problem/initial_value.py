"""Ordinary differential equations with all their conditions at the start, as evolutions."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from kfpde.geometry import Box
from kfpde.problem.arguments import Data
from kfpde.problem.formulation import Formulation
from kfpde.problem.jets import Read
from kfpde.problem.rules import Rule, prescribed


def initial_part(parts: Iterable[str]) -> str:
    """Which of an evolution's parts of the boundary is its first instant."""
    names = list(parts)
    return "initial" if "initial" in names else next(n for n in names if n.endswith("_min"))


class _InitialValueProblem(Formulation):
    """Its one axis serves as time, whatever the user calls it."""

    @property
    def can_march(self) -> bool:
        return True

    @property
    def time_orders(self) -> dict[str, int]:
        reads = [read for rule in self.rules if rule.is_interior for read in rule.reads]
        return {
            name: max((read.order for read in reads if read.field == name), default=0)
            for name in self.fields
        }

    def continued(
        self, interval: Sequence[float], state: Mapping[str, Sequence[Data]] | None
    ) -> Formulation:
        (axis,), (header, _) = self.whole.axes, self.whole.to_state()
        domain = Box(name=header["name"], **{axis: (interval[0], interval[1])})
        if state is None:
            return dataclasses.replace(self, domain=domain)
        rules = [rule for rule in self.rules if rule.is_interior]
        number = next(rule.number for rule in self.rules if not rule.is_interior)
        for name, derivatives in state.items():
            label = f"the state of {name} at {axis} = {interval[0]:g}"
            for order, values in enumerate(derivatives):
                residual = prescribed(Read(name, (order,)), values, label)
                rules.append(Rule(number, label, residual, parts=(initial_part(domain.parts),)))
        return dataclasses.replace(self, domain=domain, rules=tuple(rules))


def as_evolution(formulation: Formulation) -> Formulation | None:
    """The problem in a form that can be cut into time slabs, if it has one."""
    if formulation.can_march:
        return formulation
    domain = formulation.domain
    if not isinstance(domain, Box) or len(domain.axes) > 1:
        return None
    if formulation.has_data or formulation.parameters or formulation.periodic:
        return None
    points, start = domain.sample(5), domain.bounds[0, 0]
    selected = [points.coordinates[each] for each in formulation.selections(points)]
    if not selected or np.any(np.vstack([*selected, formulation.fixed_points]) > start):
        return None
    parts = {each.name: getattr(formulation, each.name) for each in dataclasses.fields(formulation)}
    evolution = _InitialValueProblem(**parts)
    return evolution if any(evolution.time_orders.values()) else None
