"""The preconditioner of the rows that each read one point: a sparse factor of their covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.backends.factored import FactoredPrior
from kfpde.backends.interface import BOUNDARY, DATA, INTERIOR, RowPlaces, Rows
from kfpde.factor.blockwise import BlockFactor
from kfpde.factor.conditional import ROUNDING_NUGGET
from kfpde.factor.divided import factor_of
from kfpde.factor.divided_pattern import DividedPattern, pattern_of
from kfpde.factor.halo import bounds_of
from kfpde.factor.likeness import Trial
from kfpde.factor.pattern import Pattern, default_growth
from kfpde.factor.prior import describe_prior
from kfpde.kernels.covariance import metric_of, radial
from kfpde.kernels.functionals import Functionals

# Blocks that are nearly alike share a matrix if the prior's own factor has so many blocks for each
# of its matrices. On fewer points the coefficients vary too much within a block.
_WORTH_SHARING = 10
# So many smooth draws, which have only so many innovations on the coarsest levels.
_SMOOTH_DRAWS, _INNOVATIONS = 2, 64


class RowPattern(NamedTuple):
    """The pattern of the points that have rows, and for each row of one point, which it is."""

    pattern: Pattern | DividedPattern
    points: np.ndarray
    owner: np.ndarray


def row_pattern(prior: FactoredPrior, rows: Rows | RowPlaces) -> RowPattern:
    """Boundary values and observations come first: no equation screens them off."""
    local = rows.owner >= 0
    kinds = np.full(len(prior.points), INTERIOR + 1, np.int8)
    for kind in (INTERIOR, DATA, BOUNDARY):
        kinds[rows.owner[local & (rows.kind == kind)]] = kind
    has_rows = kinds <= INTERIOR
    points, kinds = prior.points[has_rows], kinds[has_rows]
    neighbors, dimension = max(prior.neighbors.values()), points.shape[1]
    # The boundary has a dimension less. As many neighbours would reach so far along it that its
    # blocks were singular to rounding.
    along_boundary = min(neighbors, round(2.6 * neighbors ** (1 - 1 / max(dimension, 2))))
    stages = [
        (np.flatnonzero(kinds == kind), along_boundary if kind == BOUNDARY else neighbors)
        for kind in (BOUNDARY, DATA, INTERIOR)
    ]
    covariances = [field.covariance for field in prior.fields.values()]
    metric = metric_of(covariances)
    growth = default_growth(dimension, max(radial(each).smoothness for each in covariances))
    embedded = metric.embed(points, prior.ranks.min(bounds_of(points)[0]))
    pattern = pattern_of(embedded, neighbors, stages, growth, prior.ranks)
    return RowPattern(pattern, points, (np.cumsum(has_rows) - 1)[rows.owner[local]])


def trial_of(prior: FactoredPrior, rows: Rows) -> Trial | None:
    """What tests a shared matrix for these unit rows, unless few blocks could share one."""
    distinct, blocks = prior.ranks.sum(np.sum([f.counts for f in prior.factors.values()], axis=0))
    if blocks < _WORTH_SHARING * distinct:
        return None
    rng = np.random.default_rng(0)

    def of_rows(z: np.ndarray) -> np.ndarray:
        return rows.jacobian @ (z[:, 0] / prior.deviations)

    draws = [of_rows(prior.draw(1, rng))]
    draws += [of_rows(prior.smooth_draw(_INNOVATIONS, rng)) for _ in range(_SMOOTH_DRAWS)]
    variances = [
        covariance.variances(Functionals.everywhere(prior.points[:1], each.operators))
        for covariance, each in prior.fields.values()
    ]
    return Trial(np.column_stack(draws), np.sqrt(np.concatenate(variances)), 1 / prior.ranks.size)


def row_factor(
    prior: FactoredPrior, rows: Rows, layout: RowPattern, trial: Trial | None
) -> BlockFactor:
    """Of the inverse covariance of those unit rows that have an owner."""
    local = np.flatnonzero(rows.owner >= 0)
    jacobian = rows.jacobian if len(local) == len(rows.owner) else rows.jacobian[local]
    kernels = [radial(field.covariance).radial for field in prior.fields.values()]
    operators = [unit.operators for unit in prior.unit.values()]
    return factor_of(
        describe_prior(kernels, operators, ROUNDING_NUGGET, True),
        layout.pattern,
        layout.points,
        layout.owner,
        [jacobian[:, prior.slices[name]] @ unit.weights for name, unit in prior.unit.items()],
        rows.noise.diagonal()[local],
        precision=True,
        trial=trial and trial._replace(draws=trial.draws[local]),
    )
