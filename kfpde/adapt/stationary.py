"""What a scale-free level hands to conjugate gradients, which need a stationary prior."""

from __future__ import annotations

import dataclasses

import numpy as np

from kfpde.adapt.levels import Level
from kfpde.discretize.balances import Focus
from kfpde.kernels.covariance import Covariance, RadialCovariance, radial
from kfpde.learning.fitting import conditioned, rescaled
from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.singularities import Corner, normal_to, survey

# The hats' width follows this power of the indicator, which grades them geometrically towards a
# singularity. Nowhere is their density below this share of its mean.
_FOCUS_POWER, _LEAST_DENSITY = 1 / 3.5, 0.5
# The largest amplitude, in variations of the field, and the least scale, in lengths of the domain.
_AMPLITUDE, _NARROWEST = 10.0, 0.1
# In medians of the indicator.
_ROUGH = 300.0


def stationary_kernels(level: Level, count: int) -> dict[str, Covariance]:
    """Matérn kernels that look like the level's own from close by, as wide as suits the count.

    No likelihood is asked: it would shrink them to fit a leak.
    """
    assert level.structure is not None
    context, stage, probes = level.plan.context, level.course.stages[0], level.plan.probes
    sizes, kernels = probes.by_field(probes.variations(level.values)), dict[str, Covariance]()
    for name, own in level.plan.kernels.items():
        amplitude = radial(own).amplitude * level.structure.roughness[name].usual
        level_of = float(stage.field_values(name).mean() + stage.kernels[name].level)
        kernels[name] = RadialCovariance(
            radial(own).smoothness, own.scales, amplitude, own.periods, level_of
        )
        if context.formulation.transform(name) is not None:
            sizes[name] = float(stage.field_values(name).std()) + 1e-300
    factor = min(_widening(context, radial(kernels[name]), sizes[name]) for name in kernels)
    kernels = {name: rescaled(kernel, factor) for name, kernel in kernels.items()}
    kernels = conditioned(context, kernels, list(kernels), count)
    # Where it is very smooth a field must still fit its prior. Its kin keep their ratio to it.
    gains = [max(sizes[name] / radial(each).amplitude, 1.0) for name, each in kernels.items()]
    return {
        name: dataclasses.replace(
            radial(kernel),
            scales=tuple(float(f"{each:.3g}") for each in kernel.scales),
            amplitude=float(f"{gain * radial(kernel).amplitude:.3g}"),
        )
        for (name, kernel), gain in zip(
            kernels.items(), (probes.is_kin * gains).max(axis=1), strict=True
        )
    }


def _widening(context: SolveContext, kernel: RadialCovariance, size: float) -> float:
    """The most that the scales gain by. Beyond the field's own they only cost iterations."""
    to_domain = 1 / np.exp(np.mean(np.log(kernel.scales / context.extents)))
    to_size = (_AMPLITUDE * size / kernel.amplitude) ** (1 / (kernel.smoothness + 0.5))
    return float(np.clip(to_size, _NARROWEST * to_domain, to_domain))


def rough_corners(level: Level) -> list[Corner]:
    """Those of the boundary at which the level is far rougher than is usual for it."""
    assert level.structure is not None
    X, indicator = level.course.points().coordinates, level.structure.indicator
    least = _ROUGH * np.median(indicator)
    if not level.structure.needs_balances or indicator.max() <= least:
        return []
    context = level.plan.context
    corners, scales = survey(context).corners, context.scales(level.plan.kernels)

    def beside(corner: Corner) -> float:
        distances = np.linalg.norm((X - corner.place) @ normal_to(corner.along).T, axis=1)
        return float(np.median(indicator[distances <= distances.min() + 1e-6 * scales.max()]))

    return [corner for corner in corners if beside(corner) > least]


def focus_of(level: Level) -> Focus | None:
    """Even points leak where the solution is rough, so the hats are narrow there."""
    if level.structure is None or not level.structure.indicator.any():
        return None
    density = level.structure.indicator**_FOCUS_POWER
    places = level.course.points().coordinates
    return Focus(places, np.maximum(density, _LEAST_DENSITY * density.mean()))
