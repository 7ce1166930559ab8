"""The condition that fixes the level of a pressure, where nothing else does.

It is no equation of the steps: at one point it would gather all of their error in the volume. The
steps leave the level open, and the condition sets it afterwards, at its place and at every instant.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfpde.geometry import Points, SpaceTime
from kfpde.geometry.regions import without_region
from kfpde.problem import Formulation
from kfpde.problem.jets import Read
from kfpde.problem.residuals import Linear
from kfpde.problem.rules import Rule
from kfpde.problem.sites import contacts_of


class Gauge(NamedTuple):
    """The `rule` gives the value that is its `read` at one `place` of space, of shape (1, axes)."""

    rule: Rule
    read: Read
    place: np.ndarray


def gauges_of(formulation: Formulation) -> list[Gauge]:
    if not isinstance(domain := formulation.domain, SpaceTime):
        return []
    rules, found = formulation.rules, []
    for rule in rules:
        if rule.is_interior or len(rule.residual.reads) != 1 or len(rule.reads) != 1:
            continue
        if _is_alone(rule, read := rule.reads[0], rules) and not rule.residual.needs_normal:
            places = _places(rule, domain)
            found += [Gauge(rule, read, places)] * (len(places) == 1)
    return found


def without_gauges(formulation: Formulation) -> Formulation:
    if not (gauges := [each.rule for each in gauges_of(formulation)]):
        return formulation
    rules = tuple(rule for rule in formulation.rules if rule not in gauges)
    return dataclasses.replace(formulation, rules=rules)


def _is_alone(rule: Rule, value: Read, rules: Sequence[Rule]) -> bool:
    """Whether all other rules read only the field's gradient, and no constraint reads even that."""
    name = without_region(value.field)
    # Continuity only passes the level on from region to region.
    others = [
        r for r in rules if not (r is rule or (r.is_interface and type(r.residual) is Linear))
    ]
    others = [other for other in others if set(other.parts) != {"initial"}]
    for other, row in ((each, row) for each in others for row in each.residual.reads):
        own = [read for read in row if without_region(read.field) == name]
        if any(read.order != 1 or _is_rate(read) for read in own):
            return False
        if own and other.is_interior and not any(map(_is_rate, row)):
            return False
    return not value.order


def _is_rate(read: Read) -> bool:
    return not isinstance(read.derivative, str) and read.derivative[-1] > 0


def _places(rule: Rule, domain: SpaceTime) -> np.ndarray:
    if rule.points is not None:
        return np.unique(rule.points[:, :-1], axis=0)
    if rule.selector is None or len(domain.space.axes) < 2:
        return np.zeros((0, 0))
    points = domain.space.sample(400)
    X = np.column_stack([points.coordinates, np.full(len(points), domain.bounds[:, -1].mean())])
    held = contacts_of(rule, Points(domain.axes, X, points.contacts, points.parts))
    return points.coordinates[np.unique(points.contacts.index[held])]
