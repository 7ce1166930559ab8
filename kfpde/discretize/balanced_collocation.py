"""A collocation with balance rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from kfpde.discretize.balances import Balances, Balancing
from kfpde.discretize.nodal import by_row
from kfpde.geometry import Points
from kfpde.geometry.checks import location
from kfpde.problem import Collocation, Formulation, Linearization

# The slope by a parameter is a central difference over this share of it.
_STEP = 1e-4


def collocated_with_balances(
    formulation: Formulation, points: Points, balancing: Balancing, scales: np.ndarray
) -> Collocation:
    """Each region has its own. What leaves one enters the next, by the rows of their interface."""
    laws = balancing.laws
    collocation = formulation.collocate(points, boundary_slopes=bool(laws))
    if not laws:
        return collocation
    regions = dict.fromkeys(law.rule.region for law in laws)
    groups = ([law for law in laws if law.rule.region == region] for region in regions)
    balances = [
        Balances(formulation, collocation, balancing._replace(laws=group), scales)
        for group in groups
    ]
    return cast(Collocation, BalancedCollocation(collocation, balances, balancing.as_defects))


class BalancedCollocation:
    """A collocation, with the balance rows after its own. They belong to no point."""

    def __init__(
        self, collocation: Collocation, balances: Sequence[Balances], as_defects: bool
    ) -> None:
        self.plain, self.balances, count = collocation, balances, sum(map(len, balances))
        self.laws = [law for each in balances for law in each.laws]
        self.counts = [each.hats.shape[0] for each in balances for _ in each.laws]
        conditions = np.repeat([law.rule.number for law in self.laws], self.counts)
        self.owner = np.append(collocation.owner, np.full(count, -1))
        self.condition = np.append(collocation.condition, conditions)
        self.is_interior = np.append(collocation.is_interior, np.ones(count, bool))
        self.is_data = np.append(collocation.is_data, np.zeros(count, bool))
        exact = sp.csr_array((count, count))
        self.noise = sp.csr_array(sp.block_diag([collocation.noise, exact], format="csr"))
        self._quadrature = None
        if as_defects:
            parts = [each.quadrature(collocation) for each in balances]
            self._quadrature = sp.vstack(parts, format="csr")

    def __getattr__(self, name: str) -> Any:
        return getattr(self.plain, name)

    def linearize(self, z: np.ndarray, theta: np.ndarray) -> Linearization:
        own = self.plain.linearize(z, theta)
        wide = self._balance_rows(z, theta, own)
        return Linearization(
            np.concatenate([own.residual, wide.residual]),
            sp.csr_array(sp.vstack([own.jacobian, wide.jacobian], format="csr")),
            np.vstack([own.parameter_jacobian, wide.parameter_jacobian]),
        )

    def widened(self, z: np.ndarray) -> np.ndarray:
        """As the `balances` read it. Among ranks, that is with a halo."""
        return z

    def _balance_rows(self, z: np.ndarray, theta: np.ndarray, own: Linearization) -> Linearization:
        parameters = self.plain.parameters_at(theta)
        values, jacobians = zip(
            *(each.linearize(z, parameters) for each in self.balances), strict=True
        )
        by_parameter = np.zeros((sum(map(len, values)), len(theta)))
        is_own = np.equal(list(parameters.values()), theta) & (theta != 0)  # Not a logarithm.
        for k, step in enumerate(np.diag(_STEP * np.where(is_own, np.abs(theta), 1))):
            change = self._values(z, theta + step) - self._values(z, theta - step)
            by_parameter[:, k] = change / (2 * step[k])
        wide = Linearization(
            np.concatenate(values), sp.csr_array(sp.vstack(jacobians, format="csr")), by_parameter
        )
        if self._quadrature is not None:
            is_used = self.balances[0].ranks.sum(abs(wide.jacobian).sum(axis=1)) > 0
            quadrature = by_row(is_used, self._quadrature)
            wide = Linearization(*(a - quadrature @ b for a, b in zip(wide, own, strict=True)))
        return wide

    def _values(self, z: np.ndarray, theta: np.ndarray) -> np.ndarray:
        parameters = self.plain.parameters_at(theta)
        laws = (terms for each in self.balances for terms in each.terms(z, parameters))
        return np.concatenate([terms.sum(axis=0) for terms in laws])

    def describe_row(self, row: int) -> str:
        if row < len(self.plain.owner):
            return self.plain.describe_row(row)
        starts = len(self.plain.owner) + np.cumsum([0, *map(len, self.balances)])
        balances = self.balances[number := int(np.searchsorted(starts, row, side="right")) - 1]
        law, hat = divmod(row - starts[number], balances.hats.shape[0])
        place = location(balances.center_of(hat))
        return f"the balance of {balances.laws[law].rule.label} near {place}"
