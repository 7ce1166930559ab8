"""A block Vecchia factor in its own order of rows: building it, and multiplying by it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from kfpde.factor.assembly import Solved, allocate, assemble
from kfpde.factor.batched import sweep_many
from kfpde.factor.conditional import Source, workspace_for
from kfpde.factor.pattern import Pattern
from kfpde.factor.prior import Prior
from kfpde.factor.schedule import run, schedules
from kfpde.factor.sweeps import PRECISION, PULL, PUSH, sweep
from kfpde.kernels.compiled import in_threads, thread_count
from kfpde.kernels.functionals import ranges
from kfpde.kernels.simd import LANES, padded_zeros

# Below this many bytes, starting a thread takes longer than the sweep.
_THREADED_BYTES = 8e6
# The arithmetic in one call of the compiled loop: a fraction of a second, so that Ctrl-C is heard.
_WORK_PER_CALL = 1e9


def rows_in_order(pattern: Pattern, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The functionals by their point's position, and where each position's start."""
    counts = np.bincount(owner, minlength=len(pattern.order))
    starts, counts = (np.cumsum(counts) - counts)[pattern.order], counts[pattern.order]
    rows = np.argsort(owner, kind="stable")[ranges(starts, counts)]
    return rows, np.concatenate([[0], np.cumsum(counts)])


class BlockFactor:
    """Θ, or with `precision` Θ⁻¹, of functionals that are sums over the prior's fields.

    Functional i sits at points[owner[i]], and has the row i of each field's weights. Vectors are
    in the factor's order: entry k belongs to functional order[k].
    """

    def __init__(
        self,
        prior: Prior,
        pattern: Pattern,
        points: np.ndarray,
        owner: np.ndarray,
        weights: Sequence[sp.csr_array],
        noise: np.ndarray | None = None,
        precision: bool = False,
        dtype: type = np.float32,
    ) -> None:
        self.order, first = rows_in_order(pattern, owner)
        self.precision = precision
        source = Source(
            points=points[pattern.order],
            first=first,
            weights=np.hstack([each.toarray() for each in weights]).take(self.order, axis=0),
            noise=np.zeros(len(owner)) if noise is None else noise[self.order],
        )
        anchors = len(prior.polynomials.anchored) if dtype == np.float32 else 0
        self.blocks = blocks = allocate(pattern, first, anchors, dtype)
        self._forward, self._backward = schedules(pattern)
        own = np.diff(blocks.rows)
        sizes = own + np.diff(blocks.column_bounds)
        self._tallest, self._widest = int(own.max()) + 4, int(sizes.max()) + 4

        def build(start: int, stop: int) -> int:
            work = workspace_for(prior, int(sizes[start:stop].max()))
            size = len(work.matrix)
            solved = Solved(padded_zeros(size, self._tallest), np.zeros((3, size), np.uint32))
            return assemble(prior, source, pattern, blocks, precision, (start, stop), work, solved)

        chunk = min(_WORK_PER_CALL / np.mean((sizes + 50.0) ** 3), len(sizes) / 8)
        self.lost = sum(in_threads(build, len(sizes), max(int(chunk), 4)))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.blocks)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Θ x or Θ⁻¹ x, for a vector or the columns of a matrix. It may overwrite x."""
        if self.precision:
            return self._swept(x, [PRECISION])
        return self._swept(x, [PUSH, PULL])

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn white noise into draws of covariance Θ. It may overwrite the noise."""
        assert not self.precision
        return self._swept(noise, [PULL])

    def transposed_root(self) -> sp.csr_array:
        """In the precision form, the lower triangular Uᵀ of Θ⁻¹ = U Uᵀ."""
        rows, column_bounds, columns, value_bounds, values = self.blocks
        own, parents = np.diff(rows), np.diff(column_bounds)
        block = np.repeat(np.arange(len(own)), own)
        i, n = np.arange(len(block)) - rows[block], parents[block]
        # Each row, padding included, takes up the same length as the others of its four.
        lengths = LANES * -(-(n + i // 4 * 4 + 4) // LANES)
        before = np.cumsum(4 * lengths * (i % 4 == 0)) - 4 * lengths
        j = ranges(np.zeros(len(i), int), n + i + 1)
        row = np.repeat(np.arange(len(i)), n + i + 1)
        data = values[(before + i % 4 * LANES)[row] + j // LANES * 4 * LANES + j % LANES]
        inherited = np.append(columns, 0)[np.minimum(column_bounds[block][row] + j, len(columns))]
        index = np.where(j < n[row], inherited, (rows[block] - n)[row] + j)
        return sp.csr_array((data, (row, index)), shape=(len(i), len(i)), dtype=float)

    def _swept(self, x: np.ndarray, modes: list[int]) -> np.ndarray:
        if x.ndim == 2 and x.shape[1] == 1:
            return self._swept(x[:, 0], modes)[:, None]
        if x.ndim == 2 and (spare := -x.shape[1] % LANES):
            return self._swept(np.pad(x, ((0, 0), (0, spare))), modes)[:, :-spare]
        x = np.ascontiguousarray(x, dtype=float)
        out = np.zeros_like(x) if self.precision else x
        for mode in modes:
            self._sweep(mode, x, out)
        return out

    def _sweep(self, mode: int, x: np.ndarray, out: np.ndarray) -> None:
        count = x.size // len(x)
        threads = thread_count() if self.nbytes * count > _THREADED_BYTES else 1
        schedule = self._backward if mode == PUSH else self._forward
        shapes = (self._widest, count), (self._tallest, count), (self._tallest, self._widest)
        buffers = [
            padded_zeros(2, self._widest)
            if x.ndim == 1
            else tuple(padded_zeros(*s) for s in shapes)
            for _ in range(threads)
        ]
        loop = sweep if x.ndim == 1 else sweep_many

        def work(thread: int, counters: np.ndarray, ticket: int) -> int:
            return loop(self.blocks, mode, x, out, schedule, buffers[thread], counters, ticket)

        run(work, threads)
