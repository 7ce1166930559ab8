"""The ratios of a kernel's scales, from how fast a coarse solution varies along each axis.

The likelihood is a poor guide to them. It rewards kernels under which neighbouring rows are nearly
redundant, and so runs off along whichever axis the points happen to be closest on. What the final
solve wants is an equal error of interpolation along every axis.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kfpde.kernels.covariance import radial
from kfpde.kernels.functionals import Functionals, derivative
from kfpde.kernels.tables import GAUSSIAN
from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.nonlinear.gauss_newton import rms

# A wave of wavenumber k suits a scale of about this over k.
_RADIANS_PER_SCALE = 3.5
# Scales of space that differ by less than this factor are made equal.
_NEARLY_EQUAL = 1.4
_PROBES, _PROBES_IN_A_SLAB = 600, 100


def _rates(
    context: SolveContext, stages: Sequence[DiscreteSolution], name: str
) -> tuple[np.ndarray, int] | None:
    """|∂ᵏu / std(u)|^(1/k) along each axis at some points, and k. None for a constant field."""
    smoothness, dimension = radial(stages[0].kernels[name]).smoothness, len(context.extents)
    order = 3 if smoothness == GAUSSIAN else min(smoothness, 3)
    operators = [derivative(row) for row in order * np.eye(dimension + 1, dimension, -1, int)]
    jets = []
    for stage in stages:
        X = stage.probes(
            context, max(_PROBES // len(stages), _PROBES_IN_A_SLAB), context.settings.seed
        )
        jets.append(stage.fit.mean(name, Functionals.everywhere(X, operators)).reshape(len(X), -1))
    jet = np.vstack(jets)
    if order == 0 or not jet[:, 0].std() > 1e-12 * rms(jet[:, 0]):
        return None
    return np.abs(jet[:, 1:] / jet[:, 0].std()) ** (1 / order), order


def scales_for(context: SolveContext, rates: np.ndarray) -> np.ndarray:
    """The scales that suit these wavenumbers, one for each axis."""
    scales = 1 / np.maximum(rates / _RADIANS_PER_SCALE, 1 / context.extents)
    space = slice(len(context.domain.space_axes))
    if np.ptp(np.log(scales[space])) < np.log(_NEARLY_EQUAL):
        scales[space] = scales[space].min()
    return scales


def natural_scales(
    context: SolveContext, stages: Sequence[DiscreteSolution], name: str
) -> np.ndarray | None:
    """For evenly spaced points: a scale for each axis, none above the domain's length."""
    if (found := _rates(context, stages, name)) is None:
        return None
    rates, order = found
    return scales_for(context, np.mean(rates ** (2 * order), axis=0) ** (0.5 / order))
