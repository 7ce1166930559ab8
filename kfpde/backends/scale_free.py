"""The back end for scale-free priors, whose deviations vary from point to point."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.backends.direct import DirectSystem, Whitener
from kfpde.backends.interface import (
    DATA,
    Measured,
    Monitor,
    Rows,
    Unmonitored,
    same_matrix,
    scaled_matrix,
)
from kfpde.backends.iterative import IterativeSystem
from kfpde.backends.sparse import SampledPosterior, SparseBackend
from kfpde.factor.exact import exact_root
from kfpde.factor.parents import nearest
from kfpde.factor.pointwise import Hierarchy, Root, hierarchy, point_by_point, pointwise_root
from kfpde.geometry.spacing import local_spacing
from kfpde.kernels.covariance import ScaleFreeCovariance, extra_degrees, metric_of
from kfpde.kernels.functionals import Functionals, order_of
from kfpde.kernels.kdtree import KDTree

_DRAWS_FOR_SIZE = 16
# The points that share a block under a high degree. Larger blocks begin to lose accuracy.
_BLOCK_SIZE = 8


class Innovations(NamedTuple):
    """By its own points, what a field has beyond its prediction from coarser ones. NaN if flat.

    `whitened` is the RMS over the point's functionals, in units of the prior without roughness,
    and `deviation` is that prior's conditional deviation of the value.
    """

    whitened: np.ndarray
    deviation: np.ndarray


class Cloud(NamedTuple):
    """The points that some fields live on: their `index` among all, and their own hierarchy."""

    index: np.ndarray  # type: ignore[assignment]
    embedded: np.ndarray
    spacing: np.ndarray
    hierarchy: Hierarchy

    @property
    def lengths(self) -> np.ndarray:
        return self.hierarchy.lengths

    @property
    def where(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.embedded, self.lengths, self.spacing


class PointFactors:
    """What depends on the points and the measurements alone, and so serves any roughness.

    If `is_exact`, each point is conditioned on all earlier ones, whatever the `neighbors`.
    The first points have a flat prior: a `flat_share` of the usual number. The order may be that
    of other factors, `ordered_as`.
    """

    def __init__(
        self,
        fields: Mapping[str, Measured],
        neighbors: Mapping[str, int],
        is_exact: bool,
        flat_share: float = 1.0,
        ordered_as: PointFactors | None = None,
    ) -> None:
        self._supports = {name: field.functionals.support() for name, field in fields.items()}
        self._fields = {n: Measured(k, each.compacted()) for n, (k, each) in fields.items()}
        self._neighbors = max(neighbors.values())
        self._is_exact, self._flat_share, self._ordered_as = is_exact, flat_share, ordered_as
        points = next(iter(fields.values())).functionals.points
        self.metric = metric_of([field.covariance for field in fields.values()])
        self.embedded = self.metric.embed(points, np.zeros(points.shape[1]))
        self.spacing = local_spacing(points / np.array(self.metric.scales))

    @cached_property
    def clouds(self) -> dict[str, Cloud]:
        """Fields that live in the same region share one."""
        shared: dict[bytes, Cloud] = {}
        is_high = any(extra_degrees(field.covariance) for field in self._fields.values())
        for name, support in self._supports.items():
            if (key := support.tobytes()) in shared:
                continue
            own = self.embedded[support], self.spacing[support]
            if self._ordered_as is None:
                ordered = hierarchy(*own, self._neighbors, _BLOCK_SIZE if is_high else 1)
            else:
                given = self._ordered_as.clouds[name].hierarchy
                ordered = point_by_point(own[0], given, self._neighbors)
            shared[key] = Cloud(np.flatnonzero(support), *own, ordered)
        return {name: shared[support.tobytes()] for name, support in self._supports.items()}

    @cached_property
    def roots(self) -> dict[str, Root]:
        roots: dict[str, Root] = {}
        for name, (covariance, functionals) in self._fields.items():
            pattern = self.clouds[name].hierarchy.pattern
            # Only the later points tie the flat ones down, so those must be the many.
            flat = min(self._neighbors, len(pattern.order) // 3, 20 + len(pattern.order) // 8)
            flat = round(self._flat_share * flat)
            beside = (other for other in roots if self.clouds[other] is self.clouds[name])
            twin = next((n for n in beside if _same(self._fields[n], self._fields[name])), None)
            assert isinstance(covariance, ScaleFreeCovariance)
            if twin is not None:
                roots[name] = roots[twin]
            elif self._is_exact:
                roots[name] = exact_root(covariance, functionals, pattern.order, flat)
            else:
                roots[name] = pointwise_root(covariance, functionals, pattern, flat)
        return roots

    def points_of_rows(self, name: str) -> np.ndarray:
        return self._fields[name].functionals.owner[self.roots[name].functional]

    def innovations(self, name: str, values: np.ndarray) -> Innovations:
        squares, count = (self.roots[name].matrix @ values) ** 2, len(self.clouds[name].index)
        whitened = np.sqrt(mean_by_point(squares, self.points_of_rows(name), count))
        return Innovations(whitened, self.deviations(name))

    def deviations(self, name: str) -> np.ndarray:
        """By point, the conditional deviation of its value. NaN if flat."""
        (matrix, functional), measured = self.roots[name], self._fields[name].functionals
        rows = np.flatnonzero(measured.of_constant()[functional])
        own = np.abs(matrix[rows, functional[rows]]) if len(rows) else np.zeros(0)
        deviations = np.full(len(measured.points), np.nan)
        deviations[self.points_of_rows(name)[rows]] = 1 / np.where(own > 0, own, np.nan)
        return deviations

    def mean_deviations(self, name: str) -> np.ndarray:
        """By point, the geometric mean of its functionals' conditional deviations. NaN if flat."""
        (matrix, functional), count = self.roots[name], len(self.clouds[name].index)
        own = np.abs(matrix[np.arange(len(functional)), functional])
        return np.exp(-mean_by_point(np.log(own + 1e-300), self.points_of_rows(name), count))

    def whitening(self, name: str, roughness: np.ndarray | None) -> sp.csr_array:
        """The field's Uᵀ, with each point's conditional deviations times its roughness."""
        matrix = self.roots[name].matrix
        if roughness is None:
            return matrix
        own = roughness[self.points_of_rows(name)]
        return scaled_matrix(matrix, 1 / own, np.ones(matrix.shape[1]))


def mean_by_point(values: np.ndarray, point: np.ndarray, count: int) -> np.ndarray:
    """NaN at a point that has none."""
    with np.errstate(invalid="ignore"):
        return np.bincount(point, values, count) / np.bincount(point, minlength=count)


def _same(left: Measured, right: Measured) -> bool:
    return (
        left.covariance == right.covariance
        and left.functionals.operators == right.functionals.operators
        and np.array_equal(left.functionals.owner, right.functionals.owner)
        and same_matrix(left.functionals.weights, right.functionals.weights)
    )


class ScaleFreeBackend(SparseBackend):
    """`roughness` multiplies each field's conditional deviations, at each point of its cloud.

    Such a prior has no size of its own. So where `errors` gives a field's RMS error, its posterior
    is scaled to that. Nor can it be weighed against noise, so observations do not move the fields.
    """

    heeds_data = False

    def __init__(
        self,
        fields: Mapping[str, Measured],
        neighbors: Mapping[str, int],
        roughness: Mapping[str, np.ndarray],
        solver: str = "direct",
        errors: Mapping[str, float] | Callable[[], Mapping[str, float]] | None = None,
        factors: PointFactors | None = None,
        flat_share: float = 1.0,
    ) -> None:
        super().__init__(fields, neighbors, solver)
        self.roughness, self._errors, self._factors = dict(roughness), errors or {}, factors
        self._flat_share = flat_share

    @cached_property
    def errors(self) -> dict[str, float]:
        """They may cost a solve, so they can be given as a function."""
        return dict(self._errors() if callable(self._errors) else self._errors)

    def settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"neighbors": self._neighbors, "solver": self._solver}
        settings |= {"flat_share": self._flat_share} if self._flat_share != 1 else {}
        return settings | {"roughness": self.roughness, "errors": self.errors}

    @property
    def description(self) -> str:
        return "dense, direct by LAPACK" if self._solver == "dense" else super().description

    @cached_property
    def factors(self) -> PointFactors:
        is_exact = self._solver == "dense"
        return self._factors or PointFactors(
            self.fields, self._neighbors, is_exact, self._flat_share
        )

    @cached_property
    def deviations(self) -> np.ndarray:
        """Units for the measurements. Where the points are closer, derivatives are larger."""
        closeness = self.factors.spacing.max() / self.factors.spacing

        def own(name: str, where: slice) -> np.ndarray:
            covariance, measured = self.fields[name]
            kind = measured.weights.indices[measured.weights.indptr[:-1]]
            orders = np.array(list(map(order_of, measured.operators)))[kind]
            return np.sqrt(covariance.variances(measured)) * closeness[measured.owner] ** orders

        return self.by_field(own)

    @cached_property
    def whitener(self) -> Whitener:
        blocks = [self._whitening(name) for name in self.fields]
        owner = np.concatenate([field.functionals.owner for field in self.fields.values()])
        return Whitener(_block_diagonal(blocks), owner, self.factors.embedded)

    def _whitening(self, name: str) -> sp.csr_array:
        return self.factors.whitening(name, self.roughness.get(name))

    def system_for(self, rows: Rows, monitor: Monitor) -> IterativeSystem | DirectSystem:
        if (is_data := rows.kind == DATA).any():
            jacobian = scaled_matrix(rows.jacobian, 1.0 - is_data, np.ones(self.size))
            rows = rows._replace(jacobian=jacobian)
        return super().system_for(rows, monitor)

    def interpolation_variance(self, name: str, asked: Functionals) -> np.ndarray:
        factors, X = self.factors, asked.points[asked.owner]
        places = factors.metric.embed(X, np.zeros(X.shape[1]))
        near = nearest(KDTree(factors.clouds[name].embedded), places, 2 ** X.shape[1])[1]
        # The finest of the points near by is the one whose roughness holds between them.
        roughness = self.roughness[name][near].min(axis=1)
        return super().interpolation_variance(name, asked) * roughness**2

    def posterior(self, rows: Rows, rng: np.random.Generator) -> SampledPosterior:
        return SampledPosterior(self, lambda count, rng: self._draws(rows, count, rng), rng)

    def _draws(self, rows: Rows, count: int, rng: np.random.Generator) -> np.ndarray:
        working = self.light(self.fields)
        system = working.system_for(rows, Unmonitored())
        assert isinstance(system, DirectSystem)
        # A few draws would tell their own size too roughly.
        draws = system.draw(max(count, _DRAWS_FOR_SIZE), rng)
        for name, error in self.errors.items():
            draws[self.slices[name]] *= error / (self.rms_of(name, draws) + 1e-150)
        return draws[:, :count]

    def rms_of(self, name: str, draws: np.ndarray) -> float:
        """Of one field's values, over its region and the draws."""
        own, measured = draws[self.slices[name]], self.fields[name].functionals
        is_value = measured.of_constant() != 0
        volumes = self.factors.spacing[measured.owner[is_value]] ** measured.points.shape[1]
        return float(np.sqrt(np.average(np.mean(own[is_value] ** 2, axis=1), weights=volumes)))


def _block_diagonal(blocks: list[sp.csr_array]) -> sp.csr_array:
    """SciPy's own goes through triplets, at several times the memory."""
    widths, first = [each.shape[1] for each in blocks], 0
    shifted = []
    for each, width in zip(blocks, widths, strict=True):
        parts = each.data, each.indices + np.int32(first), each.indptr
        shifted.append(sp.csr_array(parts, shape=(each.shape[0], sum(widths))))
        first += width
    return sp.csr_array(sp.vstack(shifted, format="csr"))
