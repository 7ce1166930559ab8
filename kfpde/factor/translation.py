"""Parents on a lattice: a few model blocks search for theirs, and the others shift those."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from kfpde.factor.halo import View
from kfpde.factor.lattice import Lattice
from kfpde.factor.parents import NONE

# A table of all the nodes in a box is quicker than a search, unless it is this much larger.
_SPARSEST_TABLE = 32


def translated_parents(
    placed: Lattice,
    starts: np.ndarray,
    keys: np.ndarray,
    prints: np.ndarray,
    search: Callable[[np.ndarray, np.ndarray], np.ndarray],
    view: View,
) -> np.ndarray:
    """A row of positions, padded with NONE, for each block that begins at one of `starts`.

    Of all ranks' blocks with one print, that of the lowest key is the model. search(b, numbers)
    gives the rows of the blocks b, which have these numbers among all models.
    """
    ranks = view.ranks
    kinds, first, kind = np.unique(prints, return_index=True, return_inverse=True)
    all_keys = ranks.joined(keys[first])
    by_key = np.argsort(all_keys)
    distinct, earliest, times = np.unique(
        ranks.joined(kinds)[by_key], return_index=True, return_counts=True
    )
    own = np.searchsorted(distinct, kinds)
    is_model = all_keys[by_key[earliest[own]]] == keys[first]
    models = first[is_model]
    found = np.sort(search(models, np.argsort(np.argsort(earliest))[own[is_model]]))
    width = int(ranks.max(np.count_nonzero(found < NONE, axis=1).max(initial=0)))
    found = np.pad(found, ((0, 0), (0, width)), constant_values=NONE)[:, :width]

    # In nodes from the block's first point. Padding points at that, which is no parent.
    origins = starts[models, None]
    offsets = np.zeros((len(placed.nodes), len(kinds), width), np.int32)
    offsets[:, is_model] = (
        placed.nodes[:, np.where(found < NONE, found, origins)] - placed.nodes[:, origins]
    )
    is_shared = is_model & (times[own] > 1)
    for theirs, rows in ranks.gather((kinds[is_shared], offsets[:, is_shared])):
        _, here, there = np.intersect1d(kinds, theirs, True, True)
        offsets[:, here] = rows[:, there]
    if not len(starts):
        return found

    corners, farthest = placed.nodes[:, starts], np.abs(offsets).max(axis=2, initial=0)
    view.needs(placed.origin + corners.T * placed.steps, (farthest.T[kind] + 1) * placed.steps)
    parents = _positions(placed, corners, offsets, kind, farthest.max(axis=1))
    parents[parents >= starts[:, None]] = NONE
    parents[(np.count_nonzero(offsets, axis=0) == 0)[kind]] = NONE
    parents[models] = found
    return parents


def _positions(
    placed: Lattice, corners: np.ndarray, offsets: np.ndarray, kind: np.ndarray, margin: np.ndarray
) -> np.ndarray:
    """Of the points on the nodes corners[:, b] + offsets[:, kind[b]], or NONE."""
    low = corners.min(axis=1) - margin
    shape = corners.max(axis=1) + margin + 1 - low
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int64)
    is_inside, place = placed.is_node.copy(), np.full(len(placed.place), -low @ strides)
    for nodes, start, length, stride in zip(placed.nodes, low, shape, strides, strict=True):
        is_inside &= (nodes >= start) & (nodes < start + length)
        place += nodes * stride
    positions, place = np.flatnonzero(is_inside).astype(np.int32), place[is_inside]
    targets = np.einsum("i,ijk->jk", strides, offsets)[kind]
    targets += (strides @ (corners - low[:, None]))[:, None]
    if math.prod(shape) <= _SPARSEST_TABLE * len(place):
        table = np.full(math.prod(shape), NONE, np.int32)
        table[place] = positions
        return table[targets]
    order = np.argsort(place)
    place, positions = np.append(place[order], -1), np.append(positions[order], np.int32(NONE))
    at = np.searchsorted(place[:-1], targets)
    return np.where(place[at] == targets, positions[at], NONE)
