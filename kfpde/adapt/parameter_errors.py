"""Parameters found by their misfit alone: how their errors and those of the fields add up."""

from __future__ import annotations

import dataclasses

import numpy as np

from kfpde.adapt.estimate import Estimate
from kfpde.adapt.levels import Level
from kfpde.nonlinear.slab_solutions import SlabSolutions


def with_drift(level: Level, coarser: Level) -> Level:
    """The level, with its parameters no surer than the points have settled them.

    The fields do not bend to the data, so their own error passes into the parameters. Where the
    data are precise, it is far larger than what the noise leaves open.
    """
    stage, before = level.course.stages[0], coarser.course.stages[0]
    if not len(stage.parameters.estimates) or before.failure:
        return level
    gain = (level.size / coarser.size) ** (2 / len(stage.points.axes))
    drift = (stage.parameters.estimates - before.parameters.estimates) / max(gain - 1, 1)
    root = np.column_stack([stage.fit.parameter_root, drift * stage.parameters.determined])
    stage = dataclasses.replace(stage, fit=dataclasses.replace(stage.fit, parameter_root=root))
    return dataclasses.replace(level, course=SlabSolutions([stage], []))


def with_noise(level: Level, estimate: Estimate) -> Estimate:
    """The estimate, with what the noise of the data leaves open through the parameters."""
    stage, probes, squares = level.course.stages[0], level.plan.probes, 0.0
    if stage.failure or not stage.fit.parameter_root.size:
        return estimate
    for shift in (stage.fit.responses @ stage.fit.parameter_root).T:
        fit = dataclasses.replace(stage.fit, coefficients=stage.fit.coefficients + shift)
        moved = SlabSolutions([dataclasses.replace(stage, fit=fit)], [])
        squares += np.mean((probes.values(level.plan.context, moved) - level.values) ** 2, axis=1)
    shares = np.sqrt(squares) / probes.variations(level.values)
    relative = float(np.hypot(estimate.relative, shares.max()))
    if shares.max() < estimate.relative:
        return estimate._replace(relative=relative)
    return estimate._replace(relative=relative, where=None, field=probes.worst_field(shares))
