"""One march from the first instant to the last, on points that follow the solution."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from kfpde.geometry import Points
from kfpde.runtime.capacity import check_fits
from kfpde.solution.trajectory import Segment, Trajectory, instants_of_a_step, weights_in_time
from kfpde.stepping.estimate import conserved_fields
from kfpde.stepping.events import Stretch
from kfpde.stepping.evolution import Evolution
from kfpde.stepping.first_state import first_state
from kfpde.stepping.linear import Singular
from kfpde.stepping.plan import Plan, Stalled
from kfpde.stepping.pressure import complete_pressures, speeds_of, weights_at
from kfpde.stepping.radau import Allowance, Step, Stepper
from kfpde.stepping.refusals import check_constraints, refuse_roughening
from kfpde.stepping.resolution import Resolution, Snapshot
from kfpde.stepping.spacing import even_points
from kfpde.stepping.system import System
from kfpde.stepping.transfer import Transfer
from kfpde.stepping.variation import Variation

# As shares of the whole time: the first step tried, the longest, and how far ahead a field's
# variation counts, since one that starts flat has none to measure its first errors against.
_FIRST_STEP, _LONGEST_STEP, _LOOKAHEAD = 1e-3, 0.2, 0.03
# A field that decays keeps its relative accuracy down to this share of its variation: without
# space, and with.
_FOLLOWED_DOWN_TO = 1e-6, 0.1
# The share of its flow's step that a pressure may insist on, once this share of the time is over.
_FOR_PRESSURE, _BRIEF = 0.15, 0.05
# The share of a step in which the constraints are met.
_INSTANT = 1e-12
_MOST_GROWTH, _MOST_SHRINKING = 4.0, 10.0
# The first step on new points may seem so many times too long.
_SETTLING = 20.0
# After Newton's iteration has failed, the steps grow again by no more than this.
_RECOVERY = 1.5
# Negative diffusion up to this share of the positive is taken for an error of the points.
_UNDERSHOOT = 0.05
# Where a factorisation is dear, the step stays as it is until it could grow by this factor.
_WORTH_GROWING = 1.8
# A step and an instant's points cost as much as so many values: in Python, and in the stencils.
_OVERHEAD, _WORK_OF_NEW_POINTS = 600, 10
_USUAL_ITERATIONS = 2.5
_BYTES_UNCHECKED = 100_000_000


class March:
    """`before` is the variation that a coarser march has found."""

    def __init__(
        self,
        evolution: Evolution,
        plan: Plan,
        before: Variation | None,
        report: Callable[[str], None],
    ) -> None:
        self.evolution, self.plan, self._before, self._report = evolution, plan, before, report
        self.clock, self.work, self.steps, self._kept_bytes = 0.0, 0.0, 0, 0
        self.stalled: str | None = None
        self.variation: Variation | None = None
        self.beginnings: list[float] = []
        self.point_sets: list[Points | None] = []
        # For each field: the rounding in its values, and its greatest diffusivity so far.
        self.rounding, self._diffusivity = np.zeros((2, len(evolution.names)))
        self.resolution = Resolution(evolution, plan.tolerance, plan.limits, plan.seed)
        # For each field, the integral over time of the squares of the steps' own errors.
        self.step_errors = np.zeros(len(evolution.names))
        # For each pressure, the same of the volume that it makes up, and of its whole flow's.
        self.leaks = np.zeros((2, len(evolution.names)))
        self._segments: list[Segment] = []
        self._clocks, self._values = [0.0], list[np.ndarray]()
        self._tried = np.zeros(len(evolution.names))
        self._stages = 3 if evolution.dimension else 5
        # Two marches with the same steps would hide their common error.
        finer = min(100 * plan.tolerance, 1) ** (0.5 / (self._stages + 1))
        self._longest = _LONGEST_STEP * finer * evolution.span

    @cached_property
    def _is_conserved(self) -> np.ndarray:
        return conserved_fields(self.evolution)

    @property
    def trajectory(self) -> Trajectory:
        return Trajectory(self._segments)

    @np.errstate(all="ignore")
    def run(self, stretches: list[Stretch]) -> March:
        evolution, plan, points = self.evolution, self.plan, None
        if evolution.space is not None:
            points = even_points(evolution, plan.limits.widest, plan.seed)
        self._use(System(evolution, points))
        self.y = self._first_state(self.system)
        try:
            for self._stretch in stretches:
                self._begin()
                for stop in self._stretch.stops:
                    while self.clock < stop:
                        self._advance(stop)
        except Stalled as stalled:
            self.stalled = stalled.cause
        self._close_segment()
        return self

    def _first_state(self, system: System) -> np.ndarray:
        state = first_state(self.evolution, system.copies.inside, system.copies.regions)
        return system.with_ghosts(state).ravel()

    def _begin(self) -> None:
        """Meet the constraints after a jump, on points that resolve the state."""
        self._began = self.clock
        self.beginnings.append(self.clock)
        self._last: tuple[np.ndarray, float] | None = None
        self._length, self._ceiling = (
            _FIRST_STEP * self._longest / _LONGEST_STEP,
            self.evolution.span,
        )
        self._has_failed = False
        self._origin = self._present()
        self.y = self._settled(given := self.y)
        if not self.clock and (field := self._roughening()) is not None:
            refuse_roughening(self.evolution, field)
        while self.plan.is_adaptive:
            given_here = None if self.clock else given
            if (points := self.resolution.at_start(self._snapshot(self.y), given_here)) is None:
                break
            given = self._move(points)
        if not self.clock and (self.plan.is_adaptive or not self.evolution.dimension):
            later = self._before.sizes[-1] if self._before else 0 * self._tried
            check_constraints(self.system, given, self.y, later, self._stepper.coupling)

    def _roughening(self) -> int | None:
        """A field whose diffusion is negative by more than an undershoot would explain."""
        positive, negative = self.system.diffusivities()
        self._diffusivity = np.maximum(self._diffusivity, positive)
        return next(iter(np.flatnonzero(negative > _UNDERSHOOT * self._diffusivity).tolist()), None)

    def _move(self, points: Points) -> np.ndarray:
        """Go on from these points. Returns the state as it was before it met the constraints."""
        old, y, masses = self._origin if self.clock == self._began else self._present()
        self._close_segment()
        self._use(System(self.evolution, points))
        if not self.clock:
            y = self._first_state(self.system)
        else:
            transfer = Transfer(old, self.system)
            y = transfer.conserved(y, masses * self._is_conserved[:, None])
            self._last = self._last and (transfer.interpolated(self._last[0]), self._last[1])
        # A line keeps its ends, so without ghosts or constraints its state has nothing to meet.
        is_met = self.evolution.dimension == 1 and all(self.evolution.time_orders.values())
        is_met &= self.clock > self._began and not len(self.system.anchors)
        self.y = y if is_met else self._settled(y)
        return y

    def _present(self) -> tuple[System, np.ndarray, np.ndarray]:
        return self.system, self.y, self._stepper.character.mass

    def _use(self, system: System) -> None:
        self.system, self._stepper = system, Stepper(system, self._stages)
        self._spend(_WORK_OF_NEW_POINTS)

    def _settled(self, y: np.ndarray) -> np.ndarray:
        clock = float(np.clip(self.clock, self._stretch.start, self._stretch.stop))
        length = (
            _INSTANT * self._length * (self.system.spacing.min() / self.system.spacing.max()) ** 2
        )
        if self.evolution.flows:
            if self.clock > self._began:
                try:
                    return self._stepper.projected(y, clock, self._length, self._scales(y))
                except Singular:
                    raise Stalled("constraints") from None
            # A pressure cannot be found in no time.
            length = self.plan.tolerance * self._length
        if (settled := self._stepper.settled(y, clock, length, self._scales(y))) is None:
            raise Stalled("constraints")
        return settled

    def _fields(self, y: np.ndarray) -> np.ndarray:
        return y.reshape(*self.system.shape, *y.shape[1:])[: len(self._tried)]

    def _scales(self, y: np.ndarray) -> np.ndarray:
        """What each field's error counts against."""
        fields, shares, has_space = (
            self._fields(y),
            self.system.shares,
            self.evolution.dimension > 0,
        )
        sizes = (self.variation or Variation(fields, shares)).sizes[-1]
        if self._before is not None and has_space:
            sizes = np.maximum(
                sizes, self._before.until(self.clock + _LOOKAHEAD * self.evolution.span)
            )
        if self.clock > 0:
            present = np.sqrt(fields**2 @ shares)
            sizes = np.minimum(sizes, np.maximum(present, _FOLLOWED_DOWN_TO[has_space] * sizes))
        return self.completed(np.maximum(sizes, 1e-6 * self._tried))

    def weights(self, clocks: np.ndarray) -> np.ndarray:
        """By field, how much these instants count in its error."""
        latest = np.searchsorted(self.beginnings, clocks, "right") - 1
        return weights_at(self.evolution, clocks - np.take(self.beginnings, latest))

    def completed(self, sizes: np.ndarray) -> np.ndarray:
        return self._stepper.coupling.completed(self.evolution, sizes)

    def _snapshot(self, y: np.ndarray, length: float = 0.0) -> Snapshot:
        noise, character = self._stepper.noise, self._stepper.character
        age = self.clock + length - self._began
        return Snapshot(
            self.system,
            self._fields(y),
            self._scales(y),
            noise,
            character,
            self._stepper.coupling.density,
            age,
        )

    def _spend(self, steps: float) -> None:
        self.work += steps * (_OVERHEAD + self.system.size * max(self.system.nodes.count / 20, 1))

    def _advance(self, stop: float) -> None:
        """Try one step towards this instant."""
        evolution, stepper, plan = self.evolution, self._stepper, self.plan
        self._check(stop)
        count = math.ceil((stop - self.clock) / self._length * (1 - 1e-9))
        length = (stop - self.clock) / count if count <= 3 else self._length
        allowed = Allowance(plan.tolerance, self._scales(self.y), self._stretch[:2])
        iterations = stepper.iterations
        step = stepper.attempt(self.y, self._guess(length), self.clock, length, allowed)
        self._spend(max((stepper.iterations - iterations) / _USUAL_ITERATIONS, 1))
        self.work += self.system.pattern.spent()
        if step is None:
            # A second failure in a row may be the guess's fault.
            self._last = None if self._has_failed else self._last
            self._length = self._ceiling = length / (2 if self._last else 4)
            self._has_failed = True
            return
        self._has_failed = False
        changes = stepper.sizes(step.changes, self.system.shares)
        if (step.errors <= changes + stepper.noise).all():
            self._tried = np.maximum(self._tried, changes)
        errors = step.errors / allowed.errors(evolution.shared(changes), stepper.noise)
        error = np.max(errors[evolution.is_controlled]) + 1e-30
        gain = np.clip(0.85 * error ** (-1 / (self._stages + 1)), 1 / _MOST_SHRINKING, _MOST_GROWTH)
        # The state settles at once on new points. Shorter steps would only follow that.
        if not self._values and self.clock > self._began and 1 < error < _SETTLING:
            error, gain = 1.0, 0.8
        if error > 1:
            # Straight after a jump, a shorter step is hardly better until it is far shorter.
            self._length = length * (gain if self.clock > self._began else min(gain, 0.25))
            return
        points, is_spoilt = None, False
        if plan.is_adaptive:
            ahead = self._snapshot(self.y + step.changes[:, -1], length)
            ahead = ahead._replace(scales=np.maximum(ahead.scales, evolution.shared(changes)))
            points, is_spoilt = self.resolution.after_step(ahead, self._fields(self.y))
        if not is_spoilt:
            own = np.clip(step.errors - stepper.noise, 0, step.errors / np.maximum(errors, 1))
            self.step_errors += length * evolution.is_controlled * own**2
            if evolution.flows and self._values:
                gain = min(gain, self._gain_for_pressure(step, length, allowed, error))
            self._accept(step, stop if count == 1 else self.clock + length)
            if plan.is_adaptive and self._roughening() is not None:
                raise Stalled("roughening")
            if stepper.is_dear and points is None and 0.9 < gain < _WORTH_GROWING:
                gain = 1.0
            wanted = max(gain * length, self._length * (gain > 1))
            self._ceiling = min(_RECOVERY * self._ceiling, evolution.span)
            self._length = min(wanted, self._ceiling, self._longest)
        if points is not None and self.clock < evolution.span:
            self._move(points)

    def _gain_for_pressure(
        self, step: Step, length: float, allowed: Allowance, error: float
    ) -> float:
        """A pressure is of lower order in time. After a jump it is briefly unbounded."""
        age = (self.clock + length - self._began) / (_BRIEF * self.evolution.span)
        jump = self._stepper.pressure_jump(self.y, step, allowed) * min(age, 1) + 1e-30
        least = _FOR_PRESSURE * error ** (-1 / (self._stages + 1))
        return max(0.85 * jump ** (-1 / self._stages), least, 0.5)

    def _check(self, stop: float) -> None:
        # A march that is nearly through is worth finishing.
        if self.work > self.plan.budget * (1 + self.clock / self.evolution.span / 2):
            raise Stalled("budget")
        resolved = abs(self.evolution.time(self.clock)) + self.clock
        if self._length < max(1e-14 * resolved, 1e-30 * self.evolution.span):
            raise Stalled("steps")
        if not np.abs(self.y).max() < 1e150:
            raise Stalled("steps")

    def _guess(self, length: float) -> np.ndarray:
        """The last step's polynomial, carried on."""
        if self._last is None:
            return np.zeros((len(self.y), self._stages))
        changes, before = self._last
        shares = 1 + self._stepper.tableau.instants * length / before
        return changes @ weights_in_time(self._stages, shares)[:, 1:].T - changes[:, -1:]

    def _accept(self, step: Step, clock: float) -> None:
        states = np.column_stack([self.y, self.y[:, None] + step.changes])
        values, shares = self._fields(states).copy(), self.system.shares
        if self.evolution.flows:
            speeds = speeds_of(self.evolution, self._scales(self.y))
            leaks = self.system.stabilizer.leaks(values[..., -1])
            whole = speeds * self._stepper.coupling.divergence
            self.leaks += (clock - self.clock) * np.array([leaks, whole])
            clocks = self.clock + (clock - self.clock) * instants_of_a_step(self._stages)
            clocks = np.clip(clocks, *self._stretch[:2])
            complete_pressures(self.evolution, self.system.nodes, values, clocks)
        self.variation = self.variation or Variation(values[..., 0], shares)
        weights = self.weights(np.array([(self.clock + clock) / 2]))
        self.variation.add(values, shares, clock, weights[:, 0])
        self._values.append(values)
        self._clocks.append(clock)
        self._last, self.y = (step.changes, clock - self.clock), states[:, -1].copy()
        self.clock, self.steps = clock, self.steps + 1
        self.rounding = np.maximum(self.rounding, self._stepper.noise)
        self._kept_bytes += values.nbytes
        if (
            self._kept_bytes // _BYTES_UNCHECKED
            > (self._kept_bytes - values.nbytes) // _BYTES_UNCHECKED
        ):
            remedy = "Solve for a shorter time, or ask for less accuracy."
            check_fits(2 * self._kept_bytes, "Keeping the further time steps", remedy)
        self._report(f"{self.evolution.instant(clock)}, {clock / self.evolution.span:.0%}")

    def _close_segment(self) -> None:
        if self._values:
            system, values = self.system, np.stack(self._values, axis=1)
            shares = system.shares[: len(system.X)]
            self._segments.append(Segment(system.nodes, shares, np.array(self._clocks), values))
            self.point_sets.append(system.points)
        self._clocks, self._values = [self.clock], []
