"""Blocks on a lattice that are nearly alike, and can share the matrix of a preconditioner.

From close by, an equation's coefficients hardly vary and its lower derivatives hardly count. So
blocks are grouped by their weights at one point, rounded. Whether a group's matrix suits each of
its members is then tried out: it must turn a draw from the prior into white noise, and leave
next to nothing of smooth fields.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.factor.conditional import Source
from kfpde.factor.congruence import Groups, originals
from kfpde.kernels.functionals import ranges
from kfpde.kernels.tables import Table

# What is rounded to: each operator's share of a row's innovation, and the logarithm of its size.
_SHARE_STEP, _SIZE_STEP = 0.1, 0.2
# Of a whitened draw, whose variance should be one: the largest mean square in a block, and square.
_MOST_VARIANCE, _LARGEST = 3.5, 30.0
# What is left of a smooth field adds up over all blocks, to eigenvalues about as large as these.
# The first is aimed at. The second is allowed, rather than build more than a share of the blocks.
_LEAK, _MOST_LEAK, _CHEAP_SHARE = 2.0, 5.0, 0.04


class Trial(NamedTuple):
    """The functionals of one draw from the prior and then of smooth ones, in columns."""

    draws: np.ndarray
    deviations: np.ndarray  # Each operator's, under the prior.
    share: float  # This rank's, of all the blocks.


def look_alikes(table: Table, source: Source, groups: Groups, deviations: np.ndarray) -> np.ndarray:
    """For each group, the first with the same offsets and nearly the same weights."""
    shape = originals(source._replace(weights=np.zeros((len(source.weights), 0))), groups)
    models, model = np.unique(shape, return_inverse=True)
    starts, stops = (source.first[groups.bounds[:-1, None] + k] for k in (0, 1))
    rows = np.minimum(starts + np.arange((stops - starts).max()), stops - 1)
    terms = source.weights[rows] * (deviations * _kept(table, source, groups, models))[model, None]
    sizes = np.linalg.norm(terms, axis=2, keepdims=True) + 1e-300
    rounded = np.rint(np.dstack([terms / sizes / _SHARE_STEP, np.log(sizes) / _SIZE_STEP]))
    rounded = rounded.reshape(len(shape), -1).astype(np.int64)
    # Should two prints clash, the trial parts their groups.
    prints = rounded @ np.random.default_rng(0).integers(2**31, size=rounded.shape[1]) % 2**31
    _, first, kind = np.unique(prints * len(shape) + shape, return_index=True, return_inverse=True)
    return first[kind]


def _kept(table: Table, source: Source, groups: Groups, chosen: np.ndarray) -> np.ndarray:
    """For these groups, about the share of each operator's deviation that the parents leave."""
    counts = np.diff(groups.parent_bounds)[chosen]
    parents = groups.parents[ranges(groups.parent_bounds[chosen], counts)]
    offsets = source.points[parents] - np.repeat(source.points[groups.bounds[chosen]], counts, 0)
    distances, gaps = (
        np.sqrt(offsets**2 @ table.units.T**2),
        np.ones((len(chosen), len(table.units))),
    )
    if len(parents):
        gaps[counts > 0] = np.minimum.reduceat(distances, (np.cumsum(counts) - counts)[counts > 0])
    field = np.repeat(np.arange(len(table.units)), np.diff(table.operator_bounds))
    return np.minimum(gaps, 1)[:, field] ** (table.smoothness[field] + 0.5 - table.operator_orders)


def trusted(
    alike: np.ndarray, same: np.ndarray, whitened: np.ndarray, rows: np.ndarray, share: float
) -> np.ndarray:
    """For each block, the original that is `alike` if that passed the trial, or else the `same`.

    `whitened` has a row for each draw, and block b made its columns rows[b]:rows[b + 1].
    """
    squares, is_exact = whitened[:, : rows[-1]] ** 2, same == same[alike]
    variances = np.add.reduceat(squares[0], rows[:-1]) / np.diff(rows)
    passes = (variances < _MOST_VARIANCE) & (np.maximum.reduceat(squares[0], rows[:-1]) < _LARGEST)
    leaks = np.add.reduceat(squares[1:].mean(axis=0), rows[:-1]) * (passes & ~is_exact)
    order = np.argsort(leaks)
    totals = np.cumsum(leaks[order]) / share
    cheap = totals[int((1 - _CHEAP_SHARE) * len(totals))]
    passes[order] &= totals <= np.clip(cheap, _LEAK, _MOST_LEAK)
    keys = np.where(passes | is_exact, alike, len(alike) + same)
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    return first[kind]
