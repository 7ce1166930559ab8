"""An initial-value problem, as the steps see it: a space, a clock, and rules sorted by role."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from kfpde.errors import ProblemError
from kfpde.geometry import Box, Domain, Points, SpaceTime
from kfpde.geometry.checks import location
from kfpde.problem import Formulation
from kfpde.problem.initial_value import as_evolution
from kfpde.problem.jets import NORMAL, Derivative, Read, derivative_order
from kfpde.problem.rules import Rule
from kfpde.problem.sites import contacts_of

# In its own scales, a box is at most so many times longer than wide.
_LONGEST_SHAPE = 4.0
_INSTANTS_TRIED = 17


def runs_backwards(formulation: Formulation) -> bool:
    return any("final" in rule.parts for rule in formulation.rules)


def as_forwards(formulation: Formulation) -> Formulation:
    """The same rules with "initial" for "final", for the checks that count conditions."""
    if not runs_backwards(formulation):
        return formulation
    rules = (
        dataclasses.replace(r, parts=tuple("initial" if p == "final" else p for p in r.parts))
        for r in formulation.rules
    )
    return dataclasses.replace(formulation, rules=tuple(rules))


def obstacle(formulation: Formulation) -> str | None:
    """Why the problem cannot be stepped, as the end of a sentence."""
    rules, domain = formulation.rules, formulation.domain
    if formulation.has_data or formulation.parameters:
        return "it has observations or parameters, and later data bear on earlier times"
    if runs_backwards(formulation) and any("initial" in rule.parts for rule in rules):
        return 'it has conditions both on "initial" and on "final"'
    if as_evolution(as_forwards(formulation)) is None:
        return "it is no initial-value problem, in which each instant follows from the one before"
    if any(rule.slack for rule in rules):
        return "a condition has slack"
    if any(f.kernel is not None or f.transform is not None for f in formulation.fields.values()):
        return "a field has a kernel or a transform of its own"
    if not isinstance(domain, SpaceTime):
        return None
    space, evolution = domain.space, Evolution(formulation)
    if space.size is not None or len(space.axes) > 3 or getattr(space, "regions", ()):
        return "its space is a point cloud, has regions, or has more than three axes"
    if len(space.axes) == 1 and len(space.sample(50).contacts.index) != 2:
        return "its space is not one interval"
    for rule in evolution.starts:
        if rule.points is not None or any(evolution.space_order(read) for read in rule.reads):
            return f"{rule.label} does not give the first state itself, at every place"
    for rule in evolution.sides:
        if rule.selector is not None and _moves(rule, evolution):
            return f"{rule.label} holds on a part of the boundary that changes in time"
    return None


def _moves(rule: Rule, evolution: Evolution) -> bool:
    assert evolution.space is not None
    points, clocks = evolution.space.sample(400), np.linspace(0, evolution.span, _INSTANTS_TRIED)
    masks = np.array([contacts_of(rule, evolution.at_instant(points, each)) for each in clocks])
    return bool((masks != masks[0]).any())


class Evolution:
    """The clock runs from 0 to `span`, forwards or backwards in the problem's own time.

    The state has a block of values for each field, and then one for each of its time derivatives
    below the highest. An ordinary differential equation has no `space`.
    """

    def __init__(self, formulation: Formulation) -> None:
        self.formulation, self.domain = formulation, formulation.domain
        domain, self.names = self.domain, list(formulation.fields)
        self.space: Domain | None = domain.space if isinstance(domain, SpaceTime) else None
        self.dimension = len(domain.axes) - 1
        self.direction = -1 if runs_backwards(formulation) else 1
        self.origin = float(domain.bounds[int(self.direction < 0), -1])
        self.span = float(np.ptp(domain.bounds[:, -1]))
        self.extents = np.ptp(domain.bounds[:, :-1], axis=0)
        self.periods = self.extents * np.isin(np.arange(self.dimension), formulation.periodic)
        self.scales = np.ones(self.dimension)
        if isinstance(self.space, Box):
            self.scales = np.minimum(_LONGEST_SHAPE * self.extents / self.extents.max(), 1)

        self.equations = [rule for rule in formulation.rules if rule.is_interior]
        self.starts, self.sides = [], []
        for rule in (rule for rule in formulation.rules if not rule.is_interior):
            parts = tuple(part for part in rule.parts if part not in ("initial", "final"))
            if self.space is None or rule.points is not None or parts != rule.parts:
                self.starts.append(rule)
            if self.space is not None and (parts or rule.selector):
                self.sides.append(dataclasses.replace(rule, parts=parts))
        self.time_orders, self.space_orders = (
            dict.fromkeys(self.names, 0),
            dict.fromkeys(self.names, 0),
        )
        for read in (read for rule in self.equations for read in rule.reads):
            name = read.field
            self.time_orders[name] = max(self.time_orders[name], self.split(read)[1])
            self.space_orders[name] = max(self.space_orders[name], self.space_order(read))
        self.blocks = [(name, 0) for name in self.names]
        self.blocks += [(name, k) for name, n in self.time_orders.items() for k in range(1, n)]

    def split(self, read: Read) -> tuple[Derivative, int]:
        """The derivative in space, and the order in time."""
        if isinstance(read.derivative, str):
            return (read.derivative, 0) if self.dimension else ((), 1)
        return read.derivative[:-1], read.derivative[-1]

    def space_order(self, read: Read) -> int:
        return derivative_order(self.split(read)[0])

    def sign(self, read: Read) -> int:
        """From a derivative by the clock to the read. A line's normal at its start points back."""
        is_outward = read.derivative == NORMAL and not self.dimension
        return -1 if is_outward else self.direction ** self.split(read)[1]

    def source(self, read: Read) -> tuple[int, bool]:
        """The block that a read is taken of, and whether of its rate."""
        key = read.field, self.split(read)[1]
        is_rate = key not in self.blocks
        return self.blocks.index((key[0], key[1] - is_rate)), is_rate

    @property
    def rows(self) -> list[tuple[Rule, int]]:
        """Each equation, as a rule and the number of one of its residuals."""
        return [(rule, j) for rule in self.equations for j in range(len(rule.residual.reads))]

    @cached_property
    def governed(self) -> dict[tuple[Rule, int], int]:
        """For each equation, the field whose boundary value takes its place."""
        merit = np.zeros((len(self.names),) * 2)
        for row, (rule, j) in zip(merit, self.rows, strict=True):
            for read in rule.residual.reads[j]:
                column = self.names.index(read.field)
                own = 1 + 100 * self.split(read)[1] + self.space_order(read) ** 2
                row[column] = max(row[column], own)
        fields = linear_sum_assignment(merit, maximize=True)[1]
        return dict(zip(self.rows, fields.tolist(), strict=True))

    @cached_property
    def is_controlled(self) -> np.ndarray:
        """False for a field like a pressure, which only keeps the others to their constraints."""
        rows = [rule.residual.reads[j] for rule, j in self.rows]
        constraints = [row for row in rows if not any(self.split(read)[1] for read in row)]
        read = {each.field for row in constraints for each in row}
        return np.array([bool(self.time_orders[name]) or name in read for name in self.names])

    def shared(self, sizes: np.ndarray) -> np.ndarray:
        """For each field, the largest size among the components of the vector that it is part of."""
        return (self._are_siblings * sizes).max(axis=1)

    @cached_property
    def _are_siblings(self) -> np.ndarray:
        wholes = np.array(self.names)
        return wholes == wholes[:, None]

    def time(self, clock: Any) -> Any:
        return self.origin + self.direction * clock

    def instant(self, clock: float) -> str:
        return f"{self.domain.axes[-1]} = {self.time(clock):.6g}"

    def places(self, X: np.ndarray, clocks: np.ndarray) -> np.ndarray:
        """Each place at each instant, with the instants varying fastest."""
        times = np.tile(self.time(clocks), len(X))
        return np.column_stack([X.repeat(len(clocks), axis=0), times])

    def at_instant(self, points: Points, clock: float) -> Points:
        X = self.places(points.coordinates, np.array([clock]))
        return Points(self.domain.axes, X, points.contacts, points.parts)

    @cached_property
    def stated(self) -> list[int]:
        """The blocks that the initial conditions give."""
        sources = {self.source(read) for rule in self.starts for read in rule.reads}
        return sorted(block for block, is_rate in sources if not is_rate)

    @cached_property
    def typical_reads(self) -> dict[Any, float]:
        """Numbers at which to try the rules: near the first state, and in no special relation."""
        X = np.zeros((1, 0)) if self.space is None else self.space.sample_inside(16)
        state, rng = self.first_state(X).mean(axis=1), np.random.default_rng(0)
        sizes, typical = np.where(state, np.abs(state), 1.0), dict[Any, float]()
        for read in (read for rule in self.formulation.rules for read in rule.reads):
            block, (_, order) = self.names.index(read.field), self.split(read)
            length = self.extents.max(initial=0.0) ** self.space_order(read) * self.span**order
            change = rng.uniform(0.01, 0.02) * sizes[block] / length
            typical[read] = change + state[block] * (not read.order)
        return typical

    @np.errstate(all="ignore")
    def first_state(self, X: np.ndarray) -> np.ndarray:
        """Of shape (blocks, places). A block that no condition gives has its first guess."""
        places, state = self.places(X, np.zeros(1)), np.zeros((len(self.blocks), len(X)))
        for row, prior in zip(state, self.formulation.model.priors.values(), strict=False):
            guess = prior.initial
            row[:] = guess(places, (0,) * places.shape[1]) if callable(guess) else guess
        normal = np.full((len(X), int(not self.dimension)), -1.0)
        known = [rule.residual.known(places, normal) for rule in self.starts]
        for _ in range(50):
            values, slopes = self._starting_rows(state, known)
            if not (is_finite := np.isfinite(values + slopes.sum(axis=2))).all():
                raise ProblemError(
                    f"The first state is not finite at {location(places[np.argwhere(~is_finite)[0, 0]])}. "
                    "Make the initial conditions finite there."
                )
            if (np.abs(values) <= 1e-13 * np.abs(slopes * state.T[:, None]).sum(2).max(0)).all():
                return state
            units = np.abs(slopes).max(axis=2, keepdims=True) + 1e-300
            state -= _least_steps(slopes / units, values[..., None] / units)
        raise ProblemError(
            "The initial conditions cannot be solved for the first state. Give it outright with "
            "kf.Dirichlet, or a guess with kf.Field(initial=...)."
        )

    def _starting_rows(
        self, state: np.ndarray, known: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """By place, the initial conditions' residuals and their slopes by the blocks."""
        residuals, rows = [], []
        for rule, data in zip(self.starts, known, strict=True):
            # The highest derivative follows from the equation, so a condition on it adds nothing.
            if any(self.source(read)[1] for read in rule.reads):
                continue
            reads: dict[Any, Any] = {r: self.sign(r) * state[self.source(r)[0]] for r in rule.reads}
            for value, slopes in zip(*rule.residual.evaluate(reads, data), strict=True):
                residuals.append(value)
                rows.append(row := np.zeros(state.shape))
                for read in (read for read in rule.reads if read in slopes):
                    row[self.source(read)[0]] += self.sign(read) * slopes[read]
        return np.transpose(residuals), np.moveaxis(np.array(rows), 2, 0)


def _least_steps(slopes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By block and place, the shortest step that would cancel the values."""
    if (np.count_nonzero(slopes, axis=1) <= 1).all() and (
        np.count_nonzero(slopes, axis=2) == 1
    ).all():
        return (slopes * values).sum(axis=1).T
    return (np.linalg.pinv(slopes) @ values)[..., 0].T
