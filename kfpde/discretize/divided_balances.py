"""Balance rows on points that ranks have divided.

Each rank integrates the hats' values at its own points, for which it needs a halo. The rows are the
sums of those parts: the first rank has their residuals, and each has its own columns.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from kfpde.discretize.balanced_collocation import BalancedCollocation
from kfpde.discretize.balances import Balances, Balancing
from kfpde.discretize.overlap import Overlap, overlap_of
from kfpde.factor.halo import Territories, reaches
from kfpde.geometry import Points
from kfpde.geometry.territory import Territory
from kfpde.problem import Collocation, Formulation, Linearization

# In radii of a fit's points. A cell's corner has a fitted slope, of slopes that may be fitted too.
_DEPTH, _FITTED = 4.0, 40


def divided_with_balances(
    formulation: Formulation,
    share: Points,
    territory: Territory,
    balancing: Balancing,
    scales: np.ndarray,
) -> Collocation:
    """`share` has the interior points of the territory, and the whole boundary."""
    ranks, inside = territory.ranks, share.coordinates[~share._on_boundary()]
    scaled = share.coordinates[territory.holds(share.coordinates)] / scales
    depth = _DEPTH * ranks.max(reaches(scaled, _FITTED).max())
    points = share._with_interior(Territories(scaled, ranks).halo(inside / scales, depth, inside))
    own = formulation.collocate(points, boundary_slopes=True, within=territory.holds)
    wider = formulation.collocate(points, boundary_slopes=True)
    X = wider.points.coordinates
    overlap = overlap_of(X, territory.homes(X), ranks)
    balances = Balances(formulation, wider, balancing, scales, overlap)
    return cast(Collocation, DividedBalances(own, wider, balances, overlap))


class DividedBalances(BalancedCollocation):
    """The rows of this rank's points, and then its part of the balances of the `wider` ones."""

    def __init__(
        self, own: Collocation, wider: Collocation, balances: Balances, overlap: Overlap
    ) -> None:
        super().__init__(own, [balances], as_defects=False)
        self._wider = BalancedCollocation(wider, [balances], as_defects=True)
        owners = (each.owner for each in wider.measurements.values())
        self._z = overlap.of_rows([np.bincount(each, None, len(wider.points)) for each in owners])

    def widened(self, z: np.ndarray) -> np.ndarray:
        return self._z.widened(z)

    def _balance_rows(self, z: np.ndarray, theta: np.ndarray, own: Linearization) -> Linearization:
        z, ranks = self.widened(z), self._z.ranks
        part = self._wider._balance_rows(z, theta, self._wider.plain.linearize(z, theta))
        residual = ranks.sum(part.residual) * (ranks.rank == 0)
        return part._replace(residual=residual, jacobian=self._z.narrowed(part.jacobian))
