"""The sparse step by conjugate gradients, preconditioned with a factor of the rows themselves."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from kfpde.backends.block_krylov import digit_by_digit
from kfpde.backends.coarse_rows import CoarseRows, coarse_rows
from kfpde.backends.crowding import crowding_variances
from kfpde.backends.factored import FactoredPrior
from kfpde.backends.interface import BALANCE, DATA, Monitor, Rows, Step
from kfpde.backends.krylov import Approximation, ConjugateGradients, System, dots
from kfpde.backends.recycling import Recycled
from kfpde.backends.row_covariance import RowCovariance, ordered_noise
from kfpde.backends.row_factor import RowPattern, row_factor, trial_of
from kfpde.backends.threaded import ThreadedMatrix
from kfpde.backends.wide_rows import balance_root, inverse_root
from kfpde.kernels.compiled import serial_blas

# The residual that the coarse rows leave is cut at least to this many times √tolerance of itself.
# At the usual tolerance, that is a tenth of what all the points gain over the coarse ones.
_LEAST_GAIN = 20.0
# The error is measured from a residual so many times as large as the first one to be accepted.
_EARLIER = 30.0
# Of the tolerance: the error that is aimed at, since slow modes make the measured one too small.
_MARGIN = 0.3
# The tolerance of the coarse rows at the start, and its share of the whole's at the end.
_STARTING_TOLERANCE, _FINISHING_SHARE = 1e-3, 0.03
# A step reuses the measured gain of the one before only if it starts within this relative residual.
_SIMILAR = 1e-3


class _Finishing(NamedTuple):
    """The residual that the coarse rows alone leave, and the error of the values per residual."""

    left: float
    gain: float

    def residual_for(self, tolerance: float) -> float:
        allowed = _MARGIN * tolerance
        wanted = min(_LEAST_GAIN * math.sqrt(tolerance) * self.left, allowed / self.gain)
        return max(wanted, tolerance)


class _Restart(NamedTuple):
    transposed: ThreadedMatrix
    factors: np.ndarray
    multipliers: np.ndarray
    values: np.ndarray
    finishing: _Finishing | None
    recycled: Recycled | None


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
        trial = trial_of(prior, rows)
        self._local = row_factor(prior, rows, layout, trial)
        self._order = order = np.concatenate([local[self._local.order], spread])
        self._factors = factors[order, None]
        jacobian, noise = prior.reordered(rows.jacobian[order]), ordered_noise(rows.noise, order)
        self._covariance = covariance = RowCovariance(prior.apply, jacobian, noise)
        blocks = []
        if not is_balance.all():
            blocks.append(inverse_root(covariance.block(len(local), int((~is_balance).sum()))))
        if is_balance.any():
            blocks.append(balance_root(prior, rows))
        self._spread = block_diag(*blocks) if blocks else None
        self._coarse = self._recycled = None
        if (chosen := coarse_rows(prior, rows)) is not None:
            self._coarse = CoarseRows(prior, rows, chosen, trial, covariance, order)
        # One field has no small eigenvalues to speak of. With data, each step has new rows.
        if len(prior.fields) > 1 and prior.ranks.all(DATA not in rows.kind):
            self._recycled = Recycled(len(order), prior.ranks)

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
        """The tolerance is for the preconditioned residual, or for the error of the values.

        The multipliers are huge, and one product by Θ at the end would lose the digits of the
        values. So those are summed step by step.
        """
        with self.monitor.phase("conjugate gradients"):
            targets = targets[self._order] * self._factors
            reference = self._dots(targets, self._precondition(targets))
            start, finishing = self._start(targets, reference, similar)
            multiply, report = self._covariance.multiply, self.monitor.update
            system = System(multiply, self._precondition, self.patience, report, self._dots)
            renewed = self._take_over(similar.restart) if similar and similar.restart else 0
            recycled = self._recycled if targets.shape[1] == 1 else None
            if self._coarse is None or targets.shape[1] > 1:
                run = ConjugateGradients(system, start, reference, recycled)
                run.until(tolerance)
                now, iterations = run.now, run.iterations
            else:
                now, iterations, finishing = self._on_two_levels(
                    self._coarse, system, start, reference, tolerance, finishing
                )
            multipliers, values, residual = now
            # With the residual added, its error is of second order.
            own = np.einsum("ij,ik->jk", targets + residual, multipliers)
            energy = self._prior.ranks.sum(own)
            restart = _Restart(
                self._covariance.transposed, self._factors, multipliers, values, finishing, recycled
            )
            z = self._prior.restored(values)
        return Step(z, z, (energy + energy.T) / 2, renewed + iterations, restart)

    def approach(self, targets: np.ndarray, tolerance: float) -> Iterator[np.ndarray]:
        """The most probable z for many targets at once, ever better by a digit."""
        residual = targets[self._order] * self._factors
        values = np.zeros((self._covariance.transposed.shape[0], targets.shape[1]))
        system = self._covariance.multiply, self._precondition, residual, values
        digits = digit_by_digit(*system, tolerance, self.patience, self._prior.ranks)
        return map(self._prior.restored, digits)

    def _take_over(self, earlier: _Restart) -> int:
        """Adopt the directions of a step on other rows. Returns the products that this took."""
        if self._recycled is None or len(self._recycled) or not earlier.recycled:
            return 0

        def converted(directions: np.ndarray) -> np.ndarray:
            directions *= earlier.factors / self._factors
            if self._spread is not None:  # A fixed total's multiplier must stay at zero.
                wide = directions[len(self._local.order) :]
                with serial_blas():
                    basis = np.linalg.qr(self._spread)[0]
                    wide[:] = basis @ (basis.T @ wide)
            return directions

        self._recycled = earlier.recycled
        self._recycled.renew(
            converted, lambda x: self._covariance.multiply(x)[0], self._precondition
        )
        return len(self._recycled)

    def _on_two_levels(
        self,
        coarse: CoarseRows,
        system: System,
        start: Approximation,
        reference: np.ndarray,
        tolerance: float,
        finishing: _Finishing | None,
    ) -> tuple[Approximation, int, _Finishing | None]:
        """Iterate until a solve for the coarse rows leaves the values within the tolerance."""
        work = [0.0]

        def corrected(now: Approximation, tolerance: float) -> Approximation:
            now, spent = coarse.corrected(now, system, reference, tolerance)
            work.append(spent)
            return now

        def finished(residual: float, slack: float = 1.0) -> Approximation:
            run.until(max(residual, tolerance))
            if run.error <= tolerance:
                return run.now
            return corrected(run.now, slack * _FINISHING_SHARE * tolerance)

        if finishing is None:
            start = corrected(start, max(_STARTING_TOLERANCE, tolerance))
        run = ConjugateGradients(system, start, reference, self._recycled)
        if finishing is not None:
            now = finished(finishing.residual_for(tolerance))
            return now, run.iterations + math.ceil(sum(work)), finishing
        finishing = _Finishing(run.error, 1e-300)
        now = finished(_EARLIER * finishing.residual_for(tolerance), _EARLIER)
        while run.error > tolerance:
            earlier, residual = now.companion, run.error
            now = finished(min(finishing.residual_for(tolerance), residual / 3))
            gain = self._distance(earlier, now.companion) / residual
            finishing = finishing._replace(gain=max(gain, finishing.gain))
            if run.error <= finishing.residual_for(tolerance):
                return now, run.iterations + math.ceil(sum(work)), finishing
        return now, run.iterations + math.ceil(sum(work)), None

    def _distance(self, some: np.ndarray, others: np.ndarray) -> float:
        """Between the fields' values, relative to the latter."""
        is_value = self._prior.is_value
        both = np.column_stack([(some - others)[is_value], others[is_value]])
        apart, size = self._dots(both, both)
        return math.sqrt(apart / size) if size else math.inf

    def _start(
        self, targets: np.ndarray, reference: np.ndarray, similar: Step | None
    ) -> tuple[Approximation, _Finishing | None]:
        """Zero, or the solution of a similar step where that helps."""
        transposed = self._covariance.transposed
        if similar is None or similar.restart is None:
            values = np.zeros((transposed.shape[0], targets.shape[1]))
            return Approximation(np.zeros_like(targets), values, targets.copy()), None
        earlier: _Restart = similar.restart
        multipliers, values = (
            earlier.multipliers * (earlier.factors / self._factors),
            earlier.values,
        )
        if earlier.transposed is not transposed:
            change = transposed @ multipliers - earlier.transposed @ earlier.multipliers
            values = values + self._prior.apply(change)
        image = self._covariance.image(values, multipliers)
        size = self._dots(targets - image, self._precondition(targets - image))
        helps, is_near = size < reference, (size < _SIMILAR**2 * reference).all()
        start = Approximation(helps * multipliers, helps * values, targets - helps * image)
        return start, earlier.finishing if is_near else None
