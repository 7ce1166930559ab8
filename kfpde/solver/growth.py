"""How fast an evolution multiplies small disturbances, which limits the length of its slabs.

The least-norm solution knows no arrow of time. Where a mode grows by a large factor, a slight
violation of the equation between early points removes it, and that costs less norm than the mode
would. So growth is measured over windows too short for this: by the spectral radius of the map
from a disturbance of the state at a window's start to the disturbance later on.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfpde.backends.dense import DenseBackend
from kfpde.backends.interface import Measured, Unmonitored
from kfpde.errors import ConvergenceError, ProblemError
from kfpde.kernels import Matern
from kfpde.kernels.kernel import bind
from kfpde.nonlinear.cascade import coarsest_count
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.default_kernels import SAFE_SCALE
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.nonlinear.linear_step import rows_at
from kfpde.problem import Collocation, Linearization

# The shares of a window after which a disturbance is measured. Fast growth shows only early on.
_SHARES = np.array([0.1, 0.3, 0.9])
# In e-folds: less than the first within a window may be the discretisation's own doing, and more
# than the second is already held back.
_NOISE, _SATURATED = 0.1, 2.0
_WINDOWS, _POINTS_ON_A_LINE = 8, 30


class _Window(NamedTuple):
    """Its start and length in time, and its kernels' scale as a share of the space."""

    start: float
    length: float
    scale: float


def growth_rate(
    context: SolveContext, stages: Sequence[DiscreteSolution], kernels: Kernels
) -> float:
    """The most e-folds per unit of time, about the fields of one coarse solve or of its slabs.

    Of the kernels only the amplitudes count, which weigh the fields against each other.
    """
    start, end = stages[0].span[0], stages[-1].span[1]
    length = min((end - start) / _WINDOWS, float(np.ptp(stages[0].span)))
    # Wider kernels, or smoother ones as wide, would lose the finest disturbances to rounding.
    usual, widest = (0.6, 1.0) if max(context.formulation.orders.values()) <= 2 else (0.25, 0.3)
    starts = np.linspace(start, end - length, _WINDOWS)
    windows = [_Window(each, length, usual) for each in starts]
    # Beside fast diffusion, slow growth shows only in short windows and under wide kernels.
    windows += [_Window(start, length / 2, widest), _Window(start, length / 16, widest)]
    return max(map(_Gauge(context, stages, kernels).rate, windows))


class _Gauge:
    def __init__(
        self, context: SolveContext, stages: Sequence[DiscreteSolution], kernels: Kernels
    ) -> None:
        self._context, self._stages, self._kernels = context, stages, kernels
        # All windows of a linear equation with steady coefficients are the same.
        self._known: dict[tuple[float, float, bytes], np.ndarray] = {}

    def rate(self, window: _Window) -> float:
        try:
            folds = self._folds(window)
            if folds.max() <= _SATURATED:
                return _rate(folds, window)
            shorter = window._replace(length=window.length / 4)
            return max(_rate(folds, window), _rate(self._folds(shorter), shorter))
        except (ProblemError, ConvergenceError):  # So few points miss a condition, or coincide.
            return 0.0

    def _folds(self, window: _Window) -> np.ndarray:
        """The logarithm of the largest growth factor, after each of the shares of the window."""
        collocation, middle = _collocation(self._context, window), window.start + window.length / 2
        stage = min(self._stages, key=lambda each: abs(np.mean(each.span) - middle))
        at = collocation.linearize(_uniform_state(stage, collocation), np.zeros(0))
        if not np.isfinite(at.jacobian.data).all():
            return np.zeros(len(_SHARES))
        key = window.length, window.scale, at.jacobian.data.tobytes()
        if key not in self._known:
            backend = self._backend(collocation, window)
            maps = _propagators(collocation, at, backend, _SHARES * window.length)
            radii = [np.abs(np.linalg.eigvals(each)).max(initial=1.0) for each in maps]
            self._known[key] = np.log(radii)
        return self._known[key]

    def _backend(self, collocation: Collocation, window: _Window) -> DenseBackend:
        """With scales that suit the window. Learned ones may have been fitted to a wrong answer."""
        context, fields = self._context, {}
        scales = (*(window.scale * context.extents[:-1]), 3 * window.length)
        for name, measurements in collocation.measurements.items():
            amplitude = getattr(self._kernels[name], "amplitude", 1.0)
            kernel = Matern(max(context.formulation.orders[name], 1) + 1.5, scales, amplitude)
            covariance = bind(
                kernel, context.domain.axes, list(context.extents), context.formulation.periodic
            )
            fields[name] = Measured(covariance, measurements)
        return DenseBackend(fields, {})


def _rate(folds: np.ndarray, window: _Window) -> float:
    # True growth goes on from one instant to the next, which noise does not.
    is_real = (folds[1:] > _NOISE) & (folds[1:] > 1.5 * folds[:-1])
    return float(np.max(is_real * folds[1:] / (_SHARES[1:] * window.length)))


def _collocation(context: SolveContext, window: _Window) -> Collocation:
    """The window's problem, with a row for each entry of the state at its start."""
    orders = context.formulation.time_orders
    at_rest = {name: [lambda X: np.zeros(len(X))] * order for name, order in orders.items()}
    slab = context.formulation.continued((window.start, window.start + window.length), at_rest)
    cells = np.append(SAFE_SCALE * context.extents[:-1], window.length)
    count = 2 * coarsest_count(context) // 3 if len(cells) > 1 else _POINTS_ON_A_LINE
    return slab.collocate(slab.domain.sample_scaled(count, cells))


def _propagators(
    collocation: Collocation, at: Linearization, backend: DenseBackend, delays: np.ndarray
) -> np.ndarray:
    """For each delay, the matrix that takes a disturbance of the first state to its value then."""
    rows, _ = rows_at(collocation, at, backend.deviations, np.zeros(0))
    times = collocation.points.coordinates[collocation.owner, -1]
    state = np.flatnonzero((times == times.min()) & ~collocation.is_interior)
    disturbances = np.zeros((len(times), len(state)))
    disturbances[state, np.arange(len(state))] = 1
    responses = backend.linearize(rows, Unmonitored()).solve(disturbances, 0.0).coefficients
    maps = np.zeros((len(delays), len(state), len(state)))
    for name, field in backend.fields.items():
        jacobian = rows.jacobian[state][:, backend.slices[name]]
        if not len(read := np.unique(jacobian.indices)):
            continue
        first = field.functionals.take(read)
        for propagator, delay in zip(maps, delays, strict=True):
            X = np.column_stack([first.points[:, :-1], first.points[:, -1] + delay])
            later = backend.predict(name, responses, dataclasses.replace(first, points=X))
            propagator += jacobian[:, read] @ later
    return maps


def _uniform_state(stage: DiscreteSolution, collocation: Collocation) -> np.ndarray:
    """The stage's values without their slopes, which at an unresolved front would feign growth."""
    is_value = np.concatenate([each.of_constant() for each in collocation.measurements.values()])
    return stage.measured(collocation) * is_value
