"""Balance rows: ∫ φ (div F + s) = 0, for a few hundred wide hats φ.

Collocation alone lets a field break its equation between the points, so load, mass and heat leak
away wherever that lowers its norm. The hats sum to one and reproduce x, so with these rows forces,
moments and fluxes balance over every patch.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from kfpde.discretize.cells import hat_values, triangulate
from kfpde.discretize.gradients import gradient_matrices
from kfpde.discretize.integrals import hat_integrals
from kfpde.discretize.nodal import NodalDerivatives
from kfpde.factor.ordering import maximin_order
from kfpde.geometry import Points
from kfpde.geometry.checks import location
from kfpde.geometry.search import normalized
from kfpde.geometry.spacing import local_spacing
from kfpde.problem import Collocation, Formulation, Linearization
from kfpde.problem.fluxes import BalanceLaw, Linearized, State
from kfpde.problem.jets import Read
from kfpde.problem.transformed import latent_reads, through_transform

# The hats are at least this many spacings wide, and there are at most so many for each equation.
_NARROWEST, _MOST_HATS = 2.0, 400


class Balances:
    """A row for each law and hat, law by law. Distances count in `scales`."""

    def __init__(
        self,
        formulation: Formulation,
        collocation: Collocation,
        laws: Sequence[BalanceLaw],
        scales: np.ndarray,
    ) -> None:
        self.laws, self._formulation, points = laws, formulation, collocation.points
        self._X, origin = points.coordinates, points.coordinates.min(axis=0)
        X, on_boundary = (self._X - origin) / scales, np.zeros(len(points), bool)
        on_boundary[points.contacts.index] = True
        spacing = local_spacing(X)
        self._spacing = spacing[:, None] * scales
        self.hats = hat_values(X, X[_hat_nodes(X, spacing)])
        cells = triangulate(
            X, on_boundary, lambda Y: formulation.domain.contains(origin + Y * scales)
        )
        contacts = points.contacts._replace(normal=normalized(points.contacts.normal * scales))
        gradient = gradient_matrices(X)
        integrals = hat_integrals(X, contacts, cells, gradient, self.hats)
        factors = np.append(1 / scales, 1.0) * scales.prod()
        self._integrals = [each * factor for each, factor in zip(integrals, factors, strict=True)]
        gradient = [each / scale for each, scale in zip(gradient, scales, strict=True)]
        axes, self._size = formulation.model.axes, collocation.size
        self._nodal = NodalDerivatives(collocation.layouts, axes, gradient, self._size)
        no_normals = np.zeros((len(X), 0))
        self._known = {law.rule: law.rule.residual.known(self._X, no_normals) for law in laws}

    def __len__(self) -> int:
        return len(self.laws) * self.hats.shape[0]

    def linearize(self, z: np.ndarray) -> tuple[np.ndarray, sp.csr_array]:
        """The rows' values and their Jacobian."""
        visible = functools.cache(functools.partial(self._visible, z))
        values, jacobians = [], []
        for law in self.laws:
            parts = law.parts(self._state(law, visible))
            is_usable = self._usable(parts)[:, None]
            by_read: dict[Read, Any] = {}
            for integral, part in zip(self._integrals, parts, strict=True):
                for read, slope in part.slopes.items():
                    for latent, inner in visible(read).slopes.items():
                        term = integral * _finite(slope * inner)
                        by_read[latent] = term + by_read[latent] if latent in by_read else term
            jacobian = sum(sp.csr_array(each) @ self._nodal[read] for read, each in by_read.items())
            jacobians.append(sp.csr_array(jacobian * is_usable))
            values.append(is_usable[:, 0] * sum(self._terms(parts)))
        return np.concatenate(values), sp.csr_array(sp.vstack(jacobians, format="csr"))

    def terms(self, z: np.ndarray) -> list[np.ndarray]:
        """For each law, its integrals of F along each axis and of s, of shape (terms, hats)."""
        visible = functools.cache(functools.partial(self._visible, z))
        by_law = (law.parts(self._state(law, visible)) for law in self.laws)
        return [np.array(self._terms(parts)) * self._usable(parts) for parts in by_law]

    def center_of(self, hat: int) -> np.ndarray:
        return self._X[np.argmax(self.hats[[hat]].toarray())]

    def _state(self, law: BalanceLaw, visible: Any) -> State:
        return State(self._X, self._spacing, lambda r: visible(r).value, self._known[law.rule])

    def _terms(self, parts: Sequence[Linearized]) -> list[np.ndarray]:
        return [
            each @ _finite(part.value) for each, part in zip(self._integrals, parts, strict=True)
        ]

    def _usable(self, parts: Sequence[Linearized]) -> np.ndarray:
        """The hats that keep clear of points where the equation is not finite, like 1/r at r = 0."""
        is_void = ~np.isfinite(sum(part.value + sum(part.slopes.values()) for part in parts))
        if not is_void.any():
            return np.ones(self.hats.shape[0], bool)
        return sum(abs(each) @ is_void for each in self._integrals) == 0

    def _visible(self, z: np.ndarray, read: Read) -> Linearized:
        """A read at every point, and its derivatives by those of the latent field."""
        axes, transform = self._formulation.model.axes, self._formulation.transform(read.field)
        if transform is None:
            return Linearized(self._nodal[read] @ z, {read: 1.0})
        latent = {each: self._nodal[each] @ z for each in latent_reads(read, axes)}
        outer = functools.partial(transform, latent[Read(read.field, axes.partial())])
        return Linearized(*through_transform(read, axes, latent, outer))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _hat_nodes(X: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The coarsest points, by their own spacing: the hats are narrow where the points are close."""
    order, lengths = maximin_order(X)
    widths = lengths / spacing[order]
    widest = np.argsort(-widths, kind="stable")[:_MOST_HATS]
    return order[widest[widths[widest] >= _NARROWEST]]


def collocated_with_balances(
    formulation: Formulation, points: Points, laws: Sequence[BalanceLaw], scales: np.ndarray
) -> Collocation:
    collocation = formulation.collocate(points, boundary_slopes=bool(laws))
    if not laws:
        return collocation
    balances = Balances(formulation, collocation, laws, scales)
    return cast(Collocation, BalancedCollocation(collocation, balances))


class BalancedCollocation:
    """A collocation, with the balance rows after its own. They belong to no point."""

    def __init__(self, collocation: Collocation, balances: Balances) -> None:
        self.plain, self.balances, count = collocation, balances, len(balances)
        conditions = np.repeat([law.rule.number for law in balances.laws], balances.hats.shape[0])
        self.owner = np.append(collocation.owner, np.full(count, -1))
        self.condition = np.append(collocation.condition, conditions)
        self.is_interior = np.append(collocation.is_interior, np.ones(count, bool))
        self.is_data = np.append(collocation.is_data, np.zeros(count, bool))
        exact = sp.csr_array((count, count))
        self.noise = sp.csr_array(sp.block_diag([collocation.noise, exact], format="csr"))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.plain, name)

    def linearize(self, z: np.ndarray, theta: np.ndarray) -> Linearization:
        own, (values, jacobian) = self.plain.linearize(z, theta), self.balances.linearize(z)
        return Linearization(
            np.concatenate([own.residual, values]),
            sp.csr_array(sp.vstack([own.jacobian, jacobian], format="csr")),
            np.vstack([own.parameter_jacobian, np.zeros((len(values), len(theta)))]),
        )

    def describe_row(self, row: int) -> str:
        if row < len(self.plain.owner):
            return self.plain.describe_row(row)
        law, hat = divmod(row - len(self.plain.owner), self.balances.hats.shape[0])
        place = location(self.balances.center_of(hat))
        return f"the balance of {self.balances.laws[law].rule.label} near {place}"
