"""How far the finest level is from the truth, by its distance from the coarser ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfpde.adapt.levels import Level
from kfpde.nonlinear.gauss_newton import rms
from kfpde.nonlinear.residual_indicator import SUSPECT
from kfpde.nonlinear.spots import spots_of

# The highest power of the spacing that the error is trusted to fall with: for smooth solutions,
# and at a Matérn kernel's spot on graded and on even points.
_SMOOTH_ORDER, _GRADED_ORDER, _EVEN_ORDER = 6.0, 3.5, 2.0
# With only two levels, the factor by which they may agree better than either is right.
_CHANCE = 5.0
# A singularity that the prior does not allow for leaves at least this relative residual.
FAINT = SUSPECT / 4


class Estimate(NamedTuple):
    """The worst field's RMS error over its variation, and each field's own RMS error.

    `from_points` leaves out what the noise of the data adds, which more points would not lower.
    """

    relative: float
    from_points: float
    absolute: dict[str, float]


def estimate_error(levels: Sequence[Level]) -> Estimate:
    """Extrapolate from the last three levels. With data, add what their noise leaves unknown."""
    finest, context = levels[-1], levels[-1].plan.context
    # A scale-free posterior has no size to go by.
    if finest.course.failure or (len(levels) == 1 and finest.structure is not None):
        return Estimate(math.inf, math.inf, {})
    fields, (X, roots, _) = finest.course.fields(context), finest.plan.probes
    errors = from_points = _extrapolated(levels[-3:]) if len(levels) > 1 else None
    if errors is None or context.formulation.has_data:
        value = (0,) * X.shape[1]
        variances = [fields.variances(name, value, X[:1000]) for name in fields.shapes]
        unknown = np.sqrt(np.mean(variances * roots[:1000] ** 2, axis=1))
        errors = unknown if errors is None else np.hypot(errors, unknown)
    sizes = finest.plan.probes.variations(finest.values)
    stagnant = _stagnant_residual(levels[-3:])
    return Estimate(
        max(float(np.max(errors / sizes)), stagnant),
        max(float(np.max((errors if from_points is None else from_points) / sizes)), stagnant),
        dict(zip(fields.shapes, errors.tolist(), strict=True)),
    )


def _highest_order(level: Level) -> float:
    if not spots_of(level.plan.kernels):
        return _SMOOTH_ORDER
    return _EVEN_ORDER if level.plan.context.settings.accuracy is None else _GRADED_ORDER


def _extrapolated(levels: Sequence[Level]) -> np.ndarray:
    finest, highest = levels[-1], _highest_order(levels[-1])
    steps = np.diff(np.log([level.size for level in levels])) / finest.plan.probes.X.shape[1]
    values = [level.values_like(finest) for level in levels]
    differences = np.sqrt(np.mean(np.diff(values, axis=0) ** 2, axis=2)) + 1e-300
    is_aimed = finest.plan.context.settings.accuracy is not None
    order: float | np.ndarray = min(highest, 3 if finest.structure is None else 2)
    if len(steps) > 1:
        order = np.clip(np.log(differences[0] / differences[-1]) / steps[0], 1, highest)
        if not is_aimed and finest.structure is None and (left := rms(finest.residuals)) > 0:
            # A coarsest solve that resolves nothing flattens the rate, but not the residual's.
            falling = math.log(max(rms(levels[-2].residuals) / left, 1)) / steps[-1]
            order = np.maximum(order, (order + min(falling, highest)) / 2)
        # Two solves may agree by chance.
        differences[-1] = np.maximum(differences[-1], differences[0] / np.exp(highest * steps[0]))
    elif is_aimed and finest.structure is not None:
        differences *= _CHANCE
    gain = np.exp(order * steps[-1])
    # Assume half the observed gain where an accuracy is aimed at, to err on the safe side.
    trusted = (gain - 1) / (2 if is_aimed else 1)
    return differences[-1] / np.maximum(trusted, np.minimum(gain - 1, 1))


def _stagnant_residual(levels: Sequence[Level]) -> float:
    """The residual between the points, if more points do not lower it, or else zero.

    Without balance rows the levels may then agree on a wrong answer, about as far off as this.
    """
    finest, rules = levels[-1], levels[-1].plan.context.formulation.rules
    if len(levels) < 3 or finest.structure is not None or spots_of(finest.plan.kernels):
        return 0.0
    if any(rule.is_interior and rule.slack for rule in rules) or rms(finest.residuals) < FAINT:
        return 0.0
    is_stagnant = np.median(finest.residuals) > 0.5 * np.median(levels[0].residuals)
    return rms(finest.residuals) if is_stagnant else 0.0
