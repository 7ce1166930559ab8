"""The shape and the sizes of scale-free priors, read off the equations' highest derivatives.

No solution enters, so no leak can mislead them, and no choice of units can matter.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from kfpde.kernels.covariance import Covariance, ScaleFreeCovariance, is_scale_free, radial
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.default_kernels import SAFE_SCALE
from kfpde.problem import Collocation
from kfpde.problem.initial_value import as_evolution
from kfpde.problem.jets import LAPLACIAN

# In its own scales, the domain is at most this many times as long as it is wide.
_MOST_ASPECT = 40.0
_PROBES = 64


def is_boundary_value_problem(context: SolveContext) -> bool:
    """Whether exact equations, of second order along every axis, determine all the unknowns."""
    formulation, axes = context.formulation, context.formulation.model.axes
    if context.domain.time_axis or formulation.periodic or len(context.extents) > 3:
        return False
    if formulation.has_data or formulation.parameters or any(r.slack for r in formulation.rules):
        return False
    read = {each.derivative for r in formulation.rules if r.is_interior for each in r.reads}
    is_elliptic = LAPLACIAN in read or read.issuperset(axes.pure(2))
    is_second_order = max(formulation.orders.values()) == 2
    return is_elliptic and is_second_order and as_evolution(formulation) is None


def scale_free_kernels(context: SolveContext, given: Kernels) -> dict[str, Covariance]:
    """The given kernels where they are scale-free, and elsewhere ones that suit the equations."""
    probe = context.formulation.probe(context.domain.sample_inside(_PROBES))
    jacobian = np.nan_to_num(
        np.abs(probe.linearize(probe.initial(), np.zeros(0)).jacobian.toarray()), posinf=0
    )
    scales, kernels = _rounded(_scales(context, probe, jacobian)), dict(given)
    own = [name for name, kernel in given.items() if not is_scale_free(kernel)]
    for name in own:
        kernel = radial(given[name])
        kernels[name] = ScaleFreeCovariance(kernel.smoothness, scales, 1.0, kernel.periods)
    for name, factor in zip(kernels, _rounded(_sizes(probe, jacobian, kernels)), strict=True):
        if len(own) == len(kernels):
            kernels[name] = dataclasses.replace(radial(kernels[name]), amplitude=factor)
    return kernels


def _scales(context: SolveContext, probe: Collocation, jacobian: np.ndarray) -> np.ndarray:
    """Lengths in which the second derivatives along all axes weigh the same."""
    ratios, pure = [], context.formulation.model.axes.pure(2)
    for name, measured in probe.measurements.items():
        by_axis = [[dict(each).get(second, 0) for second in pure] for each in measured.operators]
        weights = jacobian[:, probe.slices[name]] @ (measured.weights @ np.array(by_axis, float))
        ratios.append(np.log(weights[(weights > 0).all(axis=1)]) / 2)
    logs, lengths = np.vstack(ratios), np.log(context.extents)
    cells = lengths - logs.mean(axis=0) if len(logs) else 0 * lengths
    cells = np.minimum(cells - cells.min(), np.log(_MOST_ASPECT))
    return SAFE_SCALE * np.exp(lengths - cells + cells.mean())


def _sizes(probe: Collocation, jacobian: np.ndarray, kernels: Kernels) -> np.ndarray:
    """Factors on the amplitudes, at which the fields weigh alike in the rows that they share."""
    shares = np.column_stack(
        [
            jacobian[:, probe.slices[name]] ** 2 @ kernels[name].variances(measured)
            for name, measured in probe.measurements.items()
        ]
    )
    # Least squares in the logarithms, with a free size for each row.
    reads = shares > 0
    logs, counts = np.log(np.where(reads, shares, 1)) / 2, np.maximum(reads.sum(1), 1)[:, None]
    centered = reads * (logs - logs.sum(axis=1, keepdims=True) / counts)
    normal = np.diag(reads.sum(axis=0)) - reads.T @ (reads / counts)
    return np.exp(-np.linalg.lstsq(normal, centered.sum(axis=0), rcond=1e-10)[0])


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    return tuple(float(f"{each:.3g}") for each in values)
