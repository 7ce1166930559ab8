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
from kfpde.problem import Collocation
from kfpde.solver.cascade import coarsest_count
from kfpde.solver.choices import SAFE_SCALE
from kfpde.solver.linear_step import rows_at
from kfpde.solver.run import Run
from kfpde.solver.stage import Stage

# The shares of a window after which a disturbance is measured. Fast growth shows only early on.
_SHARES = np.array([0.1, 0.3, 0.9])
# In e-folds: less than the first within a window may be the discretisation's own doing, and more
# than the second is already held back.
_NOISE, _SATURATED = 0.1, 2.0
_POINTS_ON_A_LINE = 30


class _Window(NamedTuple):
    """Its start and length in time, and its kernels' scale as a share of the space."""

    start: float
    length: float
    scale: float


def growth_rate(run: Run, stages: Sequence[Stage]) -> float:
    """The most e-folds per unit of time, about the fields of one coarse solve or of its slabs."""
    start, end = stages[0].span[0], stages[-1].span[1]
    length = min((end - start) / 8, float(np.ptp(stages[0].span)))
    # Wider kernels, or smoother ones as wide, would lose the finest disturbances to rounding.
    widest = 1.0 if max(run.formulation.orders.values()) <= 2 else 0.5
    windows = [_Window(each, length, 0.6 * widest) for each in np.linspace(start, end - length, 4)]
    # Beside fast diffusion, slow growth shows only in short windows and under wide kernels.
    windows += [_Window(start, length / 2, widest), _Window(start, length / 16, widest)]

    def nearest_stage(window: _Window) -> Stage:
        middle = window.start + window.length / 2
        return min(stages, key=lambda stage: abs(np.mean(stage.span) - middle))

    return max(_rate_in(run, nearest_stage(window), window) for window in windows)


def _rate_in(run: Run, stage: Stage, window: _Window) -> float:
    try:
        folds = _folds(run, stage, window)
        if folds.max() > _SATURATED:
            window = window._replace(length=window.length / 4)
            folds = _folds(run, stage, window)
    except (ProblemError, ConvergenceError):  # So few points miss a condition, or coincide.
        return 0.0
    # True growth goes on from one instant to the next, which noise does not.
    is_real = (folds[1:] > _NOISE) & (folds[1:] > 1.5 * folds[:-1])
    return float(np.max(is_real * folds[1:] / (_SHARES[1:] * window.length)))


def _folds(run: Run, stage: Stage, window: _Window) -> np.ndarray:
    """The logarithm of the largest growth factor, after each of the shares of the window."""
    start, length, scale = window
    orders = run.formulation.time_orders
    rest = {name: [lambda X: np.zeros(len(X))] * order for name, order in orders.items()}
    slab = run.formulation.continued((start, start + length), rest)
    cells = np.append(SAFE_SCALE * run.extents[:-1], length)
    count = 2 * coarsest_count(run) // 3 if len(cells) > 1 else _POINTS_ON_A_LINE
    collocation = slab.collocate(slab.domain.sample_scaled(count, cells))
    backend = _backend(run, stage, collocation, np.append(scale * run.extents[:-1], 3 * length))
    at = collocation.linearize(_uniform_state(stage, collocation), np.zeros(0))
    if not np.isfinite(at.jacobian.data).all():
        return np.zeros(len(_SHARES))
    rows, _ = rows_at(collocation, at, backend.deviations, np.zeros(0))
    is_first = collocation.points.coordinates[collocation.owner, -1] == start
    state = np.flatnonzero(is_first & ~collocation.is_interior)
    disturbances = np.zeros((len(is_first), len(state)))
    disturbances[state, np.arange(len(state))] = 1
    responses = backend.linearize(rows, Unmonitored()).solve(disturbances, 0.0).coefficients
    radii = []
    for share in _SHARES:
        propagator = np.zeros((len(state), len(state)))
        for name, field in backend.fields.items():
            jacobian = rows.jacobian[state][:, backend.slices[name]]
            if len(read := np.unique(jacobian.indices)):
                asked = field.functionals.take(read)
                X = asked.points + share * length * np.eye(len(cells))[-1]
                later = backend.predict(name, responses, dataclasses.replace(asked, points=X))
                propagator += jacobian[:, read] @ later
        radii.append(np.abs(np.linalg.eigvals(propagator)).max(initial=1.0))
    return np.log(radii)


def _backend(run: Run, stage: Stage, collocation: Collocation, scales: np.ndarray) -> DenseBackend:
    """With kernels that suit the window. The stage's own may have been fitted to a wrong answer."""
    formulation, fields = run.formulation, {}
    for name, measurements in collocation.measurements.items():
        amplitude = getattr(stage.kernels[name], "amplitude", 1.0)
        kernel = Matern(max(formulation.orders[name], 1) + 1.5, tuple(scales), amplitude)
        covariance = bind(kernel, run.domain.axes, list(run.extents), formulation.periodic)
        fields[name] = Measured(covariance, measurements)
    return DenseBackend(fields, {})


def _uniform_state(stage: Stage, collocation: Collocation) -> np.ndarray:
    """The stage's values without their slopes, which at an unresolved front would feign growth."""
    is_value = np.concatenate([each.of_constant() for each in collocation.measurements.values()])
    return stage.measured(collocation) * is_value
