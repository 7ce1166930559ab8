"""The file of a solution that is divided among ranks, which is that of an undivided one.

The first rank writes it. It takes each array from the others piece by piece, and never holds one.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from kfpde.geometry import Points
from kfpde.io.storage import Streamed
from kfpde.kernels.ranks import Ranks
from kfpde.solution.fit import Fit


def at_first_rank(ranks: Ranks, own: Any) -> Iterator[Any]:
    """Each rank's value in turn. The other ranks must run through it too, and get nothing."""
    for sender in range(ranks.size):
        yield from ranks.exchange({0: own} if sender == ranks.rank else {}).values()


def join_ranks(tree: dict[str, Any], fit: Fit, points: Points) -> None:
    """In the tree of this rank's part, replace its arrays by those of all ranks."""
    backend, (own,) = fit.backend, tree["fits"]
    ranks, (jacobian, noise, owner, kind) = backend.ranks, fit.rows

    def streamed(*segments: np.ndarray) -> Streamed:
        """The first segment of all ranks, then the second, and so on."""
        length = int(ranks.sum(sum(map(len, segments))))
        pieces = (piece for each in segments for piece in at_first_rank(ranks, each))
        dtype = np.result_type(*ranks.gather(segments[0].dtype))
        return Streamed(dtype, (length, *segments[0].shape[1:]), pieces)

    def before(count: int) -> int:
        return sum(ranks.gather(int(count))[: ranks.rank])

    def stacked(matrix: sp.csr_array, columns: np.ndarray, width: int, wide: int = 0) -> list[Any]:
        """Each of the last `wide` rows becomes one, of every rank's terms in turn."""
        index = np.int32 if max(width, ranks.sum(matrix.nnz)) < 2**31 else np.int64
        count, pointers = matrix.shape[0] - wide, matrix.indptr.astype(index)
        cuts, ends = pointers[count:-1], ranks.sum(pointers[count:])[1:]
        pointers = pointers[ranks.rank > 0 : count + 1] + before(pointers[count])
        return [
            streamed(*np.split(matrix.data, cuts)),
            streamed(*np.split(columns.astype(index), cuts)),
            streamed(pointers, once(ends)),
            [int(ranks.sum(count)) + wide, int(width)],
        ]

    def once(common: np.ndarray) -> np.ndarray:
        return common[: len(common) * (ranks.rank == 0)]

    first, coordinates = before(len(points)), streamed(points.coordinates)
    index, piece, normal = points.contacts
    tree["points"][1:3] = coordinates, [streamed(each) for each in (index + first, piece, normal)]

    # The whole z has each field in turn, and within a field each rank.
    place, size = np.empty(backend.size, np.int64), 0
    for (name, (_, each)), (_, _, saved) in zip(backend.fields.items(), own["fields"], strict=True):
        place[backend.slices[name]] = size + before(len(each)) + np.arange(len(each))
        size += int(ranks.sum(len(each)))
        weights = stacked(each.weights, each.weights.indices, len(each.operators))
        saved |= {"points": coordinates, "owner": streamed(each.owner + first), "weights": weights}
    # The balance rows come last, and all ranks have them. Without observations, noise is diagonal.
    count, wide = int(np.sum(owner >= 0)), int(np.sum(owner < 0))
    height, is_counted = int(ranks.sum(count)) + wide, (owner >= 0) | (ranks.rank == 0)
    noise = sp.csr_array(sp.diags_array(is_counted * noise.diagonal()))
    row = np.append(before(count) + np.arange(count), np.arange(height - wide, height))
    own["rows"] = [
        stacked(jacobian, place[jacobian.indices], size, wide),
        stacked(noise, row[noise.indices], height, wide),
        streamed(owner[:count] + first, once(owner[count:])),
        streamed(kind[:count], once(kind[count:])),
    ]
    for key in "coefficients", "responses":
        own[key] = streamed(*(own[key][where] for where in backend.slices.values()))
