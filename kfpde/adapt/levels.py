"""The levels of a solve: the problem solved on ever more points, compared at the same probes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kfpde.adapt.roughness import Roughness
from kfpde.geometry import Points
from kfpde.kernels.distortion import warped
from kfpde.learning.principal_part import kinship
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.nonlinear.residual_indicator import residuals_at
from kfpde.nonlinear.slab_solutions import SlabSolutions

# Of a field's size, so that a constant is not judged against its own rounding.
_LEAST_VARIATION = 1e-5


class Probes(NamedTuple):
    """Random points, the square roots of their weights in a mean, and the fields' `kinship`."""

    X: np.ndarray
    roots: np.ndarray
    kinship: np.ndarray

    def variations(self, values: np.ndarray) -> np.ndarray:
        """What each field's error is measured against. No offset adds to it."""
        means = np.mean(values * self.roots, axis=1, keepdims=True)
        own = np.sqrt(np.mean((values - means * self.roots) ** 2, axis=1))
        own = np.maximum(own, _LEAST_VARIATION * np.abs(means[:, 0]))
        return np.maximum(own, (self.kinship * own).max(axis=1)) + 1e-300

    def values(self, context: SolveContext, course: SlabSolutions) -> np.ndarray:
        """A weighted row for each field."""
        fields, value = course.fields(context), (0,) * self.X.shape[1]
        return self.roots * [fields.values(name, value, self.X) for name in fields.shapes]


def probes_for(context: SolveContext, kernels: Kernels, count: int) -> Probes:
    """They crowd into thin layers as the points do, and count for less there."""
    warps = next(iter(kernels.values())).warps
    X = warped(context.domain.sample_inside(count, context.settings.seed + 1), warps, back=True)
    weights = math.prod((1 / w(X[:, w.axis], 1) for w in warps), start=np.ones(count))
    return Probes(X, np.sqrt(weights / weights.mean()), kinship(context, kernels))


class Plan(NamedTuple):
    """What one level is solved with. `guess` is a converged solve on any other points."""

    context: SolveContext
    points: int | Points
    kernels: Kernels
    probes: Probes
    guess: DiscreteSolution | None = None
    roughness: Mapping[str, Roughness] | None = None


class Structure(NamedTuple):
    """What a scale-free level found out for the next.

    `balanced` and `collocated` are its values at the probes, with the balance rows and without,
    and `gap` is their relative distance. `indicator` is each point's share of the error, and
    `flops` and `bytes` are the cost of one factorisation.
    """

    roughness: Mapping[str, Roughness]
    spacing: np.ndarray
    indicator: np.ndarray
    balanced: np.ndarray
    collocated: np.ndarray
    gap: float
    needs_balances: bool
    flops: float
    bytes: float


@dataclass(frozen=True, eq=False)
class Level:
    plan: Plan
    course: SlabSolutions
    structure: Structure | None = None

    @cached_property
    def size(self) -> int:
        return len(self.course.points())

    @cached_property
    def values(self) -> np.ndarray:
        if (found := self.structure) is not None:
            return found.balanced if found.needs_balances else found.collocated
        return self.plan.probes.values(self.plan.context, self.course)

    @cached_property
    def residuals(self) -> np.ndarray:
        """Those between the points, relative to their terms."""
        context, stage = self.plan.context, self.course.stages[0]
        left = residuals_at(context, stage, stage.probes(context, 400))
        return np.abs(left.values / left.terms)

    @property
    def guess(self) -> DiscreteSolution | None:
        """For the next level: this solve if it is whole, and otherwise the one it started from."""
        is_whole = not (self.course.failure or self.course.handovers)
        return self.course.stages[0] if is_whole else self.plan.guess

    def values_like(self, other: Level) -> np.ndarray:
        """Of the same kind as the other level's: with balance rows, or without."""
        if self.structure is None:
            return self.values
        is_balanced = other.structure is not None and other.structure.needs_balances
        return self.structure.balanced if is_balanced else self.structure.collocated
