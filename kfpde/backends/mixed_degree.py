"""The scale-free prior with a degree that varies from point to point.

Each row of a factor conditions one measurement on earlier ones. So any choice between the rows of
two factors in one order is a factor too.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from kfpde.backends.interface import Measured
from kfpde.backends.scale_free import PointFactors, ScaleFreeBackend
from kfpde.factor.parents import nearest
from kfpde.kernels.covariance import with_degrees
from kfpde.kernels.functionals import Functionals
from kfpde.kernels.kdtree import KDTree

# A field is evaluated under the degree that most of so many points near by have.
_VOTERS = 16


def raised_fields(fields: Mapping[str, Measured], extra_degrees: int) -> dict[str, Measured]:
    kernels = with_degrees({name: each.covariance for name, each in fields.items()}, extra_degrees)
    return {name: Measured(kernels[name], each.functionals) for name, each in fields.items()}


class MixedDegreeBackend(ScaleFreeBackend):
    """Where a field `is_raised`, it has `extra_degrees` more, and `more_neighbors`.

    The `roughness` of each point is that of its own degree. `factors` are the usual degree's, in
    the order of the `high_factors`.
    """

    def __init__(
        self,
        fields: Mapping[str, Measured],
        neighbors: Mapping[str, int],
        roughness: Mapping[str, np.ndarray],
        is_raised: Mapping[str, np.ndarray],
        extra_degrees: int,
        more_neighbors: Mapping[str, int],
        solver: str = "direct",
        errors: Mapping[str, float] | Callable[[], Mapping[str, float]] | None = None,
        factors: PointFactors | None = None,
        high_factors: PointFactors | None = None,
    ) -> None:
        high = raised_fields(fields, extra_degrees)
        self._high = ScaleFreeBackend(high, more_neighbors, roughness, factors=high_factors)
        super().__init__(fields, neighbors, roughness, solver, errors, factors)
        self.is_raised, self._extra_degrees = dict(is_raised), extra_degrees
        self._trees: dict[str, KDTree] = {}

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "is_raised": self.is_raised,
            "extra_degrees": self._extra_degrees,
            "more_neighbors": self._high.settings()["neighbors"],
        }

    @property
    def description(self) -> str:
        share = np.concatenate(list(self.is_raised.values())).mean()
        raised = f"{self._extra_degrees} more degrees at {share:.0%} of the points"
        return f"{super().description}, {raised}"

    @cached_property
    def factors(self) -> PointFactors:
        return self._factors or PointFactors(
            self.fields, self._neighbors, False, ordered_as=self._high.factors
        )

    def details(self, name: str, z: np.ndarray) -> np.ndarray:
        """By point, the innovations under its own degree, in the units of the value."""
        both = (each.innovations(name, z[self.slices[name]]) for each in self._both)
        usual, high = (each.whitened * each.deviation for each in both)
        return np.where(self.is_raised[name], high, usual)

    @property
    def _both(self) -> tuple[PointFactors, PointFactors]:
        return self.factors, self._high.factors

    def _whitening(self, name: str) -> sp.csr_array:
        parts = []
        for factors, is_high in zip(self._both, [False, True], strict=True):
            is_own = self.is_raised[name][factors.points_of_rows(name)] == is_high
            parts.append(factors.whitening(name, self.roughness[name])[is_own])
        return sp.csr_array(sp.vstack(parts, format="csr"))

    def predict(self, name: str, coefficients: np.ndarray, asked: Functionals) -> np.ndarray:
        is_high = self._is_raised_at(name, asked)
        out = np.empty((len(asked), *coefficients.shape[1:]))
        for predict, rows in (super().predict, ~is_high), (self._high.predict, is_high):
            out[rows] = predict(name, coefficients, asked.take(rows))
        return out

    def interpolation_variance(self, name: str, asked: Functionals) -> np.ndarray:
        is_high, out = self._is_raised_at(name, asked), np.empty(len(asked))
        out[~is_high] = super().interpolation_variance(name, asked.take(~is_high))
        out[is_high] = self._high.interpolation_variance(name, asked.take(is_high))
        return out

    def _is_raised_at(self, name: str, asked: Functionals) -> np.ndarray:
        kernel, known = self.fields[name]
        origin = np.zeros(asked.points.shape[1])
        if name not in self._trees:
            self._trees[name] = KDTree(kernel.embed(known.compacted().points, origin))
        near = nearest(self._trees[name], kernel.embed(asked.points, origin), _VOTERS)[1]
        return (self.is_raised[name][near].mean(axis=1) > 0.5)[asked.owner]
