"""What a scale-free level hands to conjugate gradients, which need a stationary prior."""

from __future__ import annotations

import dataclasses

import numpy as np

from kfpde.adapt.levels import Level
from kfpde.discretize.balances import Focus
from kfpde.kernels.covariance import Covariance, RadialCovariance, radial
from kfpde.learning.fitting import conditioned, rescaled

# The hats' width follows this power of the indicator, which grades them geometrically towards a
# singularity. Nowhere is their density below this share of its mean.
_FOCUS_POWER, _LEAST_DENSITY = 1 / 3.5, 0.5


def stationary_kernels(level: Level, count: int) -> dict[str, Covariance]:
    """Matérn kernels that look like the level's own from close by, as wide as suits the count.

    No likelihood is asked: it would shrink them to fit a leak.
    """
    assert level.structure is not None
    context, stage = level.plan.context, level.course.stages[0]
    kernels: dict[str, Covariance] = {}
    for name, own in level.plan.kernels.items():
        own = radial(own)
        matern = RadialCovariance(own.smoothness, own.scales, own.amplitude, own.periods)
        kernels[name] = rescaled(matern, 1 / np.exp(np.mean(np.log(own.scales / context.extents))))
    kernels = conditioned(context, kernels, list(kernels), count)
    values = {name: stage.field_values(name) + stage.kernels[name].level for name in kernels}
    gains = [
        max(level.structure.roughness[name].usual, values[name].std() / radial(kernel).amplitude)
        for name, kernel in kernels.items()
    ]
    # Kindred fields keep the ratio that the equations give them.
    shared = (level.plan.probes.is_kin * gains).max(axis=1)
    return {
        name: dataclasses.replace(
            radial(kernel),
            scales=tuple(float(f"{each:.3g}") for each in kernel.scales),
            amplitude=float(f"{gain * radial(kernel).amplitude:.3g}"),
            level=float(values[name].mean()),
        )
        for (name, kernel), gain in zip(kernels.items(), shared, strict=True)
    }


def focus_of(level: Level) -> Focus | None:
    """A stationary prior leaks where the solution is rough, so the hats are narrow there."""
    if level.structure is None or not level.structure.indicator.any():
        return None
    density = level.structure.indicator**_FOCUS_POWER
    places = level.course.points().coordinates
    return Focus(places, np.maximum(density, _LEAST_DENSITY * density.mean()))
