"""The rows at the points of the coarse levels, which are solved for at a fraction of the cost.

Conjugate gradients leave a residual on all levels alike, but nearly all of the error in the fields
comes from its coarse part. Once that is solved for, the error vanishes on the coarse rows, so it is
smaller by as much as the coarse points interpolate well: four or five digits on many points.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from kfpde.backends.factored import FactoredPrior
from kfpde.backends.interface import DATA, Rows
from kfpde.backends.krylov import Approximation, ConjugateGradients, System
from kfpde.backends.row_covariance import RowCovariance, ordered_noise
from kfpde.backends.row_factor import row_factor, row_pattern
from kfpde.factor.likeness import Trial

# Fewer rows resolve too little to be worth solving for.
_FEWEST = 500


def coarse_rows(prior: FactoredPrior, rows: Rows) -> np.ndarray | None:
    """Those that read only the prior's leading entries, or None if they would not help.

    Observations are weighed against the fields' norm, which needs all digits on every level.
    """
    is_other = np.ones(len(prior.order))
    is_other[prior.order[prior.leading]] = 0
    jacobian = rows.jacobian
    reads = sp.csr_array((np.ones(jacobian.nnz), jacobian.indices, jacobian.indptr), jacobian.shape)
    is_coarse = (reads @ is_other == 0) & (np.diff(jacobian.indptr) > 0) & (rows.owner >= 0)
    counts = prior.ranks.gather(np.count_nonzero(is_coarse))
    if sum(counts) < _FEWEST or not min(counts) or not prior.ranks.all(DATA not in rows.kind):
        return None
    return np.flatnonzero(is_coarse)


class CoarseRows:
    """The `chosen` of the unit `rows`, whose whole system is `fine` in the given `order`."""

    def __init__(
        self,
        prior: FactoredPrior,
        rows: Rows,
        chosen: np.ndarray,
        trial: Trial | None,
        fine: RowCovariance,
        order: np.ndarray,
    ) -> None:
        self._prior, self._fine = prior, fine
        noise = rows.noise[chosen][:, chosen]
        rows = Rows(rows.jacobian[chosen], noise, rows.owner[chosen], rows.kind[chosen])
        trial = trial and trial._replace(draws=trial.draws[chosen])
        self._factor = factor = row_factor(prior, rows, row_pattern(prior, rows), trial)
        jacobian = rows.jacobian[factor.order][:, prior.order[prior.leading]]
        noise = ordered_noise(noise, factor.order)
        self._covariance = RowCovariance(prior.apply_leading, jacobian, noise)
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        self._places = place[chosen[factor.order]]
        self._share = float(prior.ranks.sum(len(chosen)) / prior.ranks.sum(len(order)))

    def corrected(
        self, now: Approximation, whole: System, reference: np.ndarray, tolerance: float
    ) -> tuple[Approximation, float]:
        """With the coarse rows met to the tolerance; and the work, in iterations on all rows."""
        system = whole._replace(
            operator=self._covariance.multiply,
            precondition=self._factor.apply,
            report=lambda text: None,
        )
        residual = now.residual[self._places]
        start = np.zeros_like(residual), np.zeros((len(self._prior.leading), 1)), residual
        run = ConjugateGradients(system, Approximation(*start), reference)
        run.until(tolerance)
        multipliers, values = np.zeros_like(now.solution), self._prior.extend(run.now.companion)
        multipliers[self._places] = run.now.solution
        residual = now.residual - self._fine.image(values, multipliers)
        multipliers += now.solution
        values += now.companion
        # Extending the values takes one sweep of an iteration's three.
        return Approximation(multipliers, values, residual), self._share * run.iterations + 1 / 3
