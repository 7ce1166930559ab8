"""Learning the kernels on coarse points: solve, fit them to the linearised problem, and repeat."""

from __future__ import annotations

import dataclasses
import itertools
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.kernels.compiled import serial_blas
from kfpde.kernels.covariance import RadialCovariance, radial
from kfpde.learning.amplitudes import balanced, levelled
from kfpde.learning.anisotropy import natural_scales
from kfpde.learning.evidence import logs_of
from kfpde.learning.fitting import conditioned, fitted, loosened
from kfpde.nonlinear.backend_choice import is_dense
from kfpde.nonlinear.cascade import as_pilot, coarse_collocation, coarsest_count
from kfpde.nonlinear.context import Kernels, SolveContext, count_of
from kfpde.nonlinear.discrete_solution import DiscreteSolution, solve_stage
from kfpde.nonlinear.gauss_newton import rms
from kfpde.nonlinear.known_values import known_values
from kfpde.nonlinear.residual_indicator import SUSPECT, residuals_at
from kfpde.nonlinear.settings import Learning
from kfpde.problem import Collocation

_log = logging.getLogger("kfpde")

_ROUNDS, _MOST_WINDOWS = 5, 6
# The likelihood takes dense factorisations of this many rows at most.
_MOST_ROWS = 4000
# The factor by which one axis is stretched against the others, in the search for a shape.
_STRETCH = 4.0
# A system's scales of space that differ by less than this factor are made equal.
_NEARLY_EQUAL_IN_SYSTEMS = 3.0
# In logarithms: how far the ratio of two scales must move for the points to be spaced anew, and
# how far anything must move for a nonlinear problem to be linearised anew.
_RESPACE, _RELINEARIZE = 0.3, 1.0
# With fewer points than this along a scale, the coarse points span too long a time.
_POINTS_PER_SCALE = 6.0
# The e-folds of a growing mode that suit one scale of time.
FOLDS_PER_SCALE = 3.0


class KernelsAndGuess(NamedTuple):
    """The kernels to solve with, and a converged coarse solve of the whole problem, if any."""

    kernels: Kernels
    guess: DiscreteSolution | None


def learned_fields(context: SolveContext, kernels: Kernels) -> list[str]:
    learn, fields = context.settings.learn, context.formulation.fields
    if not isinstance(learn, Learning):
        return [name for name in fields if learn is None and fields[name].kernel is None]
    names = [name for name in fields if isinstance(kernels[name], RadialCovariance)]
    if not names:
        raise ProblemError(
            "Only kf.Matern and kf.Gaussian have scales to learn. Use one of them, or learn=False."
        )
    return names


def learn(context: SolveContext, kernels: Kernels, request: int | Points) -> KernelsAndGuess:
    if not (names := learned_fields(context, kernels)):
        return KernelsAndGuess(kernels, None)
    count = count_of(request)
    with context.monitor.phase("learning", absorb=True), serial_blas():
        pilot, window = _Learner(context, kernels, names, request).learn(), context
        for _ in range(_MOST_WINDOWS):
            if (shorter := _shorter_window(window, pilot.kernels)) is None:
                break
            window = shorter
            pilot = _Learner(window, pilot.kernels, names, count).learn()._replace(guess=None)
        within_window = count * window.extents[-1] / context.extents[-1]
        kernels = conditioned(window, pilot.kernels, names, within_window)
        kernels = loosened(context, kernels, names, count / coarsest_count(context))
    return KernelsAndGuess(_rounded(kernels, names), pilot.guess)


def _shorter_window(context: SolveContext, kernels: Kernels) -> SolveContext | None:
    """The start of an evolution that lasts too many scales for coarse points to resolve."""
    if not context.formulation.can_march:
        return None
    cells = context.extents / context.scales(kernels)
    crowding = _POINTS_PER_SCALE ** len(cells) * cells.prod() / coarsest_count(context)
    if crowding < 1 or cells[-1] < max(4, 2 * cells[:-1].max()):
        return None
    start = context.domain.bounds[0, -1]
    interval = start, start + context.extents[-1] / np.clip(2 * crowding, 3, 8)
    return context.but(formulation=context.formulation.continued(interval, None))


def learn_from_slabs(
    context: SolveContext, stages: Sequence[DiscreteSolution], given: Kernels, count: int
) -> Kernels:
    """The kernels for a growing solution, from a coarse march through it."""
    names = learned_fields(context, given)
    kernels = dict(_reshaped(context, stages, stages[0].kernels, names))
    for name in names:
        *space, time = kernels[name].scales
        scales = (*space, min(time, FOLDS_PER_SCALE / context.growth))
        kernels[name] = dataclasses.replace(radial(kernels[name]), scales=scales)
    busiest = max(stages, key=lambda stage: stage.history[-1].objective)
    kernels = fitted(context, busiest, kernels, given, names)
    if not is_dense(context, kernels, count / len(stages)):
        kernels = conditioned(context, kernels, names, count)
    return _rounded(kernels, names)


class _Learner:
    def __init__(
        self, context: SolveContext, kernels: Kernels, names: list[str], request: int | Points
    ) -> None:
        self._context, self._names, self._request, self._given = context, names, request, kernels
        self._coarse = as_pilot(context)
        self._count = count_of(request)
        self._own = [name for name in names if context.formulation.fields[name].kernel is None]

    def learn(self) -> KernelsAndGuess:
        context, kernels, guess = self._context, self._given, None
        if (collocation := self._collocation(kernels)) is None:
            context.notes["learning"] = "No kernel was learned: coarse points miss a condition."
            return KernelsAndGuess(kernels, None)
        kernels = balanced(collocation, kernels, self._own, None)
        if len(collocation.owner) > _MOST_ROWS:
            context.notes["learning"] = "No scales were learned: too many observations are tied."
            return KernelsAndGuess(kernels, None)
        if context.formulation.has_data and (known := known_values(collocation)) is not None:
            stage, kernels = self._solved(known, kernels, None)
            kernels = fitted(context, stage, kernels, self._given, self._names)
        # One field's amplitude does not change its solution, unless it competes with noise.
        is_plain = len(kernels) == 1 and not collocation.noise.nnz
        trusted = True
        for rounds_left in reversed(range(_ROUNDS)):
            stage, before = self._solved(collocation, kernels, guess)
            if rounds_left == _ROUNDS - 1:
                may_mislead = not stage.is_linear or context.domain.time_axis is not None
                if may_mislead and not context.formulation.has_data:
                    collocation, stage, before, trusted = self._stretched(
                        collocation, stage, before
                    )
                if len(before) > 1:
                    before = balanced(collocation, before, self._own, stage)
            guess = stage if stage.failure is None else None
            kernels = _reshaped(context, [stage], before, self._names) if trusted else before
            respace = np.ptp(np.log(context.scales(kernels) / context.scales(before))) > _RESPACE
            if not (is_plain and respace and rounds_left):
                kernels = fitted(context, stage, kernels, self._given, self._names)
            logs = np.array([logs_of(kernels[name]) for name in self._names])
            _log.debug("round of learning (%s): %s", stage.failure, np.exp(logs).tolist())
            moved = np.abs(logs - [logs_of(before[name]) for name in self._names]).max()
            if respace:
                collocation = self._collocation(kernels) or collocation
            elif is_plain or moved < _RELINEARIZE:
                break
        return KernelsAndGuess(kernels, guess)

    def _collocation(self, kernels: Kernels) -> Collocation | None:
        count = coarsest_count(self._context)
        if isinstance(self._request, Points) and self._count <= count:
            return self._context.formulation.collocate(self._request, data_share=count)
        # Observations bring points of their own.
        spread = count - min(len(self._context.formulation.fixed_points), count) // 3
        sparser = coarse_collocation(
            self._context, min(spread, max(self._count, count // 2)), kernels
        )
        return sparser or coarse_collocation(self._context, 3 * count, kernels)

    def _solved(
        self, collocation: Collocation, kernels: Kernels, guess: DiscreteSolution | None
    ) -> tuple[DiscreteSolution, Kernels]:
        stage = solve_stage(self._coarse, collocation, kernels, guess)
        for _ in range(4):
            if stage.failure or not (moved := levelled(stage, kernels, self._names)):
                break
            kernels, stage = moved, solve_stage(self._coarse, collocation, moved, stage)
        return stage, kernels

    def _stretched(
        self, collocation: Collocation, stage: DiscreteSolution, kernels: Kernels
    ) -> tuple[Collocation, DiscreteSolution, Kernels, bool]:
        """The best of several shapes of kernel, if the first does not resolve the solution.

        A nonlinear or evolving problem then has spurious solutions, whose own shape would mislead.
        The last result says whether the best one's shape can be trusted.
        """
        X, dimension = self._context.domain.sample_inside(1500), len(self._context.extents)
        first = residuals_at(self._context, stage, X)
        best, least = (collocation, stage, kernels), rms(first.values / first.typical_terms)
        if least < 3 * SUSPECT and not stage.failure:
            return *best, True
        # In the plane, to stretch one axis is to shrink the other.
        axes = range(dimension if dimension > 2 else dimension - 1)
        for axis, sign in itertools.product(axes, (-1, 1)):
            factors = _STRETCH ** (sign * (np.eye(dimension)[axis] - 1 / dimension))
            trial = dict(best[2])
            for _ in range(3):
                for name in self._names:
                    scales = tuple(trial[name].scales * factors)
                    trial[name] = dataclasses.replace(radial(trial[name]), scales=scales)
                if (points := self._collocation(trial)) is None:
                    break
                solved = solve_stage(self._coarse, points, trial)
                residual = rms(residuals_at(self._context, solved, X).values / first.typical_terms)
                if residual < 0.7 * least:
                    best, least = (points, solved, dict(trial)), residual
                elif residual > 1.1 * least:
                    break
        return *best, stage.is_linear or least < 5 * SUSPECT


def _reshaped(
    context: SolveContext, stages: Sequence[DiscreteSolution], kernels: Kernels, names: list[str]
) -> Kernels:
    """With the scales that the solution suggests, unless a prior holds the given ones."""
    if isinstance(context.settings.learn, Learning) and context.settings.learn.spread:
        return kernels
    reshaped, has_data = dict(kernels), context.formulation.has_data
    found = {name: natural_scales(context, stages, name) for name in names}
    natural = {name: scales for name, scales in found.items() if scales is not None}
    if len(natural) > 1 and not has_data:
        natural = dict.fromkeys(natural, _shared_scales(context, list(natural.values())))
    for name, scales in natural.items():
        if has_data:  # Their size has been fitted to the data.
            scales = scales * np.exp(np.mean(np.log(kernels[name].scales / scales)))
        reshaped[name] = dataclasses.replace(radial(kernels[name]), scales=tuple(scales))
    return reshaped


def _shared_scales(context: SolveContext, scales: list[np.ndarray]) -> np.ndarray:
    """One shape for a system: CG needs far more iterations if its equations are out of balance."""
    shared, space = np.min(scales, axis=0), slice(len(context.domain.space_axes))
    if shared[space].max() < _NEARLY_EQUAL_IN_SYSTEMS * shared[space].min():
        shared[space] = shared[space].min()
    return shared


def _rounded(kernels: Kernels, names: list[str]) -> Kernels:
    """To three digits, so that rounding errors in learning cannot reach the solution."""
    rounded = dict(kernels)
    for name in names:
        kernel = radial(kernels[name])
        *scales, amplitude = (float(f"{x:.3g}") for x in (*kernel.scales, kernel.amplitude))
        rounded[name] = dataclasses.replace(kernel, scales=tuple(scales), amplitude=amplitude)
    return rounded
