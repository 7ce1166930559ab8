"""An initial-value problem, as the steps see it: a space, a clock, and rules sorted by role."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from kfpde.geometry import Box, Domain, Points, SpaceTime
from kfpde.geometry.regions import region_of, regions_of, without_region
from kfpde.problem import Formulation
from kfpde.problem.components import whole_of
from kfpde.problem.initial_value import as_evolution
from kfpde.problem.jets import NORMAL, Derivative, Read, derivative_order
from kfpde.problem.rules import Rule
from kfpde.problem.sites import contacts_of
from kfpde.solution.trajectory import Pieces
from kfpde.stepping.gauges import gauges_of, without_gauges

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


def as_marched(formulation: Formulation) -> Formulation | None:
    """The problem as an evolution from its first instant, if it is one."""
    return as_evolution(as_forwards(without_gauges(formulation)))


def obstacle(formulation: Formulation) -> str | None:
    """Why the problem cannot be stepped, as the end of a sentence."""
    rules, domain = formulation.rules, formulation.domain
    if formulation.has_data or formulation.parameters:
        return "it has observations or parameters, and later data bear on earlier times"
    if runs_backwards(formulation) and any("initial" in rule.parts for rule in rules):
        return 'it has conditions both on "initial" and on "final"'
    if as_marched(formulation) is None:
        return "it is no initial-value problem, in which each instant follows from the one before"
    if any(rule.slack for rule in rules):
        return "a condition has slack"
    if any(f.kernel is not None or f.transform is not None for f in formulation.fields.values()):
        return "a field has a kernel or a transform of its own"
    if any(field.axes is not None for field in formulation.fields.values()):
        return "a field depends on some of the axes alone"
    if not isinstance(domain, SpaceTime):
        return None
    space, evolution = domain.space, Evolution(formulation)
    if space.size is not None or len(space.axes) > 3:
        return "its space is a point cloud, or has more than three axes"
    if formulation.periodic and space.regions:
        return "its space has both regions and a periodic axis"
    for rule in evolution.starts:
        if rule.points is not None or any(evolution.space_order(read) for read in rule.reads):
            return f"{rule.label} does not give the first state itself, at every place"
    for rule in evolution.sides:
        if rule.selector is not None and _moves(rule, evolution):
            return f"{rule.label} holds on a part of the boundary that changes in time"
    return None


def best_pairs(merit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and for each a column of its own, with the most merit in all."""
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    return linear_sum_assignment(merit, maximize=True)


def _moves(rule: Rule, evolution: Evolution) -> bool:
    points, clocks = evolution.sample, np.linspace(0, evolution.span, _INSTANTS_TRIED)
    masks = np.array([contacts_of(rule, evolution.at_instant(points, each)) for each in clocks])
    return bool((masks != masks[0]).any())


class Evolution:
    """The clock runs from 0 to `span`, forwards or backwards in the problem's own time.

    The state has a block of values for each field, and then one for each of its time derivatives
    below the highest. A field of several regions is one block. An ordinary differential equation
    has no `space`.
    """

    def __init__(self, formulation: Formulation) -> None:
        self.formulation, self.domain = formulation, formulation.domain
        domain, self.names = (
            self.domain,
            list(dict.fromkeys(map(without_region, formulation.fields))),
        )
        self.regions: tuple[str | None, ...] = domain.regions or (None,)
        self.lives = np.zeros((len(self.names), len(self.regions)), bool)
        for name in formulation.fields:
            self.lives[self.field(name), self.regions.index(region_of(name))] = True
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
        self.gauges = {self.field(each.read.field): each for each in gauges_of(formulation)}
        self.starts, self.sides = [], []
        for rule in (rule for rule in without_gauges(formulation).rules if not rule.is_interior):
            parts = tuple(part for part in rule.parts if part not in ("initial", "final"))
            if self.space is None or rule.points is not None or parts != rule.parts:
                self.starts.append(rule)
            if self.space is not None and (parts or rule.selector or rule.is_interface):
                self.sides.append(dataclasses.replace(rule, parts=parts))
        self.time_orders, self.space_orders = (
            dict.fromkeys(self.names, 0),
            dict.fromkeys(self.names, 0),
        )
        for read in (read for rule in self.equations for read in rule.reads):
            name = without_region(read.field)
            self.time_orders[name] = max(self.time_orders[name], self.split(read)[1])
            self.space_orders[name] = max(self.space_orders[name], self.space_order(read))
        self.blocks = [(name, 0) for name in self.names]
        self.blocks += [(name, k) for name, n in self.time_orders.items() for k in range(1, n)]

    def field(self, name: str) -> int:
        """The number of a field, in whichever region."""
        return self.names.index(without_region(name))

    def space_of(self, region: str | None) -> Domain:
        assert self.space is not None
        return self.space if region is None else self.space.region(region)

    def inside(self, region: str | None, count: int) -> np.ndarray:
        """Random places."""
        return self.space_of(region).sample_inside(count) if self.dimension else np.zeros((1, 0))

    @cached_property
    def sample(self) -> Points:
        """A few points of the space."""
        return self.space_of(None).sample(400)

    @cached_property
    def pieces(self) -> Pieces:
        if self.space is None or self.dimension > 1:
            return Pieces(np.arange(len(self.regions)), np.zeros((len(self.regions), 0)))
        edges = np.unique(self.sample.coordinates[self.sample.contacts.index])
        ends = np.column_stack([edges[:-1], edges[1:]])
        ends = ends[self.space.contains(ends.mean(axis=1, keepdims=True))]
        if (regions := regions_of(self.space)) is None:
            return Pieces(np.zeros(len(ends), int), ends)
        return Pieces(regions.locate(ends.mean(axis=1, keepdims=True)), ends)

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
        key = without_region(read.field), self.split(read)[1]
        is_rate = key not in self.blocks
        return self.blocks.index((key[0], key[1] - is_rate)), is_rate

    @property
    def rows(self) -> list[tuple[Rule, int]]:
        """Each equation, as a rule and the number of one of its residuals."""
        return [(rule, j) for rule in self.equations for j in range(len(rule.residual.reads))]

    @cached_property
    def governed(self) -> dict[tuple[Rule, int], int]:
        """For each equation, the field whose boundary value takes its place."""
        governed: dict[tuple[Rule, int], int] = {}
        for region in self.regions:
            rows = [(rule, j) for rule, j in self.rows if rule.region == region]
            merit = np.zeros((len(rows), len(self.names)))
            for row, (rule, j) in zip(merit, rows, strict=True):
                for read in rule.residual.reads[j]:
                    column = self.field(read.field)
                    order = self.space_order(read)
                    own = 1 + (order**2 or 100 * self.split(read)[1])
                    row[column] = max(row[column], own)
            fields = best_pairs(merit)[1]
            governed |= zip(rows, fields.tolist(), strict=True)
        return governed

    @cached_property
    def is_controlled(self) -> np.ndarray:
        """False for a field like a pressure, which only keeps the others to their constraints."""
        rows = [rule.residual.reads[j] for rule, j in self.rows]
        constraints = [row for row in rows if not any(self.split(read)[1] for read in row)]
        read = {without_region(each.field) for row in constraints for each in row}
        return np.array([bool(self.time_orders[name]) or name in read for name in self.names])

    @cached_property
    def flows(self) -> dict[int, list[int]]:
        """For each pressure, the fields whose slopes are in its constraint."""
        flows = {field: set[int]() for field in np.flatnonzero(~self.is_controlled).tolist()}
        for (rule, j), field in self.governed.items():
            if field in flows:
                flows[field] |= {self.field(r.field) for r in rule.residual.reads[j] if r.order}
        return {field: sorted(own) for field, own in flows.items()}

    def shared(self, sizes: np.ndarray) -> np.ndarray:
        """For each field, the largest size among the components of its vector, number or flow."""
        return (self._are_siblings * sizes).max(axis=1)

    @cached_property
    def _are_siblings(self) -> np.ndarray:
        wholes = np.array([whole_of(name) for name in self.names])
        are_siblings = wholes == wholes[:, None]
        for flow in self.flows.values():
            are_siblings[np.ix_(flow, flow)] = True
        return are_siblings

    def time(self, clock: Any) -> Any:
        return self.origin + self.direction * clock

    def instant(self, clock: float) -> str:
        return f"{self.domain.axes[-1]} = {self.time(clock):.6g}"

    def places(self, X: np.ndarray, clocks: np.ndarray) -> np.ndarray:
        """Each place at each instant, with the instants varying fastest."""
        places = np.empty((len(X), len(clocks), X.shape[1] + 1))
        places[..., :-1], places[..., -1] = X[:, None], self.time(clocks)
        return places.reshape(-1, X.shape[1] + 1)

    def at_instant(self, points: Points, clock: float) -> Points:
        X = self.places(points.coordinates, np.array([clock]))
        return Points(self.domain.axes, X, points.contacts, points.parts)

    @cached_property
    def stated(self) -> list[int]:
        """The blocks that the initial conditions give."""
        sources = {self.source(read) for rule in self.starts for read in rule.reads}
        return sorted(block for block, is_rate in sources if not is_rate)
