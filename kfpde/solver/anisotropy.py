"""The ratios of a kernel's scales, from how fast a coarse solution varies along each axis.

The likelihood is a poor guide to them. It rewards kernels under which neighbouring rows are nearly
redundant, and so runs off along whichever axis the points happen to be closest on. What the final
solve wants is an equal error of interpolation along every axis.
"""

from __future__ import annotations

import numpy as np

from kfpde.backends.factored import radial
from kfpde.kernels.functionals import Functionals, derivative
from kfpde.kernels.tables import GAUSSIAN
from kfpde.solver.gauss_newton import rms
from kfpde.solver.run import Run
from kfpde.solver.stage import Stage

# A wave of wavenumber k suits a scale of about this over k.
_RADIANS_PER_SCALE = 3.5
# Scales of space that differ by less than this factor are made equal.
_NEARLY_EQUAL = 1.4
_PROBES = 600


def natural_scales(run: Run, stage: Stage, name: str) -> np.ndarray | None:
    """A scale for each axis, none above the domain's length. None for a constant field."""
    kernel, dimension = radial(stage.fit.backend.fields[name].covariance), len(run.extents)
    order = 3 if kernel.smoothness == GAUSSIAN else min(kernel.smoothness, 3)
    operators = [derivative(row) for row in order * np.eye(dimension + 1, dimension, -1, int)]
    X = run.domain.sample_inside(_PROBES, run.settings.seed)
    values, *slopes = stage.fit.mean(name, Functionals.everywhere(X, operators)).reshape(len(X), -1).T
    if order == 0 or not values.std() > 1e-12 * rms(values):
        return None
    rates = np.array([rms(each) / values.std() for each in slopes]) ** (1 / order)
    scales = 1 / np.maximum(rates / _RADIANS_PER_SCALE, 1 / run.extents)
    space = slice(len(run.domain.space_axes))
    if np.ptp(np.log(scales[space])) < np.log(_NEARLY_EQUAL):
        scales[space] = scales[space].min()
    return scales
