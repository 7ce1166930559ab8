"""One step of Radau IIA, which is collocation in time: L-stable, and stiffly accurate."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from kfpde.solution.trajectory import instants_of_a_step, weights_in_time
from kfpde.stepping.character import Character, character_of
from kfpde.stepping.damping import damping_of
from kfpde.stepping.linear import ROUGHLY, Singular, Solve
from kfpde.stepping.pressure import Coupling, coupling_of, first_of_stages
from kfpde.stepping.system import Evaluation, System

# Of one step: the iterations, the further Jacobians where those are cheap, and the iterates mixed.
_MOST_ITERATIONS, _MOST_RENEWALS, _MIXED = 10, 2, 4
# Newton's iteration ends once what it leaves is below this share of the error allowed.
_NEWTON_SHARE = 0.02
# Where a factorisation is dear, it is kept while each iteration gains this much.
_KEEP_BELOW = 0.2
# An error of so many roundings is always allowed.
_ROUNDINGS = 30.0
_SIGNS = np.random.default_rng(0).choice([-1.0, 1.0], 10_007)


class Tableau(NamedTuple):
    """`rates` takes the changes at the stages to the rates there.

    `shifts` are its eigenvalues, the real one first and one of each conjugate pair, and `into` and
    `back` change to and from their basis. `at_probes` gives the changes and the rates at `probes`.
    """

    instants: np.ndarray
    rates: np.ndarray
    shifts: list[complex]
    into: np.ndarray
    back: np.ndarray
    probes: np.ndarray
    at_probes: tuple[np.ndarray, np.ndarray]


@functools.cache
def tableau(stages: int) -> Tableau:
    """For an odd number of stages. The order is twice that, less one."""
    instants = instants_of_a_step(stages)
    rates = weights_in_time(stages, instants[1:], 1)[:, 1:]
    values, vectors = np.linalg.eig(rates)
    kept = np.argsort(values.imag)[stages // 2 :]
    vectors[:, kept[0]] = vectors[:, kept[0]].real
    shifts = [values[kept[0]].real, *values[kept[1:]]]
    into, back = (
        np.linalg.inv(vectors)[kept].T,
        (vectors[:, kept] * np.r_[1, [2] * (stages // 2)]).T,
    )
    # Midway between stages the polynomial is furthest from the solution.
    probes = ((instants[1:] + instants[:-1]) / 2)[[0, stages // 2, -1]]
    changes, slopes = (weights_in_time(stages, probes, order)[:, 1:].T for order in (0, 1))
    return Tableau(instants[1:], rates.T, shifts, into, back, probes, (changes, slopes))


class Step(NamedTuple):
    """The changes from the first state at each stage, and each field's RMS error."""

    changes: np.ndarray
    errors: np.ndarray


class Stepper:
    """Steps on one system. It keeps the Jacobians and their factors for as long as they serve."""

    def __init__(self, system: System, stages: int) -> None:
        self.system, self.tableau = system, tableau(stages)
        self.is_dear = system.evolution.dimension > 1
        self.length, self.iterations = 0.0, 0
        self.noise = np.zeros(len(system.evolution.names))
        self.character = Character(*np.zeros((5, len(self.noise), len(system.X))))
        self.coupling = Coupling(*np.zeros((3, len(self.noise))))
        self._solvers: list[Solve] = []
        self._contraction = 1.0
        # Newton's iteration must converge in small cells too.
        self._newton_shares = (system.shares + 1 / len(system.shares)) / 2
        self._signs = np.resize(_SIGNS, system.size)

    def sizes(self, changes: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Each field's RMS, at the worst of the instants."""
        fields = changes.reshape(*self.system.shape, -1)[: len(self.noise)]
        return np.sqrt((shares @ (fields * fields)).max(axis=1))

    @np.errstate(all="ignore")
    def attempt(
        self, y: np.ndarray, guess: np.ndarray, clock: float, length: float, allowed: Allowance
    ) -> Step | None:
        """None if Newton's iteration fails."""
        system, rule = self.system, self.tableau
        known = system.known(allowed.within(clock + length * rule.instants))
        keeps = self.is_dear and abs(length / (self.length or np.inf) - 1) < 1e-6
        for is_fresh in (False, True) if keeps and self._contraction < _KEEP_BELOW else (True,):
            try:
                if (changes := self._newton(y, guess, known, length, allowed, is_fresh)) is None:
                    continue
                at, rates = (changes @ each for each in rule.at_probes)
                known = system.known(allowed.within(clock + length * rule.probes))
                defects = system.evaluate(y[:, None] + at, rates / length, known).residual
                errors = np.column_stack([self._solvers[0](each, ROUGHLY) for each in defects.T])
            except Singular:
                break
            sizes = self.sizes(errors, system.shares)
            return Step(changes, sizes) if np.isfinite(sizes).all() else None
        self.length = 0.0
        return None

    def pressure_jump(self, y: np.ndarray, step: Step, allowed: Allowance) -> float:
        """The pressures' jump at a step's start, which is their error, over what is allowed."""
        system, flows = self.system, list(self.system.evolution.flows)
        jumps = first_of_stages(step.changes.reshape(*system.shape, -1)[flows])
        both = np.array([jumps, y.reshape(system.shape)[flows]])
        errors, sizes = np.sqrt((both - (both @ system.shares)[..., None]) ** 2 @ system.shares)
        limits = allowed.tolerance * np.maximum(allowed.scales[flows], sizes)
        return float(np.max(errors / (limits + 1e-300)))

    def _newton(
        self,
        y: np.ndarray,
        changes: np.ndarray,
        known: list[np.ndarray],
        length: float,
        allowed: Allowance,
        is_fresh: bool,
    ) -> np.ndarray | None:
        """Anderson's mixing makes up for the one Jacobian that serves all stages."""
        rule, evolution, before = self.tableau, self.system.evolution, np.inf
        is_due, renewals = is_fresh, 0 if self.is_dear else _MOST_RENEWALS
        history, limits = list[tuple[np.ndarray, np.ndarray]](), np.full(len(self.noise), np.inf)
        for count in range(_MOST_ITERATIONS):
            states, rates = y[:, None] + changes, changes @ rule.rates / length
            found = self.system.evaluate(states, rates, known)
            self.iterations += 1
            if not np.isfinite(found.residual).all():
                return None
            if is_due:
                found, history = self._factor(found, states, length, allowed), []
            sides = (found.residual @ rule.into).T
            solved = [self._solvers[0](sides[0].real)]
            solved += [
                solve(side) for solve, side in zip(self._solvers[1:], sides[1:], strict=True)
            ]
            correction = (np.column_stack(solved) @ rule.back).real
            changes = changes - correction
            if not history:
                # An iterate that runs away must not widen its own limits.
                moved = evolution.shared(self.sizes(changes, self.system.shares))
                limits = np.minimum(limits, allowed.errors(moved, self.noise))
            size = (self.sizes(correction, self._newton_shares) / limits)[
                evolution.is_controlled
            ].max()
            # Until it is measured, the contraction is taken as somewhat worse than the last.
            self._contraction = size / before if count else max(self._contraction, 1e-6) ** 0.7
            ratio, before = self._contraction, size
            if size < 1e-2 * _NEWTON_SHARE or size * ratio < _NEWTON_SHARE * (1 - ratio):
                self._contraction = min(ratio, 0.5 if count else 1.0)
                return changes
            is_slow = count and not size * ratio ** (_MOST_ITERATIONS - count) < _NEWTON_SHARE
            if is_due := bool(is_slow and renewals and ratio < 2):
                renewals -= 1
            elif is_slow and len(history) > 1 + (ratio < 1):
                return None
            fields = correction.reshape(len(evolution.blocks), -1)[: len(limits)]
            history.append((changes, (fields / limits[:, None])[evolution.is_controlled].ravel()))
            changes = changes if is_due else _mixed(history[-_MIXED:])
        return None

    def _factor(
        self, found: Evaluation, states: np.ndarray, length: float, allowed: Allowance
    ) -> Evaluation:
        """Linearise at the middle stage. The residual changes with the damping that this sets."""
        system, middle = self.system, states.shape[1] // 2
        self._damp(found, middle, states)
        pattern, by_state, by_rate = system.jacobians(found, middle)
        units = self._units(allowed.scales, length, length)
        shifts = [each / length for each in self.tableau.shifts]
        self._solvers = pattern.solvers(by_state, by_rate, shifts, units)
        self.length, y = length, np.abs(states[:, middle])
        terms = np.bincount(pattern.rows, np.abs(by_state) * y[pattern.columns], system.size)
        noise = np.abs(self._solvers[0](terms * self._signs, ROUGHLY)) + y
        self.noise = _ROUNDINGS * np.finfo(float).eps * self.sizes(noise, self._newton_shares)
        return found

    def _damp(self, found: Evaluation, instant: int, states: np.ndarray) -> None:
        if not self.system.evolution.dimension:
            return
        slopes = self.system.coefficients(found, instant)
        self.character = character_of(self.system.evolution, slopes)
        fields = states[:, instant].reshape(self.system.shape)
        factors = damping_of(self.system, slopes, self.character, fields)
        self.system.stabilizer.reset(factors, found.residual, states)
        if self.system.evolution.flows:
            self.coupling = coupling_of(self.system.evolution, slopes, self.character)

    def _units(self, scales: np.ndarray, length: float, push: float) -> np.ndarray:
        """Rates change the fields within this `length` of time, and pressures within a `push`."""
        evolution = self.system.evolution
        scales = np.where(scales > 1e-100, scales, scales.max() if scales.max() > 1e-100 else 1.0)
        if evolution.flows:
            scales = np.maximum(scales, self.coupling.pressures(evolution, scales, push))
        by_block = [scales[evolution.names.index(name)] / length**k for name, k in evolution.blocks]
        return np.repeat(by_block, self.system.shape[1])

    @np.errstate(all="ignore")
    def projected(
        self, y: np.ndarray, clock: float, length: float, scales: np.ndarray
    ) -> np.ndarray:
        """A flow on new nodes, made to meet its constraints, or its pressure would show a blow.

        The factors of this serve a next step of this length too.
        """
        system, shift = self.system, self.tableau.shifts[0].real / length
        found = system.evaluate(y[:, None], 0 * y[:, None], system.known(np.array([clock])))
        self._damp(found, 0, y[:, None])
        pattern, by_state, by_rate = system.jacobians(found, 0)
        found.residual[pattern.rows[by_rate != 0]] = 0
        (solve,) = pattern.solvers(by_state, by_rate, [shift], self._units(scales, length, length))
        change = solve(found.residual[:, 0])
        change.reshape(system.shape)[list(system.evolution.flows)] = 0
        return y - change

    @np.errstate(all="ignore")
    def settled(
        self, y: np.ndarray, clock: float, length: float, scales: np.ndarray
    ) -> np.ndarray | None:
        """The state made to meet its constraints, by an implicit Euler step too short to matter."""
        system, change, is_controlled = (
            self.system,
            np.zeros(len(y)),
            self.system.evolution.is_controlled,
        )
        enough = 1e-9 if is_controlled.all() else 1e-6
        known = system.known(np.array([clock]))

        def evaluate(change: np.ndarray) -> Evaluation:
            return system.evaluate((y + change)[:, None], change[:, None] / length, known)

        def size(correction: np.ndarray) -> float:
            reach = self.sizes(np.abs(y) + np.abs(change) + 1e-6 * units, self._newton_shares)
            shares = self.sizes(correction, self._newton_shares) / system.evolution.shared(reach)
            return np.max(shares[is_controlled])

        self._damp(found := evaluate(change), 0, y[:, None])
        units = self._units(scales, system.evolution.span, length)
        for _ in range(50):
            try:
                pattern, by_state, by_rate = system.jacobians(found, 0)
                (solve,) = pattern.solvers(by_state, by_rate, [1 / length], units)
                correction = solve(found.residual[:, 0])
                for share in 0.5 ** np.arange(20):
                    found = evaluate(change - share * correction)
                    if not np.isfinite(found.residual).all():
                        continue
                    left = solve(found.residual[:, 0])
                    if size(left) < max((1 - share / 2) * size(correction), enough):
                        break
                else:
                    return None
            except Singular:
                return None
            change = change - share * correction
            if size(left) < enough:
                # What a pressure does in no time is an impulse, which does not last.
                change -= left
                change.reshape(system.shape)[np.flatnonzero(~is_controlled)] = 0
                return y + change
        return None


def _mixed(history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Of pairs of an iterate and its correction: the mean that has the least correction."""
    *earlier, (last, correction) = history
    if not earlier:
        return last
    gaps = np.array([correction - each for _, each in earlier])
    products = gaps @ gaps.T
    try:
        shares = np.linalg.solve(products * (1 + 1e-8 * np.eye(len(gaps))), gaps @ correction)
    except np.linalg.LinAlgError:
        return last
    return last - sum(
        share * (last - each) for share, (each, _) in zip(shares, earlier, strict=True)
    )


class Allowance(NamedTuple):
    """What a step may get wrong, and the stretch of the clock in which the data do not jump."""

    tolerance: float
    scales: np.ndarray
    stretch: tuple[float, float]

    def errors(self, changes: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return self.tolerance * np.maximum(self.scales, changes) + noise + 1e-300

    def within(self, clocks: np.ndarray) -> np.ndarray:
        return np.clip(clocks, *self.stretch)
