"""Sources, coefficients and boundary data that vary between the points, where no level saw them.

Every level misses such a feature alike, so their agreement says nothing of it. Here each residual
is taken at one fixed state, which leaves a function of the place alone. A value at a random place
that lies far outside the range at the nearest points is one that the solve never met.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.geometry.search import nearest
from kfpde.kernels.distortion import warped
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.problem.jets import Read
from kfpde.problem.rules import Rule
from kfpde.problem.sites import contacts_of, everywhere, seen_by

_PROBES, _PROBES_PER_POINT, _ON_BOUNDARY = 24_000, 60, 0.15
# The RMS of a field that a unit source drives in a unit domain, under a unit operator.
_RESPONSE = 0.2
_STRAY = 0.05


class Unseen(NamedTuple):
    """The relative `error` that the data of the condition `label` may cause, and where they are.

    The worst of the `places` comes first.
    """

    error: float
    places: np.ndarray
    label: str = ""


def data_probes(context: SolveContext) -> Points | None:
    """None if the problem has no data that depend on the place, or no place but its points."""
    if context.domain.size or not any(map(_has_data, context.formulation.rules)):
        return None
    share = None if len(context.extents) == 1 else _ON_BOUNDARY
    return context.domain.sample(_PROBES, "random", boundary_fraction=share, seed=1)


def _has_data(rule: Rule) -> bool:
    return bool(rule.residual.labels) and rule.points is None and not rule.is_interface


def unseen_data(
    context: SolveContext,
    kernels: Kernels,
    points: Points,
    probes: Points,
    means: Mapping[str, float],
    sizes: Mapping[str, float],
    parameters: Mapping[str, float],
) -> Unseen:
    """`means` and `sizes` are each field's mean and variation."""
    worst, scales = Unseen(0.0, np.zeros((0, len(points.axes)))), context.scales(kernels)
    warps = next(iter(kernels.values())).warps
    for rule in filter(_has_data, context.formulation.rules):
        steps = {read: sizes[read.field] / _length(context, read) for read in rule.reads}
        # Unequal shares, so that no two terms cancel.
        state: dict[Any, float] = {
            read: step / (1.3 + k / 7) + (read.order == 0) * means[read.field]
            for k, (read, step) in enumerate(steps.items())
        }
        (X, normals), (Y, probe_normals) = _sites(rule, points), _sites(rule, probes, False)
        if not (len(X) and len(Y)):
            continue
        every = -(-len(Y) // (_PROBES_PER_POINT * len(X)))
        Y, probe_normals = Y[::every], probe_normals[::every]
        try:
            with np.errstate(all="ignore"):
                residual, state = rule.residual, state | dict(parameters)
                seen = residual.evaluate(state, residual.known(X, normals))[0]
                values, slopes = residual.evaluate(state, residual.known(Y, probe_normals))
        except ProblemError:  # The solve has met all the data that it needs.
            continue
        places, asked = warped(X, warps) / scales, warped(Y, warps) / scales
        closest = nearest(places, asked)[1][:, 0]
        count = (4 if rule.is_interior else 2) * X.shape[1]
        for own, value, slope in zip(seen, values, slopes, strict=True):
            terms = sum(np.abs(slope[read]) * steps[read] for read in steps if read in slope)
            # Smooth data stray a little too, where the nearest points happen to lie in a row.
            stray = _STRAY * np.ptp(np.nan_to_num(own, posinf=0, neginf=0))
            with np.errstate(all="ignore"):
                far, excess = np.abs(value - own[closest]) > stray, np.zeros(len(Y))
            near = nearest(places, asked[far], count)[1]
            excess[far] = _excess(own[near], value[far], stray)
            excess /= np.median(np.nan_to_num(terms)) + 1e-250
            error = min(float(excess.mean()) * (_RESPONSE if rule.is_interior else 1), 1.0)
            if error > worst.error:
                order = np.argsort(-excess)[: np.sum(excess > 1e-3 * excess.max())]
                worst = Unseen(error, Y[order], rule.label)
    return worst


def _length(context: SolveContext, read: Read) -> float:
    """The domain's length, to the order of the derivative."""
    if isinstance(read.derivative, str):
        return context.extents[: len(context.domain.space_axes)].min() ** read.order
    return math.prod(context.extents**read.derivative)


def _sites(rule: Rule, points: Points, on_rim: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The rule's places among the points, and their normals."""
    if not rule.is_interior:
        index, _, normal = (each[contacts_of(rule, points)] for each in points.contacts)
        return points.coordinates[index], normal
    index = everywhere(rule, points).point
    index = index if on_rim else index[~np.isin(index, points.contacts.index, kind="table")]
    return seen_by(rule, points)[index], np.zeros((len(index), 0))


@np.errstate(all="ignore")
def _excess(around: np.ndarray, values: np.ndarray, stray: float) -> np.ndarray:
    """How far each value lies beyond the range around it, once that is widened by itself."""
    low, high = around.min(axis=1), around.max(axis=1)
    beyond = np.maximum(values - high, low - values) - (high - low) - 1e-10 * np.abs(values)
    beyond -= stray
    return np.where(np.isfinite(beyond) & (beyond > 0), beyond, 0.0)
