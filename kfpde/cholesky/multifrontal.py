"""The numerical factorisation: every front is assembled, eliminated and handed to its parent."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.cholesky.assembly import add_cliques, clear, extend_add
from kfpde.cholesky.blas import routines
from kfpde.cholesky.cliques import Lists
from kfpde.cholesky.elimination import divide_rows, factor_pivots, update_columns
from kfpde.cholesky.fronts import Fronts
from kfpde.kernels.compiled import in_threads, serial_blas

# The rows or columns of a large front that a thread takes at a time.
STRIP = 384

Task = Callable[[int, int], None]


class Pattern(NamedTuple):
    """Where the matrix's rows go. Points are numbered as they are eliminated."""

    runs: np.ndarray  # each clique's first row
    cliques: Lists  # its points, ascending
    first: np.ndarray  # each point's first unknown
    position: np.ndarray  # each column's number as an unknown
    by_front: Lists  # the cliques that each front assembles
    widest: int  # the most unknowns in a clique
    tallest: int  # and the most rows


def _at_once(task: Task, count: int) -> None:
    if count:
        task(0, count)


def _in_strips(task: Task, count: int) -> None:
    in_threads(task, count, STRIP)


class Factorisation:
    """One pass up the tree. Its sums do not depend on the number of threads."""

    def __init__(
        self,
        pattern: Pattern,
        fronts: Fronts,
        rows: tuple[np.ndarray, ...],
        border: sp.csr_array,
        diagonal: np.ndarray,
        shift: float,
    ) -> None:
        """`border` is transposed. It and `diagonal` follow the order of elimination."""
        self._pattern, self._fronts, self._rows = pattern, fronts, rows
        self._border, self._diagonal, self._shift = border, diagonal, shift
        self._updates: dict[int, np.ndarray] = {}
        self._sound = True
        self.panels = np.zeros(fronts.panels[-1])

    def run(self) -> bool:
        """Fill the panels. False if the matrix is not positive definite."""
        subtrees = self._fronts.subtrees
        with serial_blas():
            in_threads(lambda i, _: self._climb(subtrees[i], _at_once), len(subtrees), 1)
            self._climb(self._fronts.trunk, _in_strips)
        return self._sound

    def schur(self) -> np.ndarray:
        """The last front has only the border's rows, and has gathered -C N⁻¹ Cᵀ."""
        size = self._border.shape[1]
        half = np.triu(self._updates[len(self._fronts.parent) - 1].reshape(size, size))
        return -half - np.triu(half, 1).T

    def _climb(self, path: range | list[int], spread: Callable[[Task, int], None]) -> None:
        pattern, fronts, blas = self._pattern, self._fronts, routines()
        place, slot = np.empty((2, sum(self._border.shape)), np.int32)
        size, info = pattern.widest, np.zeros(1, np.int64)
        scratch = np.empty(size, np.int32), np.empty(size * pattern.tallest), np.empty(size * size)
        matrix = pattern.runs, *pattern.cliques, pattern.first, *self._rows, pattern.position
        for front in path:
            if not self._sound:
                return
            start, stop = fronts.first[front : front + 2].tolist()
            below = fronts.below.at(front)
            k, u = stop - start, len(below)
            place[start:stop], place[below] = np.arange(k), np.arange(k, k + u)
            panel = self.panels[fronts.panels[front] : fronts.panels[front + 1]]
            self._updates[front] = update = np.empty(u * u)
            spread(partial(clear, update, u), u)
            self._add_border(panel.reshape(k, k + u), start, place)
            cliques = pattern.by_front.at(front)
            add_cliques(blas, cliques, *matrix, place, slot, *scratch, panel, update, k, u)
            for child in fronts.children[front]:
                places = place[fronts.below.at(child)]
                arguments = self._updates.pop(child), places, panel, update, k, u
                spread(partial(extend_add, *arguments), len(places))
                del arguments
            if not k:
                continue
            if not factor_pivots(blas, panel, u, self._diagonal[start:stop], self._shift, info):
                self._sound = False
                return
            spread(partial(divide_rows, blas, panel, k, u), u)
            spread(partial(update_columns, blas, panel, update, k, u), u)

    def _add_border(self, panel: np.ndarray, start: int, place: np.ndarray) -> None:
        border = self._border
        starts = border.indptr[start : start + len(panel) + 1]
        if starts[0] < starts[-1]:
            own = slice(starts[0], starts[-1])
            pivots = np.repeat(np.arange(len(panel)), np.diff(starts))
            panel[pivots, place[border.shape[0] + border.indices[own]]] = border.data[own]
