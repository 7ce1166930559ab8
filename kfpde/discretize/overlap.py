"""A rank's points with some of the others', and the way between the two."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from kfpde.factor.halo import Links, by_rank
from kfpde.geometry.search import nearest
from kfpde.kernels.ranks import ALONE, Ranks


class Overlap(NamedTuple):
    """Some entries, of which `is_own` marks this rank's. `links` ties the rest to their homes."""

    is_own: np.ndarray
    links: Links

    @property
    def ranks(self) -> Ranks:
        return self.links.ranks

    def widened(self, own: np.ndarray) -> np.ndarray:
        """From values at the own entries to those at all."""
        values = np.zeros((len(self.is_own), *own.shape[1:]), own.dtype)
        values[self.is_own] = own
        with self.ranks.in_step():
            self.links.spread(values)
        return values

    def narrowed(self, matrix: sp.csr_array) -> sp.csr_array:
        """The own columns of the sum of all ranks' matrices, which have one for each entry."""
        columns, (_, originals, copies) = matrix.tocsc(), self.links
        total, position = columns[:, self.is_own], np.cumsum(self.is_own) - 1
        came = self.ranks.exchange({rank: columns[:, at].tocoo() for rank, at in copies.items()})
        for rank, part in came.items():
            where = part.row, position[originals[rank]][part.col]
            total = total + sp.csc_array((part.data, where), shape=total.shape)
        return sp.csr_array(total)

    def of_rows(self, counts: list[np.ndarray]) -> Overlap:
        """For arrays that follow each other, in which entry i has counts[k][i] rows."""
        starts = np.cumsum([0, *(each.sum() for each in counts)])
        parts = [
            self.links.of_rows(start + np.append(0, np.cumsum(each)))
            for start, each in zip(starts, counts, strict=False)
        ]
        originals = {r: np.hstack([p.originals[r] for p in parts]) for r in self.links.originals}
        copies = {r: np.hstack([p.copies[r] for p in parts]) for r in self.links.copies}
        is_own = np.hstack([np.repeat(self.is_own, each) for each in counts])
        return Overlap(is_own, Links(self.ranks, originals, copies))

    def merged(self, labels: np.ndarray) -> np.ndarray:
        """Labels for all ranks. Two of their own become one if they share an entry."""
        own, ranks = np.unique(labels[self.is_own]), self.ranks
        counts, number = ranks.gather(len(own)), np.full(labels.max() + 1, -1)
        number[own] = sum(counts[: ranks.rank]) + np.arange(len(own))
        here = number[labels]
        there = self.widened(here[self.is_own])
        is_link = (here >= 0) & (here != there)
        pairs = ranks.joined(np.unique(np.column_stack([here[is_link], there[is_link]]), axis=0))
        graph = sp.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(sum(counts),) * 2)
        return connected_components(graph, directed=False)[1][there]


def without_overlap(count: int) -> Overlap:
    return Overlap(np.ones(count, bool), Links(ALONE, {}, {}))


def overlap_of(X: np.ndarray, home: np.ndarray, ranks: Ranks) -> Overlap:
    """The rank that is a point's `home` must have that point too."""
    copies = by_rank(home, ranks.rank)
    asked = ranks.exchange({rank: X[at] for rank, at in copies.items()})
    found = nearest(X, np.vstack([X[:0], *asked.values()]))[1].ravel()
    originals = np.split(found, np.cumsum([len(each) for each in asked.values()], dtype=int))
    return Overlap(
        home == ranks.rank, Links(ranks, dict(zip(asked, originals, strict=False)), copies)
    )
