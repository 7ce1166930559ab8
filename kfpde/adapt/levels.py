"""The levels of a solve: the problem solved on ever more points, compared at the same probes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kfpde.adapt.imbalance import measured_balances
from kfpde.adapt.posterior_size import rms_deviations
from kfpde.adapt.roughness import Roughness
from kfpde.adapt.unseen import Unseen, data_probes, unseen_data
from kfpde.geometry import Points
from kfpde.geometry.regions import region_of, without_region
from kfpde.kernels.covariance import ScaleFreeCovariance, extra_degrees, with_degrees
from kfpde.kernels.distortion import warped
from kfpde.learning.principal_part import is_boundary_value_problem, kinship
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.nonlinear.residual_indicator import residuals_at
from kfpde.nonlinear.slab_solutions import SlabSolutions
from kfpde.solution.joined import joined
from kfpde.solution.record import Balance

# Of a field's size, so that a constant is not judged against its own rounding.
_LEAST_VARIATION = 1e-5


class Probes(NamedTuple):
    """Random points, and for each field the square roots of their weights in a mean over it.

    A field has one row, however many regions it lives in: `rows` gives that of each region's own.
    `data` are many more, inside and on the boundary, for the problem's own data.
    """

    X: np.ndarray
    roots: np.ndarray
    rows: Mapping[str, int]
    kinship: np.ndarray
    data: Points | None

    @property
    def is_kin(self) -> np.ndarray:
        """For each pair of the regions' own fields."""
        rows = list(self.rows.values())
        return self.kinship[np.ix_(rows, rows)] > 0

    def variations(self, values: np.ndarray) -> np.ndarray:
        """What each field's error is measured against. No offset adds to it."""
        means = np.mean(values * self.roots, axis=1, keepdims=True)
        own = np.sqrt(np.mean((values - means * self.roots) ** 2, axis=1))
        own = np.maximum(own, _LEAST_VARIATION * np.abs(means[:, 0]))
        return np.maximum(own, (self.kinship * own).max(axis=1)) + 1e-300

    def values(self, context: SolveContext, course: SlabSolutions) -> np.ndarray:
        """A weighted row for each field."""
        fields, value = joined(course.fields(context)), (0,) * self.X.shape[1]
        values = [fields.values(name, value, self.X) for name in fields.shapes]
        return np.where(self.roots > 0, self.roots * values, 0)

    def worst_field(self, shares: np.ndarray) -> str:
        return next(without_region(n) for n, row in self.rows.items() if row == shares.argmax())

    def by_field(self, values: np.ndarray) -> dict[str, float]:
        return {name: float(values[row]) for name, row in self.rows.items()}


def probes_for(context: SolveContext, kernels: Kernels, count: int) -> Probes:
    """They crowd into thin layers as the points do, and count for less there."""
    warps = next(iter(kernels.values())).warps
    X = warped(context.domain.sample_inside(count, context.settings.seed + 1), warps, back=True)
    weights = math.prod((1 / w(X[:, w.axis], 1) for w in warps), start=np.ones(count))
    names = list(dict.fromkeys(map(without_region, kernels)))
    rows = {name: names.index(without_region(name)) for name in kernels}
    lives = np.zeros((len(names), count), bool)
    for name, row in rows.items():
        region = region_of(name)
        lives[row] |= region is None or context.domain.region(region).contains(X)
    shares = np.maximum(np.mean(lives * weights, axis=1, keepdims=True), 1e-300)
    kin, index = np.zeros((len(names), len(names))), list(rows.values())
    np.maximum.at(kin, np.ix_(index, index), kinship(context, kernels))
    np.fill_diagonal(kin, 1.0)
    return Probes(X, np.sqrt(lives * weights / shares), rows, kin, data_probes(context))


class Plan(NamedTuple):
    """What one level is solved with. `guess` is a converged solve on any other points."""

    context: SolveContext
    points: int | Points
    kernels: Kernels
    probes: Probes
    guess: DiscreteSolution | None = None
    roughness: Mapping[str, Roughness] | None = None
    is_graded: bool = False

    @property
    def degree(self) -> int:
        """The highest of the scale-free kernels' free polynomials."""
        return max(k.degree for k in self.kernels.values() if isinstance(k, ScaleFreeCovariance))

    @property
    def extra_degrees(self) -> int:
        return max(map(extra_degrees, self.kernels.values()))

    def with_degrees(self, extra_degrees: int) -> Plan:
        return self._replace(kernels=with_degrees(self.kernels, extra_degrees))


class Mixture(NamedTuple):
    """What a level of mixed degree found out besides.

    `is_singular` marks the points that no degree resolves, and `in_cones` sums the indicator round
    them. It `is_held` if a value is prescribed at each that matters: what leaks from any other
    spreads over the whole domain. `doubt` is the relative error that the level shows by itself.
    """

    is_singular: np.ndarray
    doubt: float
    in_cones: float
    is_held: bool


class Structure(NamedTuple):
    """What a scale-free level found out for the next.

    `balanced` and `collocated` are its values at the probes, with the balance rows and without,
    `gap` is their relative distance, and `change` that from the coarser level. `indicator` is each
    point's share of the error, and `flops` and `bytes` are the cost of one factorisation.
    `innovation` is the relative RMS of the finest ones, which a high degree's error follows.
    """

    roughness: Mapping[str, Roughness]
    spacing: np.ndarray
    indicator: np.ndarray
    balanced: np.ndarray
    collocated: np.ndarray
    gap: float
    change: float
    needs_balances: bool
    flops: float
    bytes: float
    balances: tuple[Balance, ...]
    innovation: float
    mixture: Mixture | None = None


@dataclass(frozen=True, eq=False)
class Level:
    plan: Plan
    course: SlabSolutions
    structure: Structure | None = None

    @property
    def size(self) -> int:
        return self.course.size

    @property
    def keeps_balances(self) -> bool:
        """Or has shown that it need not."""
        return self.structure is not None or bool(self.plan.context.balancing.laws)

    @property
    def mixture(self) -> Mixture | None:
        return self.structure and self.structure.mixture

    @property
    def is_even(self) -> bool:
        """Unless the solver has graded the points."""
        return not self.plan.is_graded

    @cached_property
    def values(self) -> np.ndarray:
        if (found := self.structure) is not None:
            return found.balanced if found.needs_balances else found.collocated
        return self.plan.probes.values(self.plan.context, self.course)

    @cached_property
    def detail(self) -> float:
        """The RMS of a scale-free level's finest details, relative to the fields' variation."""
        found = self.structure
        assert found is not None
        squares = found.indicator**2 / found.spacing ** (self.plan.probes.X.shape[1] - 1)
        return math.sqrt(squares.mean()) + 1e-300

    @cached_property
    def deviations(self) -> np.ndarray:
        """Each field's RMS under the posterior."""
        plan = self.plan
        # The kernels of a coarse guess suit coarse points better.
        kernels = plan.kernels if plan.guess is None else plan.guess.kernels
        return rms_deviations(plan.context, self.course, kernels, plan.probes.X, plan.probes.roots)

    @cached_property
    def residuals(self) -> np.ndarray:
        """Those between the points, relative to their terms."""
        context, stage = self.plan.context, self.course.stages[0]
        left = residuals_at(context, stage, stage.probes(context, 400))
        return np.abs(left.values / left.terms)

    @cached_property
    def balances(self) -> tuple[Balance, ...]:
        if self.structure is not None and self.structure.balances:
            return self.structure.balances
        if self.course.failure or not is_boundary_value_problem(self.plan.context):
            return ()
        return measured_balances(self.plan.context, self.course.stages[0])

    @property
    def imbalance(self) -> float:
        return max((max(each.whole, each.patches) for each in self.balances), default=0.0)

    @cached_property
    def unseen(self) -> Unseen:
        probes, found = self.plan.probes, self.course.stages[-1].parameters
        stage, is_divided = self.course.stages[0], self.course.stages[0].ranks.size > 1
        # Probes that are no closer than the points would see little more.
        if probes.data is None or (self.size > len(probes.data) and (self.is_even or is_divided)):
            return Unseen(0.0, probes.X[:0])
        means = probes.by_field(np.mean(self.values * probes.roots, axis=1))
        sizes = probes.by_field(probes.variations(self.values))
        parameters = dict(zip(found.names, found.in_own_units(found.estimates), strict=True))
        points = stage.all_points() if is_divided else self.course.points()
        where = self.plan.context, self.plan.kernels, points, probes.data
        return unseen_data(*where, means, sizes, parameters)

    @property
    def guess(self) -> DiscreteSolution | None:
        """For the next level: this solve if it is whole, and otherwise the one it started from."""
        is_whole = not (self.course.failure or self.course.handovers)
        return self.course.stages[0] if is_whole else self.plan.guess

    def values_like(self, other: Level) -> np.ndarray:
        """Of the same kind as the other level's: with balance rows, or without."""
        if self.structure is None or other.mixture:
            return self.values
        is_balanced = other.structure is not None and other.structure.needs_balances
        return self.structure.balanced if is_balanced else self.structure.collocated
