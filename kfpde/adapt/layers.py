"""Thin layers and hot corners in a solution, and the kernels that allow for them."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np

from kfpde.geometry import Box, SpaceTime
from kfpde.kernels.covariance import radial
from kfpde.kernels.distortion import Warp, warped
from kfpde.kernels.functionals import Functionals, derivative
from kfpde.learning.anisotropy import scales_for
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.default_kernels import smoothness_of
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.nonlinear.residual_indicator import SUSPECT, residuals_at
from kfpde.nonlinear.singularities import Corner
from kfpde.nonlinear.spots import adaptable

# A layer varies this many times faster than the rest, and than the warp so far allows for.
_SHARP, _MISSED = 6.0, 2.0
_MOST_LAYERS = 6
# In logarithms: how far the ratio of two scales must move for the points to be spaced anew.
_RESPACE = 0.5
# In units of the distance over which the field changes by its own size.
_WIDTH = 1.3
_ACROSS, _ALONG = 200, 12


def _rates(stage: DiscreteSolution, X: np.ndarray, axis: int, order: int = 3) -> np.ndarray:
    """The largest |∂ᵏu / size of u|^(1/k) along the axis, over the fields and k up to `order`."""
    rates, unit = np.zeros(len(X)), np.eye(X.shape[1], dtype=int)[axis]
    for name, kernel in stage.kernels.items():
        values = stage.field_values(name)
        ends = stage.ranks.max(np.array([values, -values]).max(axis=1, initial=-np.inf))
        if (size := ends.sum() / 2) > 1e-6 * radial(kernel).amplitude:
            orders = np.arange(1, min(smoothness_of(kernel), order) + 1)
            asked = Functionals.everywhere(X, [derivative(k * unit) for k in orders])
            jet = stage.fit.mean(name, asked).reshape(len(X), -1)
            rates = np.fmax(rates, (np.abs(jet / size) ** (1 / orders)).max(axis=1, initial=0))
    return rates


def hot_corners(
    context: SolveContext, stage: DiscreteSolution, corners: list[Corner]
) -> list[Corner]:
    """The points among the corners at which the solution varies far faster than elsewhere."""
    corners = [corner for corner in corners if not len(corner.along)]
    if not corners or stage.size < 8:
        return []

    def closest(Y: np.ndarray, corner: Corner) -> np.ndarray:
        return Y[np.argsort(np.linalg.norm(Y - corner.place, axis=1))[:8]]

    own, points = stage.points.coordinates, stage.with_whole_boundary()
    near = [closest(stage.ranks.joined(closest(own, each)), each) for each in corners]
    X, (index, piece, _) = points.coordinates, points.contacts
    sides = [index[piece == number] for number in np.unique(piece)] if _is_box(context) else []
    middles = [X[side[np.linspace(0, len(side) - 1, 10).astype(int)[1:-1]]] for side in sides]
    probes = np.vstack([*near, *middles, context.domain.sample_inside(200)])
    rates = np.max([_rates(stage, probes, axis) for axis in range(X.shape[1])], axis=0)
    peaks, along = np.split(rates[:-200].reshape(-1, 8), [len(corners)])
    usual = max(float(np.median(rates[-200:])), 1 / context.extents.max())
    # The ends of a layer along a side are sharp too, but it is a warp that they need.
    bar = max(_SHARP * usual, 3 * np.median(along, axis=1).max(initial=0))
    return list(itertools.compress(corners, peaks.max(axis=1) > bar))


def _is_box(context: SolveContext) -> bool:
    return isinstance(
        context.domain.space if isinstance(context.domain, SpaceTime) else context.domain, Box
    )


def with_layers(context: SolveContext, kernels: Kernels, stage: DiscreteSolution) -> Kernels | None:
    """The kernels warped for this solution's layers. None if they suit it already."""
    domain, before = context.domain, next(iter(kernels.values())).warps
    if not _is_box(context) or len(adaptable(context, kernels)) < len(kernels):
        return None
    # The higher derivatives of an unresolved solution are large everywhere.
    is_rough = (
        not before and residuals_at(context, stage, domain.sample_inside(400)).relative > SUSPECT
    )
    warps, order = [], 1 if is_rough else 3
    for axis in sorted(set(range(len(domain.space_axes))) - set(context.formulation.periodic)):
        if (warp := _warp_along(context, stage, axis, order, before)) is not None:
            warps.append(warp)
    is_new = _mismatch(before, tuple(warps)) > _MISSED
    if not (warps := warps if is_new else list(before)):
        return None
    X = warped(domain.sample_inside(1500), warps, back=True)
    rates = np.column_stack([_rates(stage, X, axis, order) for axis in range(X.shape[1])])
    for warp in warps:
        rates[:, warp.axis] /= warp(X[:, warp.axis], 1)
    scales = tuple(scales_for(context, np.mean(rates**6, axis=0) ** (1 / 6)).tolist())
    if not is_new and np.ptp(np.log(context.scales(kernels) / scales)) < _RESPACE:
        return None
    axes = ", ".join(domain.axes[warp.axis] for warp in warps)
    context.notes["warps"] = f"Points and kernels are drawn together at thin layers along {axes}."
    return {
        name: dataclasses.replace(radial(kernel), scales=scales, warps=tuple(warps))
        for name, kernel in kernels.items()
    }


def _warp_along(
    context: SolveContext, stage: DiscreteSolution, axis: int, order: int, before: tuple[Warp, ...]
) -> Warp | None:
    """Add a layer where the slope falls shortest of the solution's rate, until none is missed."""
    low, high = context.domain.bounds[:, axis].tolist()
    count, rng = _ALONG if len(context.extents) > 1 else 1, np.random.default_rng(0)
    shares = np.column_stack([rng.permutation(count) + 0.5 for _ in context.extents]) / count
    lines = context.domain.bounds[0] + shares * context.extents
    across = _ACROSS if len(context.extents) > 1 else 5 * _ACROSS
    X = np.repeat(lines, across, axis=0)
    X[:, axis] = np.tile(np.linspace(low, high, across), len(lines))
    X = warped(X, before, back=True)
    x = X[:across, axis]
    # A layer runs some way along the other axes. What few lines meet is a corner's doing.
    rates = np.quantile(_rates(stage, X, axis, order).reshape(count, across), 0.75, axis=0)
    usual = max(np.median(np.interp(np.linspace(low, high, 200), x, rates)), np.pi / (high - low))
    if rates.max() < _SHARP * usual:
        return None
    layers, slope = list[tuple[float, ...]](), np.ones(across)
    while len(layers) < _MOST_LAYERS and (missed := rates > _MISSED * usual * slope).any():
        k = np.argmax(rates * missed)
        center = np.average(x, weights=(rates * (np.abs(x - x[k]) < 2 / rates[k])) ** 3)
        width, height = _WIDTH / rates[k], rates[k] / usual - slope[k]
        layers.append((float(center), float(width), float(height)))
        slope += height / np.hypot(1, (x - center) / width)
    return Warp(axis, low, high, tuple(layers))


def _mismatch(before: tuple[Warp, ...], after: tuple[Warp, ...]) -> float:
    """The largest factor by which the new warps shorten a spacing."""
    worst, earlier = 1.0, {warp.axis: warp for warp in before}
    for warp in after:
        x = warp.inverse(np.linspace(warp.low, warp.high, _ACROSS))
        slopes = earlier[warp.axis](x, 1) if warp.axis in earlier else 1.0
        worst = max(worst, float(np.max(warp(x, 1) / slopes)))
    return worst
