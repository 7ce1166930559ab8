"""Everything about a factorisation that depends only on which points the rows read."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from kfpde.cholesky.assembly import column_squares
from kfpde.cholesky.cliques import Lists, find_cliques, offsets
from kfpde.cholesky.dissection import dissect
from kfpde.cholesky.fronts import Fronts, rows_below
from kfpde.cholesky.multifrontal import Factorisation, Pattern
from kfpde.cholesky.substitution import MultifrontalFactor
from kfpde.cholesky.tree import assembly_tree, renumbered
from kfpde.kernels.compiled import thread_count


class Factor(Protocol):
    """A factored matrix N, and `schur` = C N⁻¹ Cᵀ for its border C."""

    name: str
    schur: np.ndarray

    def solve(self, B: np.ndarray) -> np.ndarray:
        """N⁻¹ B, for a vector or for columns."""


class Analysis:
    """`flops` and `bytes` are those of a factorisation without a border."""

    def __init__(self, A: sp.csr_array, owner: np.ndarray, coordinates: np.ndarray) -> None:
        used, owner, weights = np.unique(owner, return_inverse=True, return_counts=True)
        coordinates, points = np.asarray(coordinates, float)[used], len(used)
        runs, cliques = find_cliques(Lists.of(sp.csr_array(A)), owner, points)
        self.tree = tree = assembly_tree(cliques, weights, dissect(cliques, weights, coordinates))

        self._owner, self._coordinates = np.argsort(tree.order)[owner], coordinates[tree.order]
        self._unknowns = np.argsort(self._owner, kind="stable")
        self._home = np.repeat(np.arange(len(tree.parent)), np.diff(tree.first))
        holders = renumbered(cliques, tree.order).transposed(points)
        cliques = holders.transposed(len(runs) - 1)
        # A clique is assembled where its first point is eliminated, and an empty one nowhere.
        filled = np.diff(cliques.starts) > 0
        heads = cliques.starts[:-1][filled]
        front = np.zeros(len(filled), np.int32)
        front[filled] = self._home[cliques.members[heads]]
        by_front = Lists(offsets(filled), front[filled]).transposed(len(tree.parent))
        weights = weights[tree.order]
        widest = int(np.add.reduceat(weights[cliques.members], heads).max(initial=0))
        first, tallest = offsets(weights), int(np.diff(runs).max(initial=0))
        position = np.argsort(self._unknowns)
        self._pattern = Pattern(runs, cliques, first, position, by_front, widest, tallest)

        entered = Lists(holders.starts, front[holders.members])
        below = rows_below(entered, self._home, first, tree.parent)
        self._fronts = Fronts(tree.parent, first[tree.first], below, np.diff(below.starts))
        self.flops, self.bytes = self._fronts.flops, self._fronts.peak_bytes(thread_count())

    def factor(
        self, A: sp.csr_array, border: sp.csr_array | None = None, shift: float = 0.0
    ) -> Factor | None:
        """Factor N = AᵀA + shift · diag(AᵀA). None if N is not positive definite to rounding."""
        count = len(self._owner)
        border = sp.csr_array((0, count)) if border is None else border
        if A.shape[1] != count or border.shape[1] != count:
            raise ValueError(f"The matrix and its border must have the {count} analysed columns.")
        return self._factor(sp.csr_array(A), sp.csr_array(border), float(shift))

    def _factor(self, A: sp.csr_array, border: sp.csr_array, shift: float) -> Factor | None:
        pattern, count = self._pattern, len(self._owner)
        rows = *Lists.of(A), np.ascontiguousarray(A.data, float)
        diagonal, holder = np.zeros(count), np.full(len(self._home), -1)
        if A.shape[0] != pattern.runs[-1] or not column_squares(
            *rows, pattern.runs, *pattern.cliques, self._owner, holder, diagonal
        ):
            # An entry that was exactly zero may have been missing from the analysed matrix.
            return Analysis(A, self._owner, self._coordinates).factor(A, border, shift)

        fronts = self._bordered(border) if border.shape[0] else self._fronts
        columns = sp.csr_array(border.T)[self._unknowns]
        columns.sum_duplicates()
        work = Factorisation(pattern, fronts, rows, columns, diagonal[self._unknowns], shift)
        if not work.run():
            return None
        return MultifrontalFactor(fronts, work.panels, pattern.position, work.schur())

    def _bordered(self, border: sp.csr_array) -> Fronts:
        """The fronts, each with the border's rows that read its subtree."""
        plain, count = self._fronts, border.shape[0]
        starts, columns = Lists.of(border)
        entered = self._home[self._owner].astype(np.int32)[columns]
        # Every row enters the last front too, even one that reads nothing.
        entered = np.insert(entered, starts[1:], len(plain.parent) - 1)
        extra = rows_below(
            Lists(starts + np.arange(count + 1), entered),
            np.full(count, len(plain.parent)),
            len(self._owner) + np.arange(count + 1),
            plain.parent,
        )
        ends = np.repeat(plain.below.starts[1:], np.diff(extra.starts))
        rows = np.insert(plain.below.members, ends, extra.members)
        below = Lists(plain.below.starts + extra.starts, rows)
        return Fronts(plain.parent, plain.first, below, plain.inner)
