"""Slack for boundary points that nearly coincide, as random ones do.

What such a point adds to its neighbours is lost to rounding, and by different amounts in the two
factors. Each would cost conjugate gradients a few iterations, and all for nothing: the error
is set by the gaps between the points.
"""

from __future__ import annotations

import math

import numpy as np

from kfpde.backends.factored import FactoredPrior
from kfpde.backends.interface import BOUNDARY, Rows
from kfpde.factor.halo import bounds_of
from kfpde.factor.ordering import maximin_order
from kfpde.factor.parents import nearest
from kfpde.kernels.covariance import metric_of, radial
from kfpde.kernels.kdtree import KDTree

# A point is crowded if an earlier one is within this share of the spacing round it.
_CROWDED, _AROUND = 0.45, 8
# Of (spacing · √(2ν) / scale)^ν, which is several times what an evenly spaced point adds.
_SLACK = 0.25
# Fewer points have too few such pairs to matter.
_FEWEST = 200


def crowding_variances(prior: FactoredPrior, rows: Rows) -> np.ndarray:
    """For each row, relative to its own variance."""
    covariances, ranks = [field.covariance for field in prior.fields.values()], prior.ranks
    is_boundary = (rows.kind == BOUNDARY) & (rows.owner >= 0)
    own, point = np.unique(rows.owner[is_boundary], return_inverse=True)
    X = metric_of(covariances).embed(prior.points[own], ranks.min(bounds_of(prior.points)[0]))
    # The boundary is small enough for every rank to see it whole, and in the same order.
    first, X = sum(ranks.gather(len(X))[: ranks.rank]), ranks.joined(X)
    variances = np.zeros(len(rows.owner))
    if len(X) < _FEWEST or (dimension := prior.points.shape[1] - 1) < 1:
        return variances
    sorting, gaps = np.lexsort(X.T), np.empty(len(X))
    order, lengths = maximin_order(X[sorting])
    gaps[sorting[order]] = lengths
    ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
    spacing = nearest(KDTree(X), X, _AROUND + 1)[0][:, -1] * (ball / _AROUND) ** (1 / dimension)
    nu = max(radial(each).smoothness for each in covariances) + 0.5
    slack = _SLACK * (math.sqrt(2 * nu) * spacing) ** nu * (gaps < _CROWDED * spacing)
    variances[is_boundary] = slack[first + point] ** 2
    return variances
