"""What all parts of one solve share."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from kfpde.discretize.balances import Balancing
from kfpde.geometry import Domain, Points
from kfpde.geometry.territory import Share
from kfpde.kernels.covariance import Covariance, metric_of
from kfpde.kernels.distortion import warped
from kfpde.kernels.ranks import ALONE, Ranks
from kfpde.nonlinear.cache import Store
from kfpde.nonlinear.settings import Settings
from kfpde.problem import Formulation
from kfpde.problem.forward import fits_only_parameters
from kfpde.runtime.capacity import SizePerPoint
from kfpde.runtime.progress import Progress
from kfpde.solution.fields import Shape

Kernels = Mapping[str, Covariance]
# The points that tell how the domain is shared among its regions.
_LOAD_PROBES = 200


def count_of(request: int | Points) -> int:
    if isinstance(request, Share):
        return request.total
    return request if isinstance(request, int) else len(request)


@dataclass(frozen=True, eq=False)
class SolveContext:
    """`notes` are sentences for the report, by topic, so that each topic stands once.

    `growth` is the rate at which an evolution multiplies disturbances, in e-folds per unit of
    time, if that is fast enough to need time slabs, and otherwise zero. `balancing` is for solves
    under Matérn kernels.

    The `ranks` divide the large levels of conjugate gradients, and each solves all others whole.
    """

    formulation: Formulation
    settings: Settings
    monitor: Progress
    store: Store | None = None
    notes: dict[str, str] = field(default_factory=dict)
    growth: float = 0.0
    ranks: Ranks = ALONE
    balancing: Balancing = field(default_factory=Balancing)
    is_aside: bool = False

    @property
    def domain(self) -> Domain:
        return self.formulation.domain

    @property
    def extents(self) -> np.ndarray:
        return self.domain.bounds[1] - self.domain.bounds[0]

    @property
    def shapes(self) -> dict[str, Shape]:
        formulation = self.formulation
        return {n: Shape(formulation.mean(n), formulation.transform(n)) for n in formulation.fields}

    @cached_property
    def load(self) -> SizePerPoint:
        """What one interior point brings."""
        count = _LOAD_PROBES if self.domain.regions else 1
        probe = self.formulation.probe(self.domain.sample_inside(count))
        counts = {name: len(each) / count for name, each in probe.measurements.items()}
        return SizePerPoint(counts, max(len(probe.owner) / count, 1), len(self.domain.axes))

    @cached_property
    def is_forward(self) -> bool:
        """Whether the conditions alone fix the fields, for any values of the parameters."""
        formulation = self.formulation
        if formulation.has_data or formulation.parameters:
            return fits_only_parameters(formulation)
        return True

    def but(self, **changes: Any) -> SolveContext:
        return dataclasses.replace(self, **changes)

    def with_settings(self, **settings: Any) -> SolveContext:
        return self.but(settings=dataclasses.replace(self.settings, **settings))

    def aside(self, **settings: Any) -> SolveContext:
        """For a solve that only serves the real one: its notes are dropped."""
        return self.with_settings(**settings).but(notes={}, is_aside=True)

    def scales(self, kernels: Kernels) -> np.ndarray:
        """The lengths in which points are evenly spaced."""
        return np.array(metric_of(list(kernels.values())).scales)

    def sample(self, count: int, kernels: Kernels) -> Points:
        """Evenly spaced, as the kernels see it. All of them have the same warps."""
        points = self.domain.sample_scaled(count, self.scales(kernels), self.settings.seed)
        if not (warps := next(iter(kernels.values())).warps):
            return points
        X = warped(points.coordinates, warps, back=True)
        return Points(points.axes, X, points.contacts, points.parts)
