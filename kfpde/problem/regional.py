"""A problem on `kf.Regions`, as one problem in each region and the rules that join them.

Each field becomes a field of its own in each region, named like "steel's u".
"""

from __future__ import annotations

import copy
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Regions
from kfpde.geometry.regions import in_region, regions_of
from kfpde.problem.conditions import At, Interface, Periodic
from kfpde.problem.continuity import continuity_rules
from kfpde.problem.interfaces import stated_rule
from kfpde.problem.jets import Axes, Read
from kfpde.problem.observations import Observations
from kfpde.problem.problem import Problem
from kfpde.problem.residuals import Linear
from kfpde.problem.rules import Rule, check_rule, rules_of
from kfpde.problem.sides import asked_by, from_side, given_in, lives_in, names_in
from kfpde.problem.sources import Bumps
from kfpde.problem.support import Support
from kfpde.problem.unknowns import Field, scalar_fields


def regional_fields(problem: Problem) -> dict[str, Field]:
    """The scalar fields that the solver sees."""
    fields = scalar_fields(problem.fields)
    if not problem.domain.regions:
        return fields
    for name, field in problem.fields.items():
        if field.axes is not None and not set(problem.domain.space_axes) <= set(field.axes):
            raise ProblemError(
                f"{name} has axes={list(field.axes)}, but on kf.Regions each field depends on all "
                "the axes of space. Add them, or describe the unknown by a few kf.Parameter."
            )
    return {
        in_region(name, region): dataclasses.replace(
            field,
            mean=from_side(field.mean, region),
            initial=from_side(field.initial, region),
            on=None,
        )
        for region in problem.domain.regions
        for name, field in fields.items()
        if lives_in(field, region)
    }


def regional_rules(problem: Problem, axes: Axes, bumps: Bumps) -> list[Rule]:
    """The rules of each region, and then those of each interface."""
    if (regions := regions_of(problem.domain)) is None:
        return rules_of(problem, axes, bumps)
    rules = [r for name in regions.regions for r in _rules_in(problem, regions, name, axes, bumps)]
    for number, condition in enumerate(problem.conditions):
        if isinstance(condition, Interface):
            rules.append(stated_rule(number, condition, problem, axes, bumps))
            check_rule(rules[-1])
        elif not isinstance(condition, Periodic) and all(r.number != number for r in rules):
            raise ProblemError(
                f"{_label(number, condition)} holds nowhere: it reads "
                f"{_fields_and_homes(problem, condition)}. Put it where they all live, or on an "
                "interface with kf.Interface."
            )
    for pair in itertools.combinations(regions.regions, 2):
        if regions.pieces_between(*pair):
            rules += continuity_rules(problem, pair, rules, axes)
    return sorted(rules, key=lambda rule: rule.number)


def _rules_in(
    problem: Problem, regions: Regions, region: str, axes: Axes, bumps: Bumps
) -> Iterator[Rule]:
    own = copy.copy(problem)
    own.domain, own.given = problem.domain.region(region), given_in(problem.given, region)
    own.unknowns = {
        name: each
        for name, each in problem.unknowns.items()
        if not isinstance(each, Field) or lives_in(each, region)
    }
    own.conditions = tuple(
        _restricted(number, condition, problem, regions, region)
        for number, condition in enumerate(problem.conditions)
    )
    for rule in rules_of(own, axes, bumps, region):
        if isinstance(residual := rule.residual, Linear):
            reads = residual.reads[0]
            residual.reads = [[Read(in_region(field, region), each) for field, each in reads]]
        walls = _walls(problem.conditions[rule.number], problem, regions, region)
        support = Support(regions, region, walls)
        yield dataclasses.replace(rule, label=f"{rule.label} in {region}", support=support)


def _restricted(
    number: int, condition: Any, problem: Problem, regions: Regions, region: str
) -> Any:
    """What the condition asks of this region, or None."""
    if isinstance(condition, Interface | Periodic):
        return None
    label, asked = _label(number, condition), asked_by(condition, problem)
    fields = [field for name, field in problem.fields.items() if name in asked]
    homes = tuple(r for r in regions.regions if all(lives_in(each, r) for each in fields))
    if isinstance(condition, Observations):
        rows = _rows_in(condition.points, regions, region, homes, label)
        own = _some_observations(condition, rows, label) if len(rows) else None
    elif isinstance(condition.on, At):
        rows = _rows_in(condition.on.points, regions, region, homes, label)
        own = (
            dataclasses.replace(condition, on=At(condition.on.points[rows])) if len(rows) else None
        )
    else:
        names = names_in(condition.on)
        everywhere = "interior" in names and any(lives_in(each, region) for each in fields)
        if region not in homes and (region in names or everywhere):
            raise ProblemError(
                f"{label} cannot hold in {region}: it reads "
                f"{_fields_and_homes(problem, condition)}. Give each region a kf.Equation of its "
                "own, with on= and only the fields that live there."
            )
        own = _on_own_parts(condition, problem, regions, region) if region in homes else None
    for name in asked & problem.given.keys() if own is not None else ():
        if isinstance(value := problem.given[name], dict) and region not in value:
            raise ProblemError(
                f"given[{name!r}] has no entry for the region {region!r}, where {label} needs it. "
                f'Add "{region}": ... to it, or keep the condition out of that region with on=.'
            )
    return own


def _on_own_parts(condition: Any, problem: Problem, regions: Regions, region: str) -> Any:
    names = names_in(condition.on)
    if region in names or "interior" in names:
        return dataclasses.replace(condition, on="interior")
    parts = [name for name in names if name not in regions.regions]
    touched = any(
        name not in regions.parts or regions.is_bounded_by(region, name)
        for name in (["boundary"] if callable(condition.on) else parts)
    )
    if not (touched or _walls(condition, problem, regions, region)):
        return None
    return condition if len(parts) == len(names) else dataclasses.replace(condition, on=parts)


def _walls(condition: Any, problem: Problem, regions: Regions, region: str) -> tuple[int, ...]:
    """The interfaces that count as boundary: those at which all of the condition's fields end.

    Where a `kf.Interface` reads one of the fields, that has the say.
    """
    on = getattr(condition, "on", ())
    if not (callable(on) or "boundary" in names_in(on)):
        return ()
    fields = asked_by(condition, problem) & problem.fields.keys()
    walls: tuple[int, ...] = ()
    for other in regions.regions:
        ruled = any(
            fields & asked_by(each, problem)
            for each in problem.conditions
            if isinstance(each, Interface) and set(each.between) == {region, other}
        )
        if fields and not ruled and not any(lives_in(problem.fields[f], other) for f in fields):
            walls += regions.pieces_between(region, other)
    return walls


def _rows_in(
    X: np.ndarray, regions: Regions, region: str, homes: tuple[str, ...], label: str
) -> np.ndarray:
    """Which of a condition's own points fall to this region. Each must lie in one of `homes`."""
    found = regions.locate(X, homes)
    if homes and (found < 0).any():
        raise ProblemError(
            f"Point {np.argmin(found)} of {label} lies outside {' and '.join(homes)}, where its "
            "fields live. Leave out those where not domain.region(name).contains(X)."
        )
    return np.flatnonzero(found == regions.number(region))


def _some_observations(data: Observations, rows: np.ndarray, label: str) -> Observations:
    if len(rows) == len(data.points):
        return data
    if not all(data.weights is None and noise.ndim == 1 for noise in data._noises):
        raise ProblemError(
            f"{label} has weights or correlated noise, and points in several regions. Give each "
            "region a kf.Observations of its own."
        )
    some = copy.copy(data)
    some.points, some.values = data.points[rows], data.values[rows]
    some._noises = [noise[rows] for noise in data._noises]
    return some


def _label(number: int, condition: Any) -> str:
    return f"conditions[{number}] ({type(condition).__name__})"


def _fields_and_homes(problem: Problem, condition: Any) -> str:
    asked = asked_by(condition, problem)
    return "; ".join(
        f"{name}, which lives in {' and '.join(field.on or problem.domain.regions)}"
        for name, field in problem.fields.items()
        if name in asked
    )
