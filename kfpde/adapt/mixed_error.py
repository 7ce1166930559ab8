"""Where the error of a level of mixed degree lies, and how large it may be."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kfpde.adapt.levels import Mixture
from kfpde.adapt.refinement import FINEST, LEAST_IF_MIXED
from kfpde.backends.direct import DirectSystem
from kfpde.backends.mixed_degree import MixedDegreeBackend
from kfpde.backends.scale_free import Cloud
from kfpde.geometry.search import nearest
from kfpde.nonlinear.discrete_solution import DiscreteSolution

# The details that an indicator is the median of. A singular point has the largest of half as many.
_DETAILS = 12
# The error over the RMS of so many draws from the posterior, and over the last pass's drift.
_PER_DEVIATION, _DRAWS, _PER_DRIFT = 2.0, 4, 0.5
# A cone's points are this many times closer than the widest, and so many spacings from its tip.
_GRADED, _CORE = 6.0, 10.0
# Their indicators fall by the first number in a level. If not, the error is the second times them.
_FALLING, _PER_DETAIL = 1.7, 10.0
# The error, in spacings, that a singularity leaves whose points can be no closer.
_AT_THE_FLOOR = 3.0
# A singular point matters from this share of the largest indicator, and so many points are near it.
_MAJOR, _NEAR = 0.1, 25


class Pass(NamedTuple):
    """One solve on a level's points, its `values` at the probes, and their relative `drift`."""

    backend: MixedDegreeBackend
    stage: DiscreteSolution
    values: np.ndarray
    drift: float


def mixed_indicator(
    last: Pass, is_singular: np.ndarray, size_of: Mapping[str, float]
) -> np.ndarray:
    """Each point's share of the error, under its own degree."""
    factors = last.backend.factors
    side, indicator = np.ptp(factors.embedded, axis=0).max(), np.zeros(len(factors.spacing))
    for name, cloud in factors.clouds.items():
        details = last.backend.details(name, last.stage.values) / size_of[name]
        own = _indicators(cloud, details * np.sqrt(cloud.spacing / side), is_singular[cloud.index])
        indicator[cloud.index] = np.maximum(indicator[cloud.index], own)
    return indicator


def mixture_of(
    last: Pass,
    system: DirectSystem,
    indicator: np.ndarray,
    is_singular: np.ndarray,
    size_of: Mapping[str, float],
    before: Mixture | None,
) -> Mixture:
    """The prior has been learned, so its posterior has a true size.

    That misses a false source round a singular point, and so does the distance between levels,
    since each inherits it. It shows only in details that do not fall.
    """
    backend, factors = last.backend, last.backend.factors
    is_in_cone = _GRADED * factors.spacing < factors.spacing.max()
    if is_singular.any():
        distances, tip = nearest(factors.embedded[is_singular], factors.embedded)
        is_in_cone &= (distances > _CORE * factors.spacing[is_singular][tip])[:, 0]
    # The first such level has the points of another degree, and no cones yet.
    in_cones = 0.0 if before is None else float(indicator[is_in_cone].sum())
    is_stagnant = before is not None and _FALLING * in_cones > before.in_cones > 0
    draws = system.draw(_DRAWS, np.random.default_rng(0))
    steps = factors.spacing / np.ptp(factors.embedded, axis=0).max()
    doubt = max(
        _PER_DEVIATION * max(backend.rms_of(name, draws) / size for name, size in size_of.items()),
        _PER_DRIFT * last.drift,
        _PER_DETAIL * in_cones * is_stagnant,
        np.minimum(indicator, _AT_THE_FLOOR * steps)[steps < 3 * LEAST_IF_MIXED].max(initial=0),
    )
    is_held = _are_held(backend, draws, is_singular & (indicator > _MAJOR * indicator.max()))
    return Mixture(is_singular, float(doubt), in_cones, is_held)


def _are_held(backend: MixedDegreeBackend, draws: np.ndarray, is_chosen: np.ndarray) -> bool:
    """Whether each of these points is near one at which the posterior leaves a value no freedom."""
    X = backend.factors.embedded
    is_fixed = np.zeros(len(X), bool)
    for name, (_, measured) in backend.fields.items():
        sizes = np.abs(draws[backend.slices[name]]).max(axis=1)
        is_still = sizes <= 1e-12 * backend.rms_of(name, draws)
        is_fixed[measured.owner[is_still & (measured.of_constant() != 0)]] = True
    return bool(is_fixed[nearest(X, X[is_chosen], _NEAR)[1]].any(axis=1).all())


def _indicators(cloud: Cloud, sizes: np.ndarray, is_singular: np.ndarray) -> np.ndarray:
    """Details of a high degree scatter over several digits, so most places take their median."""
    finest = np.flatnonzero((cloud.lengths <= FINEST * cloud.spacing) & np.isfinite(sizes))
    if not len(finest):
        return np.zeros(len(sizes))
    near = sizes[finest[nearest(cloud.embedded[finest], cloud.embedded, _DETAILS)[1]]]
    return np.where(is_singular, near[:, : _DETAILS // 2].max(axis=1), np.median(near, axis=1))
