"""Θ for all fields as sparse factors, in scaled variables and in the factors' own order."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kfpde.backends.direct import Whitener
from kfpde.backends.interface import Measured, Rows, row_deviations, scaled_matrix, slices_of
from kfpde.factor.blockwise import BlockFactor, rows_in_order
from kfpde.factor.conditional import ROUNDING_NUGGET
from kfpde.factor.divided import factor_of
from kfpde.factor.divided_pattern import DividedPattern, pattern_of
from kfpde.factor.halo import bounds_of
from kfpde.factor.lattice import find_lattice
from kfpde.factor.pattern import Pattern, default_growth
from kfpde.factor.prior import describe_prior
from kfpde.kernels.covariance import metric_of, radial
from kfpde.kernels.functionals import Functionals
from kfpde.kernels.ranks import ALONE, Ranks

# In points along an axis. On fewer, the method's own error hides that of the shared matrices.
_FINE = 600


class FactoredPrior:
    """Entry k of its vectors is z[order[k]] / deviations[order[k]], of this rank's part of z."""

    def __init__(
        self,
        fields: Mapping[str, Measured],
        deviations: np.ndarray,
        neighbors: Mapping[str, int],
        ranks: Ranks = ALONE,
    ) -> None:
        self.fields, self.neighbors, self.deviations = fields, neighbors, deviations
        self.slices, self.ranks = slices_of(fields), ranks
        self.points = next(each.points for k, each in fields.values() if not k.constant_along)

    @cached_property
    def patterns(self) -> dict[str, Pattern | DividedPattern]:
        """Fields on the same points, whose kernels differ only in size, share one."""
        shared: dict[tuple, Pattern | DividedPattern] = {}
        patterns = {}
        for name, (covariance, functionals) in self.fields.items():
            points, support = self.unit[name].points, functionals.support().tobytes()
            shape = np.round(np.log(np.divide(covariance.scales, covariance.scales[0])), 6)
            growth = default_growth(len(shape), radial(covariance).smoothness)
            key = (self.neighbors[name], growth, support, covariance.constant_along, *shape)
            if key not in shared:
                embedded = covariance.embed(points, self.ranks.min(bounds_of(points)[0]))
                shared[key] = pattern_of(embedded, self.neighbors[name], None, growth, self.ranks)
            patterns[name] = shared[key]
        return patterns

    @cached_property
    def order(self) -> np.ndarray:
        return np.concatenate(
            [
                where.start + rows_in_order(self.patterns[name].order, self.unit[name].owner)[0]
                for name, where in self.slices.items()
            ]
        )

    @cached_property
    def unit(self) -> dict[str, Functionals]:
        """The measurements, each of prior variance one, on the field's own points."""
        return {
            name: functionals.scaled(1 / self.deviations[self.slices[name]]).compacted()
            for name, (_, functionals) in self.fields.items()
        }

    @cached_property
    def _is_fine_lattice(self) -> bool:
        """There all blocks share a few matrices, whose errors add up instead of cancelling."""
        count, dimension = self.ranks.sum(len(self.points)), self.points.shape[1]
        return count > _FINE**dimension and find_lattice(self.points, self.ranks) is not None

    def _factor(self, name: str, precision: bool) -> BlockFactor:
        kernel, unit = radial(self.fields[name].covariance).radial, self.unit[name]
        options = ROUNDING_NUGGET, True, self.neighbors[name], self._is_fine_lattice
        prior = describe_prior([kernel], [unit.operators], *options)
        return factor_of(
            prior,
            self.patterns[name],
            unit.points,
            unit.owner,
            [unit.weights],
            precision=precision,
            dtype=np.float64 if precision else np.float32,
        )

    @cached_property
    def factors(self) -> dict[str, BlockFactor]:
        return {name: self._factor(name, precision=False) for name in self.fields}

    @cached_property
    def whitener(self) -> Whitener:
        roots = [self._factor(name, precision=True).transposed_root() for name in self.fields]
        ordered = sp.csr_array(sp.block_diag(roots, format="csr"))
        columns = self.order.astype(np.int32)[ordered.indices]
        entries = ordered.data / self.deviations[columns], columns, ordered.indptr
        owner = np.concatenate([field.functionals.owner for field in self.fields.values()])
        metric = metric_of([field.covariance for field in self.fields.values()])
        embedded = metric.embed(self.points, self.points[0])
        return Whitener(sp.csr_array(entries, shape=ordered.shape), owner, embedded)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Θ x, in place."""
        for name, where in self.slices.items():
            _store(x[where], self.factors[name].apply(x[where]))
        return x

    @cached_property
    def leading(self) -> np.ndarray:
        """The entries at the points of the coarse levels, whose covariance is cheap to apply."""
        return np.concatenate([at.start + self.factors[k].leading for k, at in self.slices.items()])

    def _leading_parts(self, x: np.ndarray) -> Iterator[tuple[BlockFactor, np.ndarray]]:
        ends = np.cumsum([len(each.leading) for each in self.factors.values()])
        return zip(self.factors.values(), np.split(x, ends[:-1]), strict=True)

    def apply_leading(self, x: np.ndarray) -> np.ndarray:
        """Θ x among the `leading` entries, in place."""
        for factor, part in self._leading_parts(x):
            _store(part, factor.apply_leading(part))
        return x

    def extend(self, x: np.ndarray) -> np.ndarray:
        """The most probable values of all entries, given those of the `leading` ones."""
        return np.concatenate([factor.extend(part) for factor, part in self._leading_parts(x)])

    @cached_property
    def is_value(self) -> np.ndarray:
        """Which entries are a field's values, and not only its derivatives."""
        return np.concatenate([each.of_constant() != 0 for each in self.unit.values()])[self.order]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws from the prior, in the user's order and units."""
        if self.ranks.size > 1:
            rng = rng.spawn(self.ranks.size)[self.ranks.rank]
        x = rng.standard_normal((len(self.order), count))
        for name, where in self.slices.items():
            _store(x[where], self.factors[name].colour(x[where]))
        return self.restored(x)

    def smooth_draw(self, innovations: int, rng: np.random.Generator) -> np.ndarray:
        """One that has innovations only at so many of each field's coarsest entries."""
        noise = rng.standard_normal((len(self.factors), innovations, 1))
        pairs = zip(self.factors.values(), noise, strict=True)
        return self.restored(np.vstack([factor.colour_coarsest(own) for factor, own in pairs]))

    def restored(self, x: np.ndarray) -> np.ndarray:
        """Columns in the order and the units of z."""
        z = np.empty_like(x)
        z[self.order] = x
        z *= self.deviations[:, None]
        return z

    def unit_rows(self, rows: Rows) -> tuple[Rows, np.ndarray]:
        """The rows over unit measurements, each of size one, and what they were multiplied by."""
        factors = 1 / row_deviations(rows, self.deviations, self.ranks)
        jacobian = scaled_matrix(rows.jacobian, factors, self.deviations)
        noise = scaled_matrix(rows.noise, factors, factors)
        return rows._replace(jacobian=jacobian, noise=noise), factors

    def reordered(self, jacobian: sp.csr_array) -> sp.csr_array:
        """The matrix with its columns in the factors' order."""
        position = np.empty(len(self.order), jacobian.indices.dtype)
        position[self.order] = np.arange(len(self.order))
        parts = jacobian.data, position[jacobian.indices], jacobian.indptr
        return sp.csr_array(parts, shape=jacobian.shape)


def _store(target: np.ndarray, result: np.ndarray) -> None:
    if not np.may_share_memory(target, result):
        target[...] = result
