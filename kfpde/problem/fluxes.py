"""An equation as a balance law, div F + s = 0: as `kf.div` states it, or from its residual alone.

Where the residual is linear in a field's highest derivatives, a ∂ᵢ∂ⱼu gives a ∂ⱼu / 2 to Fᵢ and
a ∂ᵢu / 2 to Fⱼ, and a ∂ᵢp gives a p to Fᵢ. All else is s, the slope of a included.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kfpde.kernels.functionals import MultiIndex
from kfpde.problem.divergences import DivergenceForm, divergence_forms
from kfpde.problem.formulation import Formulation
from kfpde.problem.jets import LAPLACIAN, Axes, Read
from kfpde.problem.rules import Rule

# A coefficient's slope is a central difference over this share of the local spacing.
_STEP = 1e-4
# A coefficient that changes by this share of itself over such a step jumps.
_JUMP = 0.02
# The points at which an equation shows what its coefficients vary with.
_TRIED = 16


class Linearized(NamedTuple):
    """A quantity at the points, and its derivative by each read that it depends on."""

    value: np.ndarray
    slopes: dict[Read, Any]


class Term(NamedTuple):
    """The coefficient of `read`, times `share`, times `carried`, is a part of F along `axis`."""

    read: Read
    axis: int
    carried: Read
    share: float


class State(NamedTuple):
    """The fields at some points, `spacing` apart along each axis."""

    X: np.ndarray
    spacing: np.ndarray
    read: Callable[[Read], np.ndarray]
    known: np.ndarray
    parameters: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class StatedLaw:
    """Residual `number` of an interior rule, whose flux the user has put in `kf.div`."""

    rule: Rule
    number: int
    form: DivergenceForm

    def known(self, X: np.ndarray) -> np.ndarray:
        return np.vstack([each.known(X, np.zeros((len(X), 0))) for each in self.form])

    def parts(self, state: State) -> list[Linearized]:
        """F along each axis, and then s."""
        parts: list[Linearized] = []
        knowns = np.split(state.known, [len(self.form.flux.labels)])
        for each, known in zip(self.form, knowns, strict=True):
            reads: dict[Any, Any] = {read: state.read(read) for row in each.reads for read in row}
            values, slopes = each.evaluate(reads | dict(state.parameters), known)
            for value, own, row in zip(values, slopes, each.reads, strict=True):
                parts.append(Linearized(value, {read: own[read] for read in row}))
        return parts


@dataclass(frozen=True, eq=False)
class ReadLaw:
    """Residual `number` of an interior rule. F's coefficients vary with `causes`, and the place."""

    rule: Rule
    number: int
    terms: tuple[Term, ...]
    causes: tuple[Read, ...]

    def known(self, X: np.ndarray) -> np.ndarray:
        return self.rule.residual.known(X, np.zeros((len(X), 0)))

    @np.errstate(all="ignore")
    def parts(self, state: State) -> list[Linearized]:
        """F along each axis, and then s."""
        highest, axes = {term.read for term in self.terms}, range(state.X.shape[1])
        reads = self.rule.residual.reads[self.number]
        lower = {read: state.read(read) for read in reads if read not in highest}
        source, coefficients = self._evaluate(lower, state.known, state)
        if not self.causes and not any(np.ptp(coefficients[read]) for read in highest):
            return [*(self._carried(axis, state, coefficients) for axis in axes), source]
        fluxes = [self._flux(axis, state, lower, state.known) for axis in axes]
        drifts = [(-1.0, self._drift(axis, state, lower, fluxes[axis])) for axis in axes]
        return [*(flux for flux, _ in fluxes), _sum([(1.0, source), *drifts])]

    @np.errstate(all="ignore")
    def coefficients(self, state: State) -> dict[Any, np.ndarray]:
        """Of the highest derivatives."""
        return self._evaluate({r: state.read(r) for r in self.causes}, state.known, state)[1]

    def _evaluate(
        self, reads: Mapping[Read, Any], known: np.ndarray, state: State
    ) -> tuple[Linearized, dict[Any, np.ndarray]]:
        """The residual as a function of these reads with the others zero, and all its slopes."""
        zeros: dict[Any, Any] = dict.fromkeys(self.rule.reads, np.zeros(known.shape[1]))
        zeros.update(reads)
        zeros.update(state.parameters)
        values, slopes = self.rule.residual.evaluate(zeros, known)
        own = slopes[self.number]
        return Linearized(values[self.number], {read: own[read] for read in reads}), own

    def _carried(self, axis: int, state: State, coefficients: Mapping[Any, Any]) -> Linearized:
        """F, with its coefficients held fixed."""
        terms = [term for term in self.terms if term.axis == axis]
        zero = 1.0, Linearized(np.zeros(len(state.X)), {})
        return _sum([zero, *((t.share * coefficients[t.read], _read(t, state)) for t in terms)])

    def _flux(
        self, axis: int, state: State, lower: Mapping[Read, Any], known: np.ndarray
    ) -> tuple[Linearized, dict[Read, np.ndarray]]:
        """F, and the part of its derivative that comes through its coefficients."""
        bare, coefficients = self._evaluate(lower, known, state)
        flux, length = self._carried(axis, state, coefficients), state.spacing[:, axis]
        if not self.causes:
            return flux, {}
        # The residual gains F / length if each highest read is what it carries, over length.
        carried: dict[Read, Any] = defaultdict(float)
        for term in (term for term in self.terms if term.axis == axis):
            carried[term.read] += term.share * state.read(term.carried) / length
        full = self._evaluate({**lower, **carried}, known, state)[0]
        slopes = {read: length * (full.slopes[read] - bare.slopes[read]) for read in self.causes}
        return _sum([(1.0, flux), (1.0, Linearized(0 * length, slopes))]), slopes

    def _drift(
        self,
        axis: int,
        state: State,
        lower: Mapping[Read, Any],
        here: tuple[Linearized, dict[Read, np.ndarray]],
    ) -> Linearized:
        """The slope of F along an axis that comes from its coefficients."""
        sides, steps, x = [], [], state.X[:, axis]
        for sign in -1.0, 1.0:
            X = state.X.copy()
            X[:, axis] = np.clip(x + sign * _STEP * state.spacing[:, axis], x.min(), x.max())
            steps.append(step := X[:, axis] - x)
            moved = {r: lower[r] + step * state.read(_along(r, axis)) for r in self.causes}
            sides.append(self._flux(axis, state, {**lower, **moved}, self.known(X))[0])
        factor = 1 / (steps[1] - steps[0])
        # A coefficient that jumps at a point has no slope there: F goes through unchanged.
        for read, slope in here[0].slopes.items():
            change = np.abs(sides[1].slopes[read] - sides[0].slopes[read])
            factor = np.where(
                (read not in self.causes) & (change > _JUMP * np.abs(slope)), 0, factor
            )
        by_slopes = {_along(read, axis): slope for read, slope in here[1].items()}
        return _sum([(factor, sides[1]), (-factor, sides[0]), (1.0, Linearized(0 * x, by_slopes))])


BalanceLaw = StatedLaw | ReadLaw


def _along(read: Read, axis: int) -> Read:
    assert not isinstance(read.derivative, str)
    return Read(read.field, _shifted(read.derivative, axis, 1))


def _shifted(orders: MultiIndex, axis: int, by: int) -> MultiIndex:
    return tuple(order + by * (k == axis) for k, order in enumerate(orders))


def _read(term: Term, state: State) -> Linearized:
    return Linearized(state.read(term.carried), {term.carried: 1.0})


def _sum(terms: Any) -> Linearized:
    """Of pairs of a factor and a quantity."""
    value: Any = 0.0
    slopes: dict[Read, Any] = defaultdict(float)
    for factor, each in terms:
        value = value + factor * each.value
        for read, slope in each.slopes.items():
            slopes[read] = slopes[read] + factor * slope
    return Linearized(value, dict(slopes))


def balance_laws(formulation: Formulation) -> list[BalanceLaw]:
    """Those of the interior equations that have a flux form."""
    laws, axes = list[BalanceLaw](), formulation.model.axes
    # A first guess of zero would hide what a parameter multiplies.
    guesses = {name: each.initial or 1.0 for name, each in formulation.parameters.items()}
    for rule in formulation.rules:
        if rule.is_interior and not rule.slack:
            stated, domain = divergence_forms(rule.residual), formulation.domain_of(rule.region)
            is_stated = len(stated) == len(rule.residual.reads)
            depends = [] if is_stated else _dependences(rule, domain.sample_inside(_TRIED), guesses)
            for number, reads in enumerate(rule.residual.reads):
                if number in stated:
                    laws.append(StatedLaw(rule, number, stated[number]))
                elif highest := _in_flux(reads, depends[number]):
                    terms = tuple(term for read in highest for term in _terms(read, axes))
                    causes = set().union(*(depends[number][read] for read in highest))
                    laws.append(ReadLaw(rule, number, terms, tuple(sorted(causes))))
    return laws


def _in_flux(reads: Sequence[Read], depends: Mapping[Read, set[Read]]) -> list[Read]:
    """Each field's highest derivatives, if the residual is linear in them."""
    orders = {r.field: max(x.order for x in reads if x.field == r.field) for r in reads}
    top = max(orders.values())
    highest = [read for read in reads if read.order == orders[read.field] > 0]

    def is_linear(read: Read) -> bool:
        return all(other.order < read.order for other in depends[read])

    if top > 2 or not all(is_linear(read) for read in highest if read.order == top):
        return []
    return [read for read in highest if is_linear(read)]


@np.errstate(all="ignore")
def _dependences(
    rule: Rule, X: np.ndarray, parameters: Mapping[str, float]
) -> list[dict[Read, set[Read]]]:
    """By residual: the reads that each read's coefficient varies with."""
    rng, reads = np.random.default_rng(0), rule.reads
    # For each read a trial state, and then copies of it that differ in one read each.
    sizes = rng.choice([1.0, 1.0, -1.0, 1e-2, 3e2], (len(reads), 1, len(X)))
    table = (sizes * rng.uniform(0.2, 0.9, sizes.shape)).repeat(len(reads) + 1, axis=1)
    table[np.arange(len(reads)), np.arange(len(reads)) + 1] *= 0.7
    known = np.tile(rule.residual.known(X, np.zeros((len(X), 0))), len(reads) + 1)
    trials: dict[Any, np.ndarray] = dict(zip(reads, table.reshape(len(reads), -1), strict=True))

    def causes(slope: np.ndarray) -> set[Read]:
        first, *others = slope.reshape(len(reads) + 1, -1)
        differs = (np.abs(others - first) > 1e-13 * np.abs(first)).any(axis=1)
        return {reads[k] for k in np.flatnonzero(differs | ~np.isfinite(first).any())}

    by_residual: list[dict[Any, np.ndarray]] = rule.residual.evaluate(
        trials | dict(parameters), known
    )[1]
    return [{read: causes(slope) for read, slope in own.items()} for own in by_residual]


def _terms(read: Read, axes: Axes) -> list[Term]:
    if read.derivative == LAPLACIAN:
        return [Term(read, k, Read(read.field, each), 1.0) for k, each in enumerate(axes.pure(1))]
    assert not isinstance(read.derivative, str)
    return [
        Term(read, axis, Read(read.field, _shifted(read.derivative, axis, -1)), order / read.order)
        for axis, order in enumerate(read.derivative)
        if order
    ]
