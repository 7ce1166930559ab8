"""Fitting kernels to one coarse solve, within bounds that keep the final solve well conditioned."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.linalg import helmert

from kfpde.backends.interface import INTERIOR
from kfpde.geometry import Domain
from kfpde.kernels.covariance import Covariance, radial
from kfpde.learning.amplitudes import kept_in_balance
from kfpde.learning.evidence import Evidence, logs_of, with_logs
from kfpde.learning.tuning import Search, best_trial
from kfpde.nonlinear.backend_choice import is_dense
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.default_kernels import SAFE_SCALE, is_matern
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.nonlinear.gauss_newton import rms
from kfpde.nonlinear.rounding_floor import least_spacing
from kfpde.nonlinear.settings import Learning

# How far, in logarithms, a criterion may change the ratios of the scales: where equations make it
# a poor guide to them, and where there are only data.
_RESHAPING, _FREE_RESHAPING = 0.25, 3.0
# The largest scale, in lengths of the domain. One dimension has no iterations to save.
_LARGEST, _LARGEST_ON_A_LINE = 1.0, 3.0
# Beyond this many points along an axis, the solver's own kernels trade accuracy for iterations.
_PLENTY, _PLENTY_FOR_SYSTEMS = 50, 8
_MOST_LOOSENING = 20.0


def fitted(
    context: SolveContext,
    stage: DiscreteSolution,
    kernels: Kernels,
    given: Kernels,
    names: list[str],
) -> dict[str, Covariance]:
    """The named kernels, improved from `kernels`."""
    learning = context.settings.learn if isinstance(context.settings.learn, Learning) else None
    criterion = (learning or Learning()).criterion
    evidence = Evidence(stage.fit.backend, stage.fit.rows, stage.targets, names, criterion)
    if not evidence.names or not 0 < rms(evidence.targets) < np.inf:
        return dict(kernels)
    search = _search(context, stage, {name: kernels[name] for name in evidence.names}, learning)
    if learning and learning.spread:
        center = np.array([logs_of(given[name]) for name in evidence.names])
        unsized = [context.formulation.fields[name].kernel is None for name in evidence.names]
        center[unsized, -1] = search.start[unsized, -1]
        search = search._replace(center=center, precision=learning.spread**-2)
    has_data = context.formulation.has_data
    if learning:
        least_gain = 0.05
    elif has_data:
        least_gain = 1.0
    else:  # The likelihood of equations has a plateau, and there the smaller scale is cheaper.
        least_gain = 0.02 * len(stage.targets)
    best = best_trial(evidence, search, least_gain)
    pairs = zip(evidence.names, best.logs, strict=True)
    kernels = dict(kernels) | {name: with_logs(kernels[name], logs) for name, logs in pairs}
    return kernels if has_data else kept_in_balance(stage, kernels, evidence.names)


def _search(
    context: SolveContext, stage: DiscreteSolution, kernels: Kernels, learning: Learning | None
) -> Search:
    """Sizes from a few coarse spacings to the domain's."""
    dimension, fill = len(context.extents), context.domain.fill
    shapes = helmert(dimension) if learning else np.zeros((0, dimension))
    directions = np.pad(np.vstack([np.ones(dimension), shapes]), (0, 1))
    directions[-1, -1] = 1.0
    start = np.array([logs_of(kernel) for kernel in kernels.values()])
    is_free = learning and (learning.spread or not (stage.fit.rows.kind == INTERIOR).any())
    high = np.full((len(start), len(directions)), _FREE_RESHAPING if is_free else _RESHAPING)
    high[:, -1] = 30.0
    low = -high
    for k, name in enumerate(kernels):
        shares = start[k, :-1] - np.log(context.extents)
        high[k, 0] = np.log(_LARGEST if dimension > 1 else _LARGEST_ON_A_LINE) - shares.max()
        resolved = min(2 * (fill / len(stage.points)) ** (1 / dimension), SAFE_SCALE)
        low[k, 0] = min(np.log(resolved) - shares.mean(), high[k, 0])
        # Smooth solutions make the likelihood shrink the amplitude until the prior outweighs data.
        if not learning and (context.formulation.has_data or len(context.formulation.fields) > 1):
            size = 0.5 * rms(stage.field_values(name))
            low[k, -1] = np.clip(np.log(size + 1e-300) - start[k, -1], -30, 30)
    return Search(start, directions, low, high, start, 0.0)


def conditioned(
    context: SolveContext, kernels: Kernels, names: list[str], count: float
) -> dict[str, Covariance]:
    """The named kernels, shrunk until a solve on `count` points is well conditioned.

    Iterations grow with the scale, above all round holes, while the error that a small scale
    brings is about spacing⁴ / scale^(4 + order). So the scale may fall slowly with the spacing.
    """
    dimension = len(context.extents)
    names = [name for name in names if is_matern(kernels[name])]
    if dimension == 1 or not names or is_dense(context, kernels, count):
        return dict(kernels)
    across = (count / context.domain.fill) ** (1 / dimension)
    may_trade_accuracy = context.settings.learn is None and not context.formulation.has_data
    plenty = _PLENTY
    if may_trade_accuracy and not _is_convex(context.domain):
        plenty /= np.clip(across / (2 * _PLENTY), 1, 5)
    if len(kernels) > 1:
        plenty = min(plenty, _PLENTY_FOR_SYSTEMS)
    factor = 1.0
    for name in names:
        kernel = radial(kernels[name])
        share = 1 / (across * least_spacing(kernel, margin=10))
        if may_trade_accuracy:
            share = min(share, (plenty / across) ** (3 / (3 + kernel.smoothness)))
        factor = min(factor, share / np.exp(np.mean(np.log(kernel.scales / context.extents))))
    return dict(kernels) | {name: rescaled(kernels[name], factor) for name in names}


def rescaled(kernel: Covariance, factor: float) -> Covariance:
    """With `factor` times the scales. What the points see, amplitude / scale^ν, is kept."""
    powers = np.append(np.ones(len(kernel.scales)), radial(kernel).smoothness + 0.5)
    return with_logs(kernel, logs_of(kernel) + np.log(factor) * powers)


def loosened(
    context: SolveContext, kernels: Kernels, names: list[str], gain: float
) -> dict[str, Covariance]:
    """With a wider prior on the fields that the equations determine, for `gain` times the points.

    Finer points see more of such a field's roughness, as at corners. Under the coarse amplitude
    the solve would bend the unknown coefficients to smooth it.
    """
    orders, wider = context.formulation.orders, dict(kernels)
    if context.settings.learn is None and context.formulation.has_data:
        factor = np.clip(gain ** (1.5 / len(context.extents)), 1, _MOST_LOOSENING)
        for name in names:
            if orders[name] == max(orders.values()) > min(orders.values()):
                kernel = radial(kernels[name])
                wider[name] = dataclasses.replace(kernel, amplitude=kernel.amplitude * factor)
    return wider


def _is_convex(domain: Domain) -> bool:
    X = domain.sample_inside(2000)
    return bool(domain.contains((X[::2] + X[1::2]) / 2).all())
