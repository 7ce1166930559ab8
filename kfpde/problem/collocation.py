"""A problem at a set of points: measurements z, and constraints F(z, θ) = 0."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kfpde.errors import CapacityError
from kfpde.geometry import Points
from kfpde.geometry.checks import location
from kfpde.geometry.regions import region_of
from kfpde.kernels.functionals import Functionals
from kfpde.problem.jets import Axes, derivative_order
from kfpde.problem.layout import Layout, Need
from kfpde.problem.priors import Prior
from kfpde.problem.projection import layout_for
from kfpde.problem.rows import Filled, Rows, WeightedRows, needs_of
from kfpde.problem.rules import Rule
from kfpde.problem.sites import Sites
from kfpde.problem.unknowns import Parameter


class Linearization(NamedTuple):
    """F, ∂F/∂z and ∂F/∂θ. Every Jacobian of one collocation has the same pattern."""

    residual: np.ndarray
    jacobian: sp.csr_array
    parameter_jacobian: np.ndarray


class Model(NamedTuple):
    """What a collocation needs to know of the unknowns."""

    axes: Axes
    priors: Mapping[str, Prior]
    parameters: Mapping[str, Parameter]


class Collocation:
    """z holds each latent field's `measurements`, at its `slices`; θ holds the parameters.

    Rows come condition by condition. Row i belongs to the point `owner[i]`, or to none if that is
    −1, and to the problem's `conditions[condition[i]]`. Without `latent`, transforms are left out,
    so that z measures the fields as the equations see them. With `boundary_slopes` it also holds
    the gradients on the boundary, which carry the fluxes through it.
    """

    def __init__(
        self,
        points: Points,
        placed: Sequence[Sites],
        model: Model,
        *,
        latent: bool = True,
        boundary_slopes: bool = False,
    ) -> None:
        self.points, self._model = points, model
        axes = model.axes
        transforms = {
            name: prior.transform
            for name, prior in model.priors.items()
            if latent and prior.transform
        }
        needs = [need for sites in placed for need in needs_of(sites, axes, transforms)]
        if boundary_slopes and len(points.contacts.index):
            index, _, normal = points.contacts
            for name in {name for name, need in needs if derivative_order(need.derivative) == 2}:
                its = np.isin(index, _joined([n.point for f, n in needs if f == name], np.int64))
                needs += [(name, Need(each, index[its], normal[its])) for each in axes.pure(1)]
        self.layouts: dict[str, Layout] = {}
        self.size = 0
        for name, prior in model.priors.items():
            own = [need for field, need in needs if field == name]
            self.layouts[name] = layout_for(
                prior, points.coordinates, axes, own, self.size, bool(region_of(name))
            )
            self.size = self.layouts[name].slice.stop
        self.slices = {name: layout.slice for name, layout in self.layouts.items()}

        blocks = [_weighted(Rows(sites, self.layouts, axes, transforms)) for sites in placed]
        self._blocks = blocks
        self._columns = _joined([block.columns for block in blocks], np.int32)
        if max(len(self._columns), self.size) >= 2**31:
            raise CapacityError("The constraints have over 2³¹ entries. Use fewer points.")
        lengths = _joined([[0], *(block.lengths for block in blocks)], np.int32)
        self._pointers = np.cumsum(lengths, dtype=np.int32)
        counts = np.array([len(block.owner) for block in blocks], dtype=int)
        self._starts = np.concatenate([[0], np.cumsum(counts)])

        rules = [sites.rule for sites in placed]
        self.owner = _joined([block.owner for block in blocks], np.int64)
        self.condition = np.array([rule.number for rule in rules], dtype=np.int32).repeat(counts)
        self.is_interior = np.array([rule.is_interior for rule in rules], bool).repeat(counts)
        self.is_data = np.array([rule.is_data for rule in rules], bool).repeat(counts)

    @cached_property
    def measurements(self) -> dict[str, Functionals]:
        return {name: layout.functionals() for name, layout in self.layouts.items()}

    @property
    def residual_numbers(self) -> np.ndarray:
        """A number for each row, which those of the same residual of the same rule share."""
        counts = _joined([block.sites.active.sum(axis=1) for block in self._blocks], np.int64)
        return np.repeat(np.arange(np.count_nonzero(counts)), counts[counts > 0])

    def rows_of(self, rule: Rule, residual: int) -> np.ndarray:
        """The rows of one of a rule's residuals."""
        block = next(k for k, each in enumerate(self._blocks) if each.sites.rule is rule)
        counts = self._blocks[block].sites.active.sum(axis=1)
        return self._starts[block] + counts[:residual].sum() + np.arange(counts[residual])

    @cached_property
    def noise(self) -> sp.csr_array:
        """The covariance of the rows' errors, which is zero for exact rows."""
        shape = (len(self.owner),) * 2
        variance, correlated = np.zeros(shape[0]), sp.csr_array(shape)
        for block, start in zip(self._blocks, self._starts, strict=False):
            sites, rows = block.sites, slice(start, start + len(block.owner))
            variance[rows] = sites.rule.slack**2
            if (data := sites.rule.observations) is None:
                continue
            if data.noise.ndim == 1:
                variance[rows] += (data.noise[sites.entry] if data.independent else data.noise) ** 2
            else:
                i, j = np.nonzero(data.noise)
                where = np.array([i + start, j + start], dtype=np.int32)
                correlated += sp.csr_array((data.noise[i, j], tuple(where)), shape=shape)
        noisy = np.flatnonzero(variance).astype(np.int32)
        return correlated + sp.csr_array((variance[noisy], (noisy, noisy)), shape=shape)

    def mean(self) -> np.ndarray:
        """The prior mean of z."""
        priors = self._model.priors
        return np.concatenate([each.measure(priors[n].mean) for n, each in self.layouts.items()])

    def initial(self) -> np.ndarray:
        """The first guess of z."""
        priors = self._model.priors
        return np.concatenate([each.measure(priors[n].initial) for n, each in self.layouts.items()])

    def initial_parameters(self) -> np.ndarray:
        """The first guess of θ, which holds the logarithm of a positive parameter."""
        parameters = self._model.parameters.values()
        return np.array([np.log(p.initial) if p.positive else p.initial for p in parameters])

    @np.errstate(all="ignore")
    def parameters_at(self, theta: np.ndarray) -> dict[str, float]:
        """In their own units."""
        pairs = zip(self._model.parameters.items(), theta, strict=True)
        return {name: np.exp(value) if each.positive else value for (name, each), value in pairs}

    @np.errstate(all="ignore")
    def linearize(self, z: np.ndarray, theta: np.ndarray) -> Linearization:
        positive = np.array([each.positive for each in self._model.parameters.values()], dtype=bool)
        parameters = self.parameters_at(theta)
        count = len(self.owner)
        residual, entries = np.empty(count), np.empty(len(self._columns))
        by_parameter = np.zeros((count, len(parameters)))
        for block, start, stop in zip(self._blocks, self._starts, self._starts[1:], strict=False):
            own = entries[self._pointers[start] : self._pointers[stop]]
            block.fill(z, parameters, Filled(residual[start:stop], own, by_parameter[start:stop]))
        by_parameter *= np.where(positive, list(parameters.values()), 1.0)
        # SciPy edits a matrix's pattern in place, so each gets a copy.
        pattern = (self._columns.copy(), self._pointers.copy())
        jacobian = sp.csr_array((entries, *pattern), shape=(count, self.size))
        return Linearization(residual, jacobian, by_parameter)

    def describe_row(self, row: int) -> str:
        """The row's condition and place, for an error message."""
        number = int(np.searchsorted(self._starts, row, side="right")) - 1
        sites, rank = self._blocks[number].sites, row - self._starts[number]
        if self.owner[row] < 0:
            return f"value {rank} of {sites.rule.label}"
        j, site = np.argwhere(sites.active)[rank]
        which = f"residual {j} of " if len(sites.active) > 1 else ""
        if sites.rule.observations is not None:
            which = f"value {sites.entry[site]} of "
        axes, point = ", ".join(self.points.axes), self.points.coordinates[self.owner[row]]
        return f"{which}{sites.rule.label} at ({axes}) = {location(point)}"


def _joined(arrays: Sequence[ArrayLike], dtype: type[np.integer]) -> np.ndarray:
    """End to end, even if there are none."""
    return np.concatenate([np.zeros(0, dtype), *arrays], dtype=dtype)


def _weighted(rows: Rows) -> Rows | WeightedRows:
    data = rows.sites.rule.observations
    if data is None or data.weights is None:
        return rows
    return WeightedRows(rows, data.weights, data.values)
