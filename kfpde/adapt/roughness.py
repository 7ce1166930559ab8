"""How rough the solution is from place to place, and from coarse to fine.

A field's innovations are its wavelet coefficients. Each point's conditional deviation is set to
the size of those near it in its own octave of the maximin order, so that the prior is stiff only
where the solution is smooth.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.geometry.search import nearest

import os
# With nothing learned, a refined patch must be no stiffer than its surroundings, or the flow
# goes round it.
_SPACING_POWER = -3.0
_AVERAGED, _INHERITED = 16, 4
# So many of the coarsest points form one octave.
_COARSEST = 80
# Of the median in the coarsest octave.
_LEAST = float(os.environ.get("LEAST", 0.01))


class Roughness(NamedTuple):
    """A field's factors at some points, with those points' maximin lengths."""

    embedded: np.ndarray
    lengths: np.ndarray
    factors: np.ndarray


def from_spacing(spacing: np.ndarray) -> np.ndarray:
    return (spacing / spacing.max()) ** _SPACING_POWER


def _octaves(lengths: np.ndarray) -> np.ndarray:
    # A lattice's lengths are powers of √2 times the first, so none lies near an edge of an octave.
    octaves = np.floor(np.log2(1.19 * lengths / lengths.max()))
    return np.minimum(octaves, np.sort(octaves)[-min(_COARSEST, len(octaves))])


def learned(embedded: np.ndarray, lengths: np.ndarray, innovations: np.ndarray) -> Roughness:
    """From the whitened innovations, which are NaN where the prior is flat."""
    octaves, factors, known = _octaves(lengths), np.zeros(len(lengths)), np.isfinite(innovations)
    for octave in np.unique(octaves[known]):
        own, width = octaves == octave, 1.5 * 2**octave * lengths.max()
        distances, near = nearest(embedded[own & known], embedded[own], _AVERAGED)
        weights = np.exp(-0.5 * (distances**2 - distances[:, :1] ** 2) / width**2)
        squares = innovations[own & known][near] ** 2
        factors[own] = np.sqrt(np.sum(weights * squares, axis=1) / weights.sum(axis=1))
    least = _LEAST * np.median(factors[octaves == octaves.max()])
    return Roughness(embedded, lengths, np.maximum(factors, least))


def inherited(old: Roughness, embedded: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """At new points: the largest factor near by in their own octave, or the next coarser there."""
    factors, before = np.full(len(lengths), old.factors.min()), _octaves(old.lengths)
    for octave in np.unique(before)[::-1]:
        source, width = before == octave, 2 * 2**octave * old.lengths.max() / 1.19
        target = np.flatnonzero((lengths < width) | (octave == before.max()))
        distances, near = nearest(old.embedded[source], embedded[target], _INHERITED)
        is_near = (distances[:, 0] <= width) | (octave == before.max())
        factors[target[is_near]] = old.factors[source][near[is_near]].max(axis=1)
    return factors
