"""The field anywhere, from measurements that are divided among ranks."""

from __future__ import annotations

import hashlib
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from kfpde.factor.halo import Territories, by_rank, reach_in_spacings, reaches
from kfpde.factor.prediction import PARENTS_PER_NEIGHBOR, Frame, LocalPredictor, frame_of
from kfpde.kernels.covariance import RadialCovariance
from kfpde.kernels.functionals import Functionals
from kfpde.kernels.ranks import Ranks

# In radii of a cell's neighbourhood, which is twice as wide in a corner.
_DEPTH = 4.0


class DividedPredictor:
    """A query goes to the rank whose points surround it, which answers as one process would.

    Every call is collective. The ranks may ask for the same functionals, or each for its own.
    """

    def __init__(
        self, covariance: RadialCovariance, known: Functionals, neighbors: int, ranks: Ranks
    ) -> None:
        self._covariance, self._ranks = covariance, ranks
        self._origin, lattice, side = frame_of(covariance, known.points, ranks)
        embedded = covariance.embed(known.points, self._origin)
        self._territories, parents = Territories(embedded, ranks), PARENTS_PER_NEIGHBOR * neighbors
        if lattice is None:  # The widest reach is that in a corner.
            depth = side + _DEPTH * ranks.max(reaches(embedded, round(parents)).max()) / 2
        else:
            reach = reach_in_spacings(parents, len(lattice.steps))
            depth = _DEPTH * reach * np.max(lattice.steps / covariance.scales)
        near = self._territories.near(embedded, depth)
        self._halos = {
            rank: np.flatnonzero(np.isin(known.owner, at)) for rank, at in near.items() if len(at)
        }
        came = ranks.exchange({r: known.take(rows).compacted() for r, rows in self._halos.items()})
        known = _joined([known, *came.values()])
        frame = Frame(self._origin, lattice and lattice.extended(known.points), side)
        self._local = LocalPredictor(covariance, known, neighbors, frame)

    def mean(self, data: np.ndarray, asked: Functionals) -> np.ndarray:
        came = self._ranks.exchange({rank: data[rows] for rank, rows in self._halos.items()})
        data = np.concatenate([data, *came.values()])
        return self._routed(asked, lambda some: self._local.mean(data, some), data.shape[1:])

    def variance(self, asked: Functionals) -> np.ndarray:
        return self._routed(asked, self._local.variance, ())

    def _routed(
        self, asked: Functionals, answer: Callable[[Functionals], np.ndarray], shape: tuple
    ) -> np.ndarray:
        ranks, out = self._ranks, np.empty((len(asked), *shape))
        digest = hashlib.sha256(repr(asked.operators).encode())
        for array in asked.points, asked.owner, asked.weights.data, asked.weights.indices:
            digest.update(np.ascontiguousarray(array).data)
        is_common = len(set(ranks.gather(digest.digest()))) == 1
        embedded = self._covariance.embed(asked.points, self._origin)
        parts = by_rank(self._territories.nearest(embedded, not is_common)[asked.owner])
        if is_common:
            own = asked.take(parts.get(ranks.rank, slice(0)))
            answers = dict(enumerate(ranks.gather(answer(own))))
        else:
            came = ranks.exchange({r: asked.take(rows).compacted() for r, rows in parts.items()})
            answers = ranks.exchange({rank: answer(some) for rank, some in came.items()})
        for rank, rows in parts.items():
            out[rows] = answers[rank]
        return out


def _joined(parts: list[Functionals]) -> Functionals:
    starts = np.cumsum([0, *(len(each.points) for each in parts)])
    return Functionals(
        np.concatenate([each.points for each in parts]),
        parts[0].operators,
        np.concatenate([each.owner + start for each, start in zip(parts, starts, strict=False)]),
        sp.csr_array(sp.vstack([each.weights for each in parts], format="csr")),
    )
