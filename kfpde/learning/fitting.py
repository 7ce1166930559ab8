"""Fitting kernels to one coarse solve, within bounds that keep the final solve well conditioned."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.linalg import helmert

from kfpde.backends.interface import INTERIOR
from kfpde.geometry import Domain
from kfpde.kernels.covariance import Covariance, radial
from kfpde.learning.amplitudes import kept_in_balance
from kfpde.learning.coefficients import coefficients_of, plausible_logs
from kfpde.learning.evidence import Evidence, logs_of, with_logs
from kfpde.learning.hyperpriors import Cautious, Normal
from kfpde.learning.tuning import Search, best_trial, widest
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
_PLENTY, _PLENTY_FOR_SYSTEMS = 60, 8
_MOST_LOOSENING = 20.0
# A state's amplitude over its most likely one, where the data have no preference.
_WIDENING = 30.0
# The search for a coefficient's amplitude starts at most this many e-folds below a plausible one.
_FAINT = 3.0


def fitted(
    context: SolveContext,
    stage: DiscreteSolution,
    kernels: Kernels,
    given: Kernels,
    names: list[str],
) -> dict[str, Covariance]:
    """The named kernels, improved from `kernels`."""
    learning = context.settings.learn if isinstance(context.settings.learn, Learning) else None
    coefficients, kinds = _coefficients(context), stage.fit.rows.kind
    if not coefficients or (learning and learning.spread):
        return _most_likely(context, stage, kernels, given, names, learning)
    states = [name for name in names if name not in coefficients]
    likely = _most_likely(context, stage, kernels, given, states, learning)
    if not (kinds == INTERIOR).any():
        return likely
    return _best_for_data(context, stage, likely, names, learning)


def _coefficients(context: SolveContext) -> list[str]:
    """The fields that only the data can determine, if there are other fields too."""
    names = coefficients_of(context.formulation) if context.formulation.has_data else []
    return names if len(names) < len(context.formulation.fields) else []


def _best_for_data(
    context: SolveContext,
    stage: DiscreteSolution,
    kernels: Kernels,
    names: list[str],
    learning: Learning | None,
) -> dict[str, Covariance]:
    """The coefficients' kernels and the states' amplitudes that best predict the observations.

    In the density of all rows the equations outnumber the data, and favour whichever coefficients
    make the states smooth. So the equations are taken as given here. A state's prior pulls the
    same way, and is therefore made as wide as the data allow.
    """
    evidence = Evidence(stage, kernels, names, (learning or Learning()).criterion, of_data=True)
    if not evidence.names or evidence.known == len(evidence.targets):
        return dict(kernels)
    search = _search(context, stage, {name: kernels[name] for name in evidence.names}, learning)
    is_state = ~np.isin(evidence.names, _coefficients(context))
    center = search.start.copy()
    for k, name in enumerate(evidence.names):
        if is_state[k]:
            center[k, -1] += np.log(_WIDENING)
            search.start[k, -1] += np.log(_WIDENING) / 2
            search.low[k], search.high[k, :-1] = 0, 0
            search.low[k, -1] = -np.log(_WIDENING) / 2
        else:
            center[k] = plausible_logs(stage, name, kernels[name], context.extents)
            search.start[k, -1] = max(search.start[k, -1], center[k, -1] - _FAINT)
            search.low[k, -1] = -30
    varies = np.array([kernels[name].varies for name in evidence.names])
    search = search._replace(prior=Cautious(center, varies / varies.sum(axis=1, keepdims=True)))
    best = best_trial(evidence, search, 0.2)
    for k in np.flatnonzero(~is_state).tolist():
        best = widest(best, search, k)
    pairs = zip(evidence.names, best.logs, strict=True)
    return dict(kernels) | {name: with_logs(kernels[name], logs) for name, logs in pairs}


def _most_likely(
    context: SolveContext,
    stage: DiscreteSolution,
    kernels: Kernels,
    given: Kernels,
    names: list[str],
    learning: Learning | None,
) -> dict[str, Covariance]:
    evidence = Evidence(stage, kernels, names, (learning or Learning()).criterion)
    if not evidence.names or not 0 < rms(evidence.targets) < np.inf:
        return dict(kernels)
    search = _search(context, stage, {name: kernels[name] for name in evidence.names}, learning)
    if learning and learning.spread:
        center = np.array([logs_of(given[name]) for name in evidence.names])
        unsized = [context.formulation.fields[name].kernel is None for name in evidence.names]
        center[unsized, -1] = search.start[unsized, -1]
        search = search._replace(prior=Normal(center, learning.spread**-2))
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
        shares = (start[k, :-1] - np.log(context.extents))[kernels[name].varies]
        high[k, 0] = np.log(_LARGEST if dimension > 1 else _LARGEST_ON_A_LINE) - shares.max()
        resolved = min(2 * (fill / len(stage.points)) ** (1 / dimension), SAFE_SCALE)
        low[k, 0] = min(np.log(resolved) - shares.mean(), high[k, 0])
        # Smooth solutions make the likelihood shrink the amplitude until the prior outweighs data.
        if not learning and (context.formulation.has_data or len(context.formulation.fields) > 1):
            size = 0.5 * rms(stage.field_values(name))
            low[k, -1] = np.clip(np.log(size + 1e-300) - start[k, -1], -30, 30)
    return Search(start, directions, low, high, Normal(start, 0.0))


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
    the solve would bend the unknown coefficients to smooth it. A field without boundary conditions
    is left alone: its prior has to stand in for them.
    """
    rules, wider = context.formulation.rules, dict(kernels)
    bounded = {read.field for rule in rules if rule.is_side_condition for read in rule.reads}
    if context.settings.learn is None and (coefficients := _coefficients(context)):
        factor = np.clip(gain ** (1.5 / len(context.extents)), 1, _MOST_LOOSENING)
        for name in names:
            if name in bounded and name not in coefficients:
                kernel = radial(kernels[name])
                wider[name] = dataclasses.replace(kernel, amplitude=kernel.amplitude * factor)
    return wider


def _is_convex(domain: Domain) -> bool:
    X = domain.sample_inside(2000)
    return bool(domain.contains((X[::2] + X[1::2]) / 2).all())
