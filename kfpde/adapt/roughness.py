"""How rough the solution is from place to place, and from coarse to fine.

A field's innovations are its wavelet coefficients. Each point's conditional deviation is set to
the size of those near it in its own octave of the maximin order, so that the prior is stiff only
where the solution is smooth.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kfpde.backends.scale_free import Cloud
from kfpde.geometry.search import nearest

# With nothing learned, a refined patch must be no stiffer than its surroundings, or the flow
# goes round it.
_SPACING_POWER = -3.0
# The powers of its parents' reach that a point's deviation gains for each extra degree.
_STEEPNESS = 0.8
_AVERAGED, _INHERITED = 16, 4
# So many of the coarsest points form one octave.
_COARSEST = 80
# Of the usual factor. Stiffer points would make the step singular to rounding.
_LEAST = 0.01
# Of a value's conditional deviation at the coarsest points: the least at the finest, for which the
# normal equations of a slender solid still factor.
_ABOVE_ROUNDING = 1e-7
# Below the finest length that a place has seen, its roughness is taken to grow with this power.
_UNSEEN_POWER = 2.0


class Roughness(NamedTuple):
    """A field's factors at some points, with those points' maximin lengths and spacing.

    `usual` is their median in the coarsest octave, in the roughest of the kindred fields.
    """

    embedded: np.ndarray
    lengths: np.ndarray
    spacing: np.ndarray
    factors: np.ndarray
    usual: float


def from_spacing(spacing: np.ndarray) -> np.ndarray:
    return (spacing / spacing.max()) ** _SPACING_POWER


def above_rounding(cloud: Cloud) -> np.ndarray:
    """The least factors. The kernel's own deviations fall with the power 3.5 of the length."""
    lengths = np.maximum(cloud.lengths, cloud.spacing.max() / np.sqrt(2))
    return _ABOVE_ROUNDING * (lengths.max() / lengths) ** 3.5 * from_spacing(cloud.spacing)


def from_radii(radii: np.ndarray, extra_degrees: int) -> np.ndarray:
    """For a high degree, whose order the kernel's own deviations would cap at five."""
    return (radii / radii.max()) ** (_STEEPNESS * extra_degrees)


def _octaves(lengths: np.ndarray) -> np.ndarray:
    # A lattice's lengths are powers of √2 times the first, so none lies near an edge of an octave.
    octaves = np.floor(np.log2(1.19 * lengths / lengths.max()))
    return np.minimum(octaves, np.sort(octaves)[-min(_COARSEST, len(octaves))])


def learned(
    clouds: Mapping[str, Cloud], innovations: Mapping[str, np.ndarray], is_kin: np.ndarray
) -> dict[str, Roughness]:
    """From each field's whitened innovations, which are NaN where the prior is flat."""
    factors, usual = {}, np.zeros(len(clouds))
    for row, (name, cloud) in enumerate(clouds.items()):
        octaves = _octaves(cloud.lengths)
        factors[name] = averaged(cloud, innovations[name], _AVERAGED)
        usual[row] = np.median(factors[name][octaves == octaves.max()])
    # A solution that is a polynomial has no innovations at all.
    usual = usual if usual.any() else usual + 1e-30
    usual = np.maximum((is_kin * usual).max(axis=1), 1e-12 * usual.max())
    return {
        name: Roughness(*clouds[name].where, np.maximum(each, _LEAST * size), size)
        for (name, each), size in zip(factors.items(), usual, strict=True)
    }


def averaged(cloud: Cloud, innovations: np.ndarray, count: int) -> np.ndarray:
    """At each point, the RMS of so many near it in its own octave."""
    embedded, lengths = cloud.embedded, cloud.lengths
    octaves, factors, known = _octaves(lengths), np.zeros(len(lengths)), np.isfinite(innovations)
    for octave in np.unique(octaves[known]):
        own, width = octaves == octave, 1.5 * 2**octave * lengths.max()
        distances, near = nearest(embedded[own & known], embedded[own], count)
        weights = np.exp(-0.5 * (distances**2 - distances[:, :1] ** 2) / width**2)
        squares = innovations[own & known][near] ** 2
        factors[own] = np.sqrt(np.sum(weights * squares, axis=1) / weights.sum(axis=1))
    return factors


def inherited(old: Roughness, cloud: Cloud, unseen_power: float = _UNSEEN_POWER) -> np.ndarray:
    """At new points: the largest factor near by in their own octave, or the next coarser there."""
    embedded, lengths, spacing = cloud.where
    factors, before = np.full(len(lengths), old.factors.min()), _octaves(old.lengths)
    for octave in np.unique(before)[::-1]:
        source, width = before == octave, 2 * 2**octave * old.lengths.max() / 1.19
        target = np.flatnonzero((lengths < width) | (octave == before.max()))
        distances, near = nearest(old.embedded[source], embedded[target], _INHERITED)
        is_near = (distances[:, 0] <= width) | (octave == before.max())
        factors[target[is_near]] = old.factors[source][near[is_near]].max(axis=1)
    # What refines all places alike says nothing of this one.
    before = old.spacing[nearest(old.embedded, embedded)[1][:, 0]]
    general = max(old.spacing.max() / spacing.max(), 1.0)
    unseen = np.maximum(before / general / np.maximum(lengths, spacing), 1.0)
    return np.maximum(factors * unseen**unseen_power, _LEAST * old.usual * from_spacing(spacing))
