"""Regions so thin that only their walls have points. Every level errs alike across them."""

from __future__ import annotations

import numpy as np

from kfpde.geometry.regions import region_of
from kfpde.kernels.functionals import order_of
from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.discrete_solution import DiscreteSolution

_PROBES = 200


def errors_across(context: SolveContext, stage: DiscreteSolution) -> dict[str, float]:
    """For each field of such a region: what its equation's residual bends it by, wall to wall."""
    if not context.domain.regions or context.domain.time_axis:
        return {}
    inner, errors = np.delete(stage.points.coordinates, stage.points.contacts.index, axis=0), {}
    for name in context.domain.regions:
        region, few = context.domain.region(name), inner[:: len(inner) // _PROBES + 1]
        if region.contains(few).any() or region.contains(inner).any():
            continue
        probe = context.formulation.probe(region.sample_inside(_PROBES))
        residual, jacobian, _ = probe.linearize(stage.measured(probe), stage.parameters.estimates)
        thickness = 2 * region.fill * np.ptp(region.bounds, axis=0).prod() / region._area
        for field, asked in probe.measurements.items():
            is_bend = abs(asked.weights) @ np.equal(list(map(order_of, asked.operators)), 2) > 0
            if region_of(field) == name and is_bend.any():
                stiffness = abs(jacobian[:, probe.slices[field]]) @ is_bend
                own = stiffness > 0.5 * stiffness.max()
                bend = float(np.mean(np.abs(residual[own]) / stiffness[own]))
                errors[field] = bend * thickness**2 / 8
    return errors
