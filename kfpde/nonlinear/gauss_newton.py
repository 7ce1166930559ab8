"""The one Gauss–Newton loop: minimise zᵀΘ⁻¹z + eᵀΣ⁻¹e subject to F(z, θ) + e = 0."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from kfpde.backends.interface import Backend, Rows, row_deviations, totalled
from kfpde.errors import ConvergenceError, ProblemError
from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.linear_step import ParameterPrior, Proposal, propose, rows_at
from kfpde.problem import Collocation, Linearization
from kfpde.solution.record import Iteration

_FORWARD_TOLERANCE, _INVERSE_TOLERANCE = 1e-9, 1e-5
_ROUNDING = 1e-13
_SHORTEST_STEP = 2e-4
# The residual may rise, as long as it stays below the largest of this many before it.
_MEMORY = 3
# A positive parameter changes by at most e to this power in a step.
_LARGEST_LOG_CHANGE = 1.5
# While the steps are this large, a rough linear solve will do.
_FAR, _ROUGH_TOLERANCE = 1e-2, 1e-7
# After a step below the first, which cuts the residual to the second share, the Jacobian is kept.
_NEAR, _CONTRACTING = 0.1, 0.05
# On up to so many measurements a new Jacobian costs little, and gives the exact minimiser.
_CHEAP_SIZE = 4000
# The objective before the parameters move, over that after, beyond which rounding shows.
_CANCELLING = 1e6
# In tolerances: what may be left to do once the objective has settled.
_NEARLY = 30.0


class Iterate(NamedTuple):
    """z about its mean, θ and e, with F and its derivatives there."""

    values: np.ndarray
    theta: np.ndarray
    errors: np.ndarray
    at: Linearization

    @property
    def residual(self) -> np.ndarray:
        return self.at.residual + self.errors

    def targets(self, rows: Rows) -> np.ndarray:
        """The right-hand side of the linearised rows, and then a column for each parameter."""
        own = rows.jacobian @ self.values - self.at.residual
        return np.column_stack([own, self.at.parameter_jacobian])

    @property
    def finite_rows(self) -> np.ndarray:
        residual, jacobian, by_parameter = self.at
        return np.isfinite(residual + jacobian @ np.ones(jacobian.shape[1]) + by_parameter.sum(1))


class Outcome(NamedTuple):
    """Where the loop ended, and its last linear step. `failure` is None if it converged."""

    iterate: Iterate
    rows: Rows
    proposal: Proposal | None
    history: list[Iteration]
    failure: str | None
    is_linear: bool = False
    ran_out_of_steps: bool = False


def rms(values: np.ndarray) -> float:
    return math.sqrt(np.einsum("i,i", values, values) / max(len(values), 1))


def _has_cancelled(proposal: Proposal) -> bool:
    """Whether the step is a small difference of huge fields, and has lost its digits.

    That is so where precise data meet parameters that are far off. The next step is clean.
    """
    before = proposal.step.energy[0, 0]
    return bool(len(proposal.change) and before > _CANCELLING * (abs(proposal.objective) + 1))


class GaussNewton:
    def __init__(
        self,
        context: SolveContext,
        collocation: Collocation,
        backend: Backend,
        mean: np.ndarray,
        prior: ParameterPrior,
    ) -> None:
        self._context, self.collocation, self.backend = context, collocation, backend
        self._mean, self.prior, self._ranks = mean, prior, backend.ranks
        self._is_inverse = bool(collocation.is_data.any() or len(prior.center))
        default = _INVERSE_TOLERANCE if self._is_inverse else _FORWARD_TOLERANCE
        self._tolerance = max(context.settings.tolerance or default, _ROUNDING)
        self._linear_tolerance = context.settings.linear_tolerance
        has_several = len(backend.fields) > 1 and not len(prior.center)
        self._finds_field = has_several and bool(collocation.is_data.any())
        if self._finds_field:
            # Noise leaves far more of a coefficient open than the last digits of a step settle.
            enough = min(1e-2 * self._tolerance, _ROUGH_TOLERANCE)
            self._linear_tolerance = max(self._linear_tolerance, enough)
        self._units = np.divide(
            1, backend.deviations, out=np.zeros(backend.size), where=backend.deviations > 0
        )

    def iterate_at(self, values: np.ndarray, theta: np.ndarray, errors: np.ndarray) -> Iterate:
        with self._context.monitor.phase("equations"):
            at = self.collocation.linearize(self._mean + values, theta)
        return Iterate(values, theta, errors, at)

    def is_finite(self, now: Iterate) -> bool:
        return self._ranks.all(now.finite_rows.all())

    def _dot(self, left: np.ndarray, right: np.ndarray) -> float:
        """Over all ranks, as is everything that the loop decides by."""
        return float(self._ranks.sum(np.einsum("i,i", left, right)))

    def _rms(self, values: np.ndarray) -> float:
        own = np.array([np.einsum("i,i", values, values), len(values)])
        squares, count = self._ranks.sum(own)
        return math.sqrt(squares / max(count, 1))

    def _worst_row(self, sizes: np.ndarray) -> str | None:
        """The row of the largest size, unless all are zero."""
        row = int(np.argmax(sizes))
        own = float(sizes[row]), self.collocation.describe_row(row) if sizes[row] else None
        return max(self._ranks.gather(own), key=lambda each: each[0])[1]

    def solve(self, now: Iterate) -> Outcome:
        """Iterate from `now`. A failure is returned, with the last iterate, rather than raised."""
        settings, history = self._context.settings, list[Iteration]()
        if broken := self._worst_row(~now.finite_rows):
            raise ProblemError(
                f"{broken} or its derivative is not finite at the first guess. Check the data "
                "there, or give a better guess with kf.Field(initial=...)."
            )
        deviations = self.backend.deviations
        recent: deque[np.ndarray] = deque(maxlen=_MEMORY)
        proposal, before, size_before, length = None, None, 0.0, 1.0
        for _ in range(settings.max_steps):
            rows, flat = rows_at(self.collocation, now.at, deviations, now.theta, self._ranks)
            rough = size_before > _FAR and len(history) + 1 < settings.max_steps
            rough &= self._linear_tolerance < _ROUGH_TOLERANCE
            try:
                proposal = self._propose(now, rows, rough, proposal)
            except ConvergenceError as error:
                return Outcome(now, rows, proposal, history, str(error))
            weights = 1 / row_deviations(rows, deviations, self._ranks)
            direction = self._relative_step(now, proposal)
            full, size = self._moved(now, proposal, 1.0), math.sqrt(self._dot(direction, direction))
            left, is_linear = self._left_to_do(now, full, weights, size, size_before)
            if before is not None and self._is_jitter(direction, before, proposal, history[-1]):
                left = min(left, self._unforeseen(now, full, weights))
            elif history and self._is_within_noise(left, proposal, history[-1]):
                left = self._unforeseen(now, full, weights)
            is_blurred = (rough and proposal.step.iterations) or _has_cancelled(proposal)
            if left <= self._tolerance and not is_blurred:
                history.append(self._record(full, weights, proposal, 1.0))
                failure = self._unmoved_row(flat & (full.at.residual != 0))
                return Outcome(
                    full, rows, proposal, history, failure, is_linear and len(history) == 1
                )
            recent.append(now.residual)
            bar = max(self._rms(weights * each) for each in recent)
            length = self._first_length(direction, before, length, proposal)
            trial = full if length == 1 else self._moved(now, proposal, length)
            while not self._is_acceptable(now, trial, weights, (1 - 1e-4 * length) * bar):
                if (length := length / 2) < _SHORTEST_STEP:
                    failure = self._failure(now, weights, "stalled: no step reduces the residual")
                    return Outcome(now, rows, proposal, history, failure)
                trial = self._moved(now, proposal, length)
            if length == 1 and self._keeps_jacobian(now, trial, weights, size):
                trial = trial._replace(at=trial.at._replace(jacobian=now.at.jacobian))
            now, before, size_before = trial, direction, size
            history.append(self._record(now, weights, proposal, length))
        cause = f"did not converge in max_steps={settings.max_steps} (its last step was {size:.0e})"
        failure = self._failure(now, weights, cause, ", more steps")
        return Outcome(now, rows, proposal, history, failure, ran_out_of_steps=True)

    def _keeps_jacobian(
        self, now: Iterate, trial: Iterate, weights: np.ndarray, size: float
    ) -> bool:
        """Whether it still serves, and with it the back end's factors and its last multipliers.

        The result meets the same conditions. Only where the norm is weighed against noise does it
        depend on the Jacobian by more than a small share of its own error.
        """
        is_exact = self._ranks.all(not self.collocation.noise.nnz)
        pays = self.backend.reuses_systems and self._ranks.sum(self.backend.size) > _CHEAP_SIZE
        if self._is_inverse or not (is_exact and pays):
            return False
        before, after = (self._rms(weights * each.residual) for each in (now, trial))
        return size < _NEAR and after < _CONTRACTING * before

    def _propose(self, now: Iterate, rows: Rows, rough: bool, last: Proposal | None) -> Proposal:
        tolerance = max(self._linear_tolerance, _ROUGH_TOLERANCE * rough)
        targets = now.targets(rows)
        system = self.backend.linearize(rows, self._context.monitor)
        step = system.solve(targets, tolerance, last.step if last else None)
        return propose(step, rows, targets, now.theta, self.prior)

    def _moved(self, now: Iterate, to: Proposal, length: float) -> Iterate:
        values = to.values if length == 1 else now.values + length * (to.values - now.values)
        errors = now.errors + length * (to.errors - now.errors)
        return self.iterate_at(values, now.theta + length * to.change, errors)

    def _size(self, values: np.ndarray) -> float:
        """In prior deviations. A large mean counts a little, for the rounding that it brings."""
        return self._rms(values * self._units) + 1e-4 * self._rms(self._mean * self._units) + 1e-150

    def _relative_step(self, now: Iterate, to: Proposal) -> np.ndarray:
        """The full step, scaled so that its norm is the relative change of the unknowns."""
        step, least = (to.values - now.values) * self._units, 1e-3 * self._size(to.values)
        for where in self.backend.slices.values():
            ends = (self._rms(each.values[where] * self._units[where]) for each in (now, to))
            step[where] /= max(*ends, least) * math.sqrt(self._ranks.sum(where.stop - where.start))
        sizes = np.where(self.prior.positive, 1, np.abs(now.theta) + np.abs(to.change))
        return np.append(step, to.change / (sizes + np.linalg.norm(to.root, axis=1) + 1e-300))

    def _whole(self, parts: np.ndarray) -> np.ndarray:
        """With the sum of all ranks' terms of a balance row on the first, as a residual has it."""
        owner = self.collocation.owner
        return totalled(parts, owner, self._ranks) * ((owner >= 0) | (self._ranks.rank == 0))

    @np.errstate(all="ignore")
    def _remainder(self, now: Iterate, trial: Iterate) -> np.ndarray:
        """What the linearisation did not foresee."""
        residual, jacobian, by_parameter = now.at
        foreseen = jacobian @ (trial.values - now.values)
        foreseen += np.einsum("ij,j->i", by_parameter, trial.theta - now.theta)
        return trial.at.residual - residual - self._whole(foreseen)

    @np.errstate(all="ignore")
    def _unforeseen(self, now: Iterate, full: Iterate, weights: np.ndarray) -> float:
        """The remainder of the worst condition, relative to the fields."""
        if not self.is_finite(full):
            return math.inf
        condition = self.collocation.condition
        length = 1 + self._ranks.max(condition.max())
        squares = np.bincount(condition, (weights * self._remainder(now, full)) ** 2, length)
        squares, counts = self._ranks.sum(np.array([squares, np.bincount(condition, None, length)]))
        worst = np.max(squares / np.maximum(counts, 1))
        return math.sqrt(worst) / self._size(full.values)

    def _is_jitter(
        self, direction: np.ndarray, before: np.ndarray, to: Proposal, last: Iteration
    ) -> bool:
        """Whether the steps are only the rounding of the linear solves, which precise data magnify.

        Such steps are small, do not shrink, and lead nowhere: the objective, which changes by one
        over a posterior deviation, stays as it is.
        """
        size, size_before = np.linalg.norm(direction), np.linalg.norm(before)
        return bool(
            self._is_inverse
            and 0.7 * size_before < size < _FAR
            and np.einsum("i,i", direction, before) < 0.5 * size * size_before
            and abs(to.objective - last.objective) < 1 + 0.05 * to.objective
        )

    def _is_within_noise(self, left: float, to: Proposal, last: Iteration) -> bool:
        """Whether another costly step would move the fields by far less than their deviation."""
        return bool(
            self._finds_field
            and to.step.iterations
            and self._context.settings.tolerance is None
            and left < _NEARLY * self._tolerance
            and abs(to.objective - last.objective) < 2
        )

    def _left_to_do(
        self, now: Iterate, full: Iterate, weights: np.ndarray, size: float, size_before: float
    ) -> tuple[float, bool]:
        """The relative size of the steps that would follow the full one; whether F is linear."""
        if (unforeseen := self._unforeseen(now, full, weights)) == math.inf:
            return math.inf, False
        is_linear = np.array_equal(now.at.jacobian.data, full.at.jacobian.data)
        is_linear &= np.array_equal(now.at.parameter_jacobian, full.at.parameter_jacobian)
        # Rounding in a far-off first guess, or a jump in F, can leave something even then.
        if self._ranks.all(is_linear) and unforeseen <= _FORWARD_TOLERANCE:
            return 0.0, True
        if not self._is_inverse:
            return min(unforeseen, size), False
        # Data pull along the constraints too, where Gauss–Newton converges only linearly.
        rate = min(size / size_before, 0.9) if size_before else 0.5
        to_come = size * max(rate / (1 - rate), 0.1)
        is_rounding = unforeseen < _ROUNDING and size < 1e-6
        return 0.0 if is_rounding else max(to_come, unforeseen), False

    def _first_length(
        self, direction: np.ndarray, before: np.ndarray | None, length: float, to: Proposal
    ) -> float:
        """One, unless the steps swing to and fro (Aitken), or would multiply a parameter wildly."""
        largest = np.abs(to.change[self.prior.positive]).max(initial=0)
        allowed = min(1.0, _LARGEST_LOG_CHANGE / largest) if largest else 1.0
        if before is None:
            return allowed
        rate = self._dot(direction, before) / max(self._dot(before, before), 1e-300)
        swinging = length / (1 - rate) if rate < 1 else 1.0
        return min(allowed, max(swinging, 0.1)) if swinging < 0.7 else allowed

    @np.errstate(all="ignore")
    def _is_acceptable(self, now: Iterate, trial: Iterate, weights: np.ndarray, bar: float) -> bool:
        if not self.is_finite(trial):
            return False
        if self._rms(weights * trial.residual) <= bar:
            return True
        # A step along the constraints must raise a residual that was nearly zero. It is sound
        # while the terms that it changes outweigh what the linearisation missed.
        changed = abs(now.at.jacobian) @ np.abs(trial.values - now.values)
        changed += np.abs(now.at.parameter_jacobian) @ np.abs(trial.theta - now.theta)
        share = 0.3 if self._is_inverse else 0.01
        missed = self._rms(weights * self._remainder(now, trial))
        return missed <= share * self._rms(weights * self._whole(changed))

    def _record(self, now: Iterate, weights: np.ndarray, to: Proposal, length: float) -> Iteration:
        residual = self._rms(weights * now.residual) / self._size(now.values)
        self._context.monitor.update(f"step of length {length:.2g}, residual {residual:.0e}")
        return Iteration(to.objective, residual, float(length), to.step.iterations)

    def _unmoved_row(self, unmoved: np.ndarray) -> str | None:
        if (row := self._worst_row(unmoved)) is None:
            return None
        return (
            f"{row} is not met, and does not change with the unknowns there, so no step can mend "
            "it. Give a first guess at which it does, with kf.Field(initial=...)."
        )

    def _failure(self, now: Iterate, weights: np.ndarray, cause: str, remedy: str = "") -> str:
        worst = self._worst_row(np.abs(weights * now.residual) + 1e-300)
        return (
            f"Gauss-Newton {cause}. The residual is largest for {worst}. The problem may have no "
            "solution. If it has one, give a closer first guess with kf.Field(initial=...)"
            f"{remedy}, or more points."
        )
