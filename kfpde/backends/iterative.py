"""The sparse step by conjugate gradients, preconditioned with a factor of the rows themselves."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from kfpde.backends.block_krylov import digit_by_digit
from kfpde.backends.crowding import crowding_variances
from kfpde.backends.factored import FactoredPrior
from kfpde.backends.interface import BALANCE, BOUNDARY, DATA, INTERIOR, Monitor, Rows, Step
from kfpde.backends.krylov import conjugate_gradients, dots
from kfpde.backends.threaded import ThreadedMatrix
from kfpde.backends.wide_rows import balance_root, inverse_root
from kfpde.factor.conditional import ROUNDING_NUGGET
from kfpde.factor.divided import factor_of
from kfpde.factor.divided_pattern import DividedPattern, pattern_of
from kfpde.factor.halo import bounds_of
from kfpde.factor.pattern import Pattern, default_growth
from kfpde.factor.prior import describe_prior
from kfpde.kernels.covariance import metric_of, radial


class RowPattern(NamedTuple):
    """The pattern of the points that have rows, and for each row of one point, which it is."""

    pattern: Pattern | DividedPattern
    points: np.ndarray
    owner: np.ndarray


def row_pattern(prior: FactoredPrior, rows: Rows) -> RowPattern:
    """Boundary values and observations come first: no equation screens them off."""
    local = rows.owner >= 0
    kinds = np.full(len(prior.points), INTERIOR + 1, np.int8)
    for kind in (INTERIOR, DATA, BOUNDARY):
        kinds[rows.owner[local & (rows.kind == kind)]] = kind
    has_rows = kinds <= INTERIOR
    points, kinds = prior.points[has_rows], kinds[has_rows]
    neighbors, dimension = max(prior.neighbors.values()), points.shape[1]
    # The boundary has a dimension less. As many neighbours would reach so far along it that its
    # blocks were singular to rounding.
    along_boundary = min(neighbors, round(2.6 * neighbors ** (1 - 1 / max(dimension, 2))))
    stages = [
        (np.flatnonzero(kinds == kind), along_boundary if kind == BOUNDARY else neighbors)
        for kind in (BOUNDARY, DATA, INTERIOR)
    ]
    covariances = [field.covariance for field in prior.fields.values()]
    metric = metric_of(covariances)
    growth = default_growth(dimension, max(radial(each).smoothness for each in covariances))
    embedded = metric.embed(points, prior.ranks.min(bounds_of(points)[0]))
    pattern = pattern_of(embedded, neighbors, stages, growth, prior.ranks)
    return RowPattern(pattern, points, (np.cumsum(has_rows) - 1)[rows.owner[local]])


class IterativeSystem:
    """G in the preconditioner's order: the rows of single points, and then the others."""

    def __init__(
        self, prior: FactoredPrior, rows: Rows, layout: RowPattern, patience: int, monitor: Monitor
    ) -> None:
        self._prior, self.patience, self.monitor = prior, patience, monitor
        rows, factors = prior.unit_rows(rows)
        if (slack := crowding_variances(prior, rows)).any():
            rows = rows._replace(noise=sp.csr_array(rows.noise + sp.diags_array(slack)))
        local, spread = np.flatnonzero(rows.owner >= 0), np.flatnonzero(rows.owner < 0)
        is_balance = rows.kind[spread] == BALANCE
        spread = spread[np.argsort(is_balance, kind="stable")]
        jacobian = rows.jacobian[local] if len(spread) else rows.jacobian
        kernels = [radial(field.covariance).radial for field in prior.fields.values()]
        operators = [unit.operators for unit in prior.unit.values()]
        self._local = factor_of(
            describe_prior(kernels, operators, ROUNDING_NUGGET, True),
            layout.pattern,
            layout.points,
            layout.owner,
            [jacobian[:, prior.slices[name]] @ unit.weights for name, unit in prior.unit.items()],
            rows.noise.diagonal()[local],
            precision=True,
        )
        self._order = np.concatenate([local[self._local.order], spread])
        self._factors = factors[self._order, None]
        jacobian = prior.reordered(rows.jacobian[self._order])
        self._jacobian = ThreadedMatrix(jacobian)
        self._transposed = ThreadedMatrix(jacobian.T.tocsr())
        noisy = rows.noise.count_nonzero() > 0
        self._noise = rows.noise[self._order][:, self._order] if noisy else None
        blocks = []
        if not is_balance.all():
            blocks.append(inverse_root(self._block(len(local), int((~is_balance).sum()))))
        if is_balance.any():
            blocks.append(balance_root(prior, rows))
        self._spread = block_diag(*blocks) if blocks else None

    def _block(self, first: int, count: int) -> np.ndarray:
        """Of G, on its diagonal."""
        size, end = len(self._order), first + count
        units = (np.eye(size, min(32, end - start), -start) for start in range(first, end, 32))
        return np.hstack([self._multiply(unit)[0][first:end] for unit in units])

    def _multiply(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self._prior.apply(self._transposed @ multipliers)
        return self._image(values, multipliers), values

    def _image(self, values: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        image = self._jacobian @ values
        return image if self._noise is None else image + self._noise @ multipliers

    def _dots(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self._prior.ranks.sum(dots(left, right))

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        if self._spread is None:
            return self._local.apply(residual)
        local, spread = np.split(residual, [len(self._local.order)])
        # Each rank has its terms of these rows' residuals, and the whole of their multipliers.
        white = np.einsum("ij,ik->jk", self._spread, self._prior.ranks.sum(spread))
        return np.vstack([self._local.apply(local), np.einsum("ij,jk->ik", self._spread, white)])

    def solve(self, targets: np.ndarray, tolerance: float, similar: Step | None = None) -> Step:
        with self.monitor.phase("conjugate gradients"):
            targets = targets[self._order] * self._factors
            reference = self._dots(targets, self._precondition(targets))
            multipliers, values, residual = self._start(targets, reference, similar)
            # The multipliers are huge, and one product by Θ at the end would lose the digits of
            # the values. So those are summed step by step.
            iterations = conjugate_gradients(
                self._multiply,
                self._precondition,
                residual,
                multipliers,
                values,
                reference,
                tolerance,
                self.patience,
                self.monitor.update,
                self._dots,
            )
            energy = self._prior.ranks.sum(np.einsum("ij,ik->jk", targets, multipliers))
            restart = self._transposed, self._factors, multipliers, values
            z = self._prior.restored(values)
        return Step(z, z, (energy + energy.T) / 2, iterations, restart)

    def approach(self, targets: np.ndarray, tolerance: float) -> Iterator[np.ndarray]:
        """The most probable z for many targets at once, ever better by a digit."""
        residual = targets[self._order] * self._factors
        values = np.zeros((self._transposed.shape[0], targets.shape[1]))
        system = self._multiply, self._precondition, residual, values
        digits = digit_by_digit(*system, tolerance, self.patience, self._prior.ranks)
        return map(self._prior.restored, digits)

    def _start(
        self, targets: np.ndarray, reference: np.ndarray, similar: Step | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Multipliers, values and residual: zero, or those of a similar step where that helps."""
        if similar is None or similar.restart is None:
            values = np.zeros((self._transposed.shape[0], targets.shape[1]))
            return np.zeros_like(targets), values, targets.copy()
        transposed, factors, earlier, values = similar.restart
        multipliers = earlier * (factors / self._factors)
        change = self._transposed @ multipliers - transposed @ earlier
        values = values + self._prior.apply(change)
        image = self._image(values, multipliers)
        helps = self._dots(targets - image, self._precondition(targets - image)) < reference
        return helps * multipliers, helps * values, targets - helps * image
