"""Where a solution is singular, and what that says of its roughness near by."""

from __future__ import annotations

import numpy as np

from kfpde.backends.interface import Measured
from kfpde.backends.scale_free import Cloud, mean_by_point
from kfpde.factor.pointwise import among_all, pointwise_root
from kfpde.geometry.search import nearest
from kfpde.kernels.covariance import radial

# A point is singular if it is missed by this many times the median of so many round it.
_SHARP, _AROUND = 20.0, 100
# In its own spacings: how far a singular point is taken to shape the solution.
_CONE = 500.0
# The kinds of point in a shell, by half octaves of their reach over their distance, and the
# number of the kind at which the two are equal.
_KINDS, _TOUCHING = 12, 8
# The points of one kind that tell its size, and in logarithms, what it may gain in a shell.
_FEWEST, _TOLERATED = 3, 0.3


class SingularityTest:
    """Each point's measurements are predicted from those of all its neighbours.

    Innovations would not do: they are large wherever a point's parents reach a singularity.
    """

    def __init__(self, field: Measured, cloud: Cloud, neighbors: int) -> None:
        measured = field.functionals.compacted()
        self._near = nearest(cloud.embedded, cloud.embedded, _AROUND)[1]
        pattern = among_all(self._near[:, 1 : neighbors + 1])
        self._matrix, functional = pointwise_root(radial(field.covariance), measured, pattern, 0)
        self._point = measured.owner[functional]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """A mask of the cloud's singular points."""
        missed = np.sqrt(mean_by_point((self._matrix @ values) ** 2, self._point, len(self._near)))
        around = missed[self._near]
        return (missed >= around.max(axis=1)) & (missed > _SHARP * np.median(around, axis=1))


def self_similar_shares(cloud: Cloud, details: np.ndarray, is_singular: np.ndarray) -> np.ndarray:
    """The share of each point's detail that a power of the distance from a singular one explains.

    Round such a point the details of like points fall from shell to shell inwards. A shell with
    more holds a false source, which shields the singularity and which learning would confirm.
    """
    shares, centers = np.ones(len(details)), np.flatnonzero(is_singular)
    if not len(centers):
        return shares
    distance, center = (each[:, 0] for each in nearest(cloud.embedded[centers], cloud.embedded))
    spacing = cloud.spacing[centers[center]]
    own = np.flatnonzero((distance < _CONE * spacing) & (details > 0))
    shell = np.log2(1 + distance / spacing).astype(int)[own]
    kind = np.round(2 * np.log2(cloud.hierarchy.radii / (distance + spacing)))[own] + _TOUCHING
    place = center[own], shell, np.clip(kind, 0, _KINDS - 1).astype(int)
    counts, logs = np.zeros((2, len(centers), shell.max(initial=0) + 1, _KINDS))
    np.add.at(counts, place, 1)
    np.add.at(logs, place, np.log(details[own]))
    logs = np.where(counts >= _FEWEST, logs / np.maximum(counts, 1), np.nan)
    logs += _TOLERATED * np.arange(logs.shape[1])[:, None]
    least_outside = np.fmin.accumulate(logs[:, ::-1], axis=1)[:, ::-1]
    shares[own] = np.exp(np.nan_to_num(least_outside - logs))[place]
    return shares
