"""What holds where two regions touch, for the fields that no `kf.Interface` there reads."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.regions import in_region, without_region
from kfpde.problem.components import whole_of
from kfpde.problem.conditions import Interface
from kfpde.problem.coverage import typical
from kfpde.problem.expansion import Vector, body_of
from kfpde.problem.expressions import inputs_of, total
from kfpde.problem.interfaces import support_between, to_either_side
from kfpde.problem.jets import NORMAL, Axes, Read
from kfpde.problem.problem import Problem
from kfpde.problem.residuals import Coefficient, Linear, Residual, Slopes, Traced
from kfpde.problem.rules import Rule
from kfpde.problem.sides import asked_by, lives_in
from kfpde.problem.support import Support
from kfpde.problem.unknowns import scalar_fields


class _Flux(NamedTuple):
    """That of one residual of an equation, with the fields whose gradients and values it reads."""

    rule: Rule
    vector: Vector
    sloped: frozenset[str]
    valued: frozenset[str]


def continuity_rules(
    problem: Problem, pair: tuple[str, str], rules: Sequence[Rule], axes: Axes
) -> list[Rule]:
    """Fields that live on both sides are continuous, and so is each flux."""
    support, between = support_between(problem, *pair), f"between {pair[0]} and {pair[1]}"
    shared = _shared_fields(problem, pair)
    sides = [[rule for rule in rules if rule.is_interior and rule.region == r] for r in pair]
    equations = [rule for side in sides for rule in side]
    fluxes = _paired(*(list(_fluxes(side, shared, axes)) for side in sides))
    # With fewer equations than fields, some field is a material that data are to find.
    are_determined = all(
        sum(len(rule.residual.reads) for rule in side)
        >= len({read.field for rule in side for read in rule.reads})
        for side in sides
    )
    number, joins, continuous = min((rule.number for rule in equations), default=0), [], set()
    for name in scalar_fields({name: problem.fields[name] for name in shared}):
        order = max((_order(rule, name, axes) for rule in equations), default=0)
        is_sloped = any(whole_of(name) in one.sloped for one, _ in fluxes)
        is_valued = any(whole_of(name) in one.valued for one, _ in fluxes)
        # A pressure jumps as far as the balance of forces asks, and so does a field without slopes.
        if are_determined and (not order or (order == 1 and is_valued and not is_sloped)):
            continue
        needs_flux = (order > 1 and not is_sloped) or (order == 1 and not fluxes)
        leading = [[r.number for r in side if _order(r, name, axes) == order] for side in sides]
        if needs_flux and not _are_alike(problem, pair, *leading):
            raise ProblemError(
                f"The equations for {whole_of(name)} differ {between}, and no kf.div on both sides "
                "says what flux passes from one to the other. Write them with the material "
                "inside, as in kf.div(k * u.grad), or state what holds there with kf.Interface."
            )
        continuous.add(whole_of(name))
        for k in range(order if needs_flux else 1):
            label = f"the continuity of {name}{f' to order {k}' if k else ''} {between}"
            joins.append(Rule(number, label, _jump(name, k, pair, axes, label), support=support))
    # The flux of a constraint like div v = 0 is continuous already, since v is.
    fluxes = [
        (one, other)
        for one, other in fluxes
        if one.sloped
        or not one.valued <= continuous
        or not _are_alike(problem, pair, [one.rule.number], [other.rule.number])
    ]
    for (first, second), group in itertools.groupby(fluxes, lambda f: (f[0].rule, f[1].rule)):
        label = f"the continuity of the flux of conditions[{first.number}] {between}"
        jump = _FluxJump(*map(_normal_fluxes, zip(*group, strict=True)), support=support)
        if first.number != second.number:
            _check_signs(jump, first, second, problem, axes)
        joins.append(Rule(first.number, label, jump, support=support))
    return joins


def _shared_fields(problem: Problem, pair: tuple[str, str]) -> list[str]:
    ruled = {
        name
        for condition in problem.conditions
        if isinstance(condition, Interface) and set(condition.between) == set(pair)
        for name in asked_by(condition, problem)
    }
    return [
        name
        for name, field in problem.fields.items()
        if name not in ruled and all(lives_in(field, region) for region in pair)
    ]


def _order(rule: Rule, name: str, axes: Axes) -> int:
    """The highest order in space of the rule's derivatives of this field."""
    own = [read for read in rule.reads if without_region(read.field) == name]
    return max((read.order - axes.time_order(read.derivative) for read in own), default=0)


def _are_alike(problem: Problem, pair: tuple[str, str], one: list[int], other: list[int]) -> bool:
    """Whether the two sides have the same conditions, with the same data."""
    asked = {name for number in one for name in asked_by(problem.conditions[number], problem)}
    by_region = [v for name, v in problem.given.items() if name in asked and isinstance(v, dict)]
    return one == other and all(value[pair[0]] == value[pair[1]] for value in by_region)


def _fluxes(equations: Sequence[Rule], shared: Sequence[str], axes: Axes) -> Iterator[_Flux]:
    """Several uses of `kf.div` in one residual add up, in the units of that with the gradients."""

    def fields(vector: Vector, sloped: bool) -> frozenset[str]:
        reads = [key for key in inputs_of(*vector) if isinstance(key, Read)]
        own = [r for r in reads if (r.order > axes.time_order(r.derivative)) == sloped]
        return frozenset(whole_of(read.field) for read in own)

    for rule in equations:
        expansion = rule.residual.expansion if isinstance(rule.residual, Traced) else None
        for j in range(len(rule.residual.reads)):
            if expansion is None or not (factors := expansion.factors_of_fluxes(j)):
                continue
            main = max(factors, key=lambda each: bool(fields(each, sloped=True)))
            others = [(c / factors[main], each) for each, c in factors.items() if each != main]
            vector = tuple(
                entry + total(c * each[axis] for c, each in others)
                for axis, entry in enumerate(main)
            )
            flux = _Flux(rule, vector, fields(vector, sloped=True), fields(vector, sloped=False))
            if (own := flux.sloped or flux.valued) and own <= set(shared):
                yield flux


def _paired(ones: list[_Flux], others: list[_Flux]) -> list[tuple[_Flux, _Flux]]:
    """Fluxes match if they read the same gradients, and among those in the order of listing."""

    def kind(flux: _Flux) -> tuple[bool, frozenset[str]]:
        return bool(flux.sloped), flux.sloped or flux.valued

    pairs: list[tuple[_Flux, _Flux]] = []
    for each in dict.fromkeys(map(kind, ones)):
        left, right = ([flux for flux in side if kind(flux) == each] for side in (ones, others))
        if len(left) == len(right):
            pairs += zip(left, right, strict=True)
    return pairs


def _jump(name: str, order: int, pair: tuple[str, str], axes: Axes, label: str) -> Linear:
    """The difference between the sides in a field's derivative of this order along the normal."""

    def weight(sign: float, orders: Any, X: np.ndarray, normal: np.ndarray) -> np.ndarray:
        if order < 2:
            return np.full(len(X), sign)
        ways = math.factorial(order) / math.prod(map(math.factorial, orders))
        return sign * ways * np.prod(normal ** np.array(orders[: axes.space]), axis=1)

    along = itertools.combinations_with_replacement(range(axes.space), order)
    derivatives = [NORMAL] if order == 1 else [axes.partial(*each) for each in along]
    terms = {
        Read(in_region(name, region), each): Coefficient(
            label, functools.partial(weight, sign, each), order > 1
        )
        for region, sign in zip(pair, (1.0, -1.0), strict=True)
        for each in derivatives
    }
    return Linear(terms, Coefficient.of(label, lambda X: np.zeros(len(X))))


def _normal_fluxes(fluxes: Sequence[_Flux]) -> Traced:
    equation = fluxes[0].rule.residual
    assert isinstance(equation, Traced) and equation.expansion is not None
    rows = [equation.expansion.calculus.along_normal(flux.vector) for flux in fluxes]
    return Traced(body_of(rows), [], equation.scope, equation.what)


class _FluxJump(Residual):
    """F·n before the interface, less F·n beyond it."""

    def __init__(self, before: Traced, beyond: Traced, *, support: Support) -> None:
        self._sides, self.support = (before, beyond), support
        self.reads = [one + other for one, other in zip(before.reads, beyond.reads, strict=True)]
        self.labels, self.needs_normal = before.labels + beyond.labels, True
        self.parameters = before.parameters | beyond.parameters

    def known(self, X: np.ndarray, normal: np.ndarray) -> np.ndarray:
        places = zip(self._sides, to_either_side(X, normal, self.support), strict=True)
        return np.concatenate([side.known(place, normal) for side, place in places])

    def evaluate(
        self, unknowns: Mapping[Read | str, Any], known: np.ndarray
    ) -> tuple[np.ndarray, Slopes]:
        before, beyond = self._sides
        values, slopes = before.evaluate(unknowns, known[: len(before.labels)])
        others, other_slopes = beyond.evaluate(unknowns, known[len(before.labels) :])
        for row, other in zip(slopes, other_slopes, strict=True):
            row.update({key: row.get(key, 0.0) - slope for key, slope in other.items()})
        return values - others, slopes


@np.errstate(all="ignore")
def _check_signs(jump: _FluxJump, first: Rule, second: Rule, problem: Problem, axes: Axes) -> None:
    """Two equations must mean their fluxes the same way: both k ∇u, or both −k ∇u."""
    points = problem.domain.sample(200, "grid")
    index, _, normal = (each[jump.support.on_walls(points)] for each in points.contacts)
    unknowns: dict[Any, float] = {name: each.initial for name, each in problem.parameters.items()}
    unknowns |= {read: typical(read) for row in jump.reads for read in row}
    for slopes in jump.evaluate(unknowns, jump.known(points.coordinates[index], normal))[1]:
        across: dict[str, dict[str, np.ndarray]] = {}
        for read, slope in slopes.items():
            if isinstance(read, Read) and read.derivative in (NORMAL, *axes.pure(1)):
                if not isinstance(read.derivative, str):
                    slope = slope * normal[:, read.derivative.index(1)]
                sides = across.setdefault(without_region(read.field), {})
                sides[read.field] = sides.get(read.field, 0.0) + slope
        agreement = sum(-math.prod(each.values()) for each in across.values() if len(each) == 2)
        if len(index) and np.all(agreement < 0):
            raise ProblemError(
                f"The fluxes in {first.label} and {second.label} have opposite signs, so neither "
                "can pass into the other. Write both as kf.div(k * u.grad), with any minus sign "
                "outside, or state what holds there with kf.Interface."
            )
