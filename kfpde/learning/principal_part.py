"""The shape and the sizes of scale-free priors, read off the equations' highest derivatives.

No solution enters, so no leak can mislead them, and no choice of units can matter.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.sparse.csgraph import connected_components

from kfpde.kernels.covariance import Covariance, ScaleFreeCovariance, is_scale_free, radial
from kfpde.kernels.functionals import order_of
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.default_kernels import SAFE_SCALE
from kfpde.problem import Collocation
from kfpde.problem.initial_value import as_evolution
from kfpde.problem.jets import LAPLACIAN

# In its own scales, the domain is at most this many times as long as it is wide.
_MOST_ASPECT = 40.0
_PROBES = 64
# Of a kindred field's variation: one of the same order, of a higher, and of a lower. A pressure
# can be far larger than the viscous stress of the velocity, and must not hide that one's error.
_SHARES = 0.7, 0.03, 1e-6


def is_boundary_value_problem(context: SolveContext) -> bool:
    """Whether exact equations, of second order along every axis, determine all the unknowns."""
    formulation, axes = context.formulation, context.formulation.model.axes
    if context.domain.time_axis or formulation.periodic or len(context.extents) > 3:
        return False
    if not context.is_forward or any(r.slack for r in formulation.rules):
        return False
    if formulation.has_partial_fields:
        return False
    read = {each.derivative for r in formulation.rules if r.is_interior for each in r.reads}
    is_elliptic = LAPLACIAN in read or read.issuperset(axes.pure(2))
    is_second_order = max(formulation.orders.values()) == 2
    return is_elliptic and is_second_order and as_evolution(formulation) is None


def thinness(context: SolveContext) -> float:
    """The domain's width over that of the layers which lower derivatives make beside the second."""
    probe, jacobian = _linearized(context)
    width, ratios = context.extents.min(), [0.0]
    for name, measured in probe.measurements.items():
        orders = measured.weights @ np.array(list(map(order_of, measured.operators)))
        own = jacobian[:, probe.slices[name]]
        value, slope, bend = (own[:, orders == k].sum(axis=1) for k in range(3))
        if (has := bend > 0).any():
            rates = np.maximum(slope[has] / bend[has], np.sqrt(value[has] / bend[has]))
            ratios.append(width * float(np.median(rates)))
    return max(ratios)


def scale_free_kernels(context: SolveContext, given: Kernels) -> dict[str, Covariance]:
    """The given kernels where they are scale-free, and elsewhere ones that suit the equations."""
    probe, jacobian = _linearized(context)
    scales, kernels = _rounded(_scales(context, probe, jacobian)), dict(given)
    own = [name for name, kernel in given.items() if not is_scale_free(kernel)]
    for name in own:
        kernel = radial(given[name])
        kernels[name] = ScaleFreeCovariance(kernel.smoothness, scales, 1.0, kernel.periods)
    if len(own) == len(kernels):
        for name, size in zip(
            own, _rounded(_sizes(_shares(probe, jacobian, kernels))), strict=True
        ):
            kernels[name] = dataclasses.replace(radial(kernels[name]), amplitude=size)
    return kernels


def kinship(context: SolveContext, kernels: Kernels) -> np.ndarray:
    """Entry [f, g] is the variation that field f counts as having, for a unit of field g's.

    Fields belong together if their highest derivatives share an equation, as a vector's components
    do. One that is truly zero is then judged by the others.
    """
    probe, jacobian = _linearized(context)
    orders = np.array(list(context.formulation.orders.values()))
    for order, (name, measured) in zip(orders, probe.measurements.items(), strict=True):
        own = measured.weights @ np.array(list(map(order_of, measured.operators)))
        jacobian[:, probe.slices[name]] *= own == order
    shares = _shares(probe, jacobian, kernels)
    group = connected_components((shares > 0).T @ (shares > 0))[1]
    units = _sizes(shares) * [getattr(kernel, "amplitude", 1.0) for kernel in kernels.values()]
    factors = np.take(_SHARES, np.sign(orders - orders[:, None]))
    return (group == group[:, None]) * factors * units[:, None] / units


def _linearized(context: SolveContext) -> tuple[Collocation, np.ndarray]:
    """The equations at a few points, and the sizes of their coefficients at the first guess."""
    probe = context.formulation.probe(context.formulation.inside_each_region(_PROBES))
    jacobian = probe.linearize(probe.initial(), probe.initial_parameters()).jacobian
    return probe, np.nan_to_num(np.abs(jacobian.toarray()), posinf=0)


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


def _shares(probe: Collocation, jacobian: np.ndarray, kernels: Kernels) -> np.ndarray:
    """The variance that each field brings to each row."""
    return np.column_stack(
        [
            jacobian[:, probe.slices[name]] ** 2 @ kernels[name].variances(measured)
            for name, measured in probe.measurements.items()
        ]
    )


def _sizes(shares: np.ndarray) -> np.ndarray:
    """Factors on the amplitudes, at which the fields weigh alike in the rows that they share."""
    # Least squares in the logarithms, with a free size for each row.
    reads = shares > 0
    logs, counts = np.log(np.where(reads, shares, 1)) / 2, np.maximum(reads.sum(1), 1)[:, None]
    centered = reads * (logs - logs.sum(axis=1, keepdims=True) / counts)
    normal = np.diag(reads.sum(axis=0)) - reads.T @ (reads / counts)
    return np.exp(-np.linalg.lstsq(normal, centered.sum(axis=0), rcond=1e-10)[0])


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    return tuple(float(f"{each:.3g}") for each in values)
