"""A block Vecchia factor in its own order of rows: building it, and multiplying by it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from kfpde.factor.assembly import Solved, allocate, assemble, list_columns
from kfpde.factor.batched import Batch
from kfpde.factor.conditional import Source, workspace_for
from kfpde.factor.congruence import Groups, originals
from kfpde.factor.lattice import Lattice, find_lattice, in_steps
from kfpde.factor.likeness import Trial, look_alikes, trusted
from kfpde.factor.pattern import Pattern
from kfpde.factor.prior import Prior, in_units
from kfpde.factor.schedule import MOST_IN_STEP, Schedule, run, schedules
from kfpde.factor.single import PRECISION, PULL, PUSH
from kfpde.factor.sweeps import sweep
from kfpde.kernels.compiled import in_threads, thread_count
from kfpde.kernels.functionals import ranges
from kfpde.kernels.simd import LANES, padded_zeros

# Below this many bytes, starting a thread takes longer than the sweep.
_THREADED_BYTES = 8e6
# The arithmetic in one call of the compiled loop: a fraction of a second, so that Ctrl-C is heard.
_WORK_PER_CALL, _LINKS_PER_CALL = 1e9, 8192
# The two parts of a triangular sweep: the coarse levels, and the others.
LEADING, REST = WHOLE = 0, 1


def rows_in_order(order: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The functionals by their point's position, and where each position's start."""
    counts = np.bincount(owner, minlength=len(order))
    starts, counts = (np.cumsum(counts) - counts)[order], counts[order]
    rows = np.argsort(owner, kind="stable")[ranges(starts, counts)]
    return rows, np.concatenate([[0], np.cumsum(counts)])


class BlockFactor:
    """Θ, or with `precision` Θ⁻¹, of functionals that are sums over the prior's fields.

    Functional i sits at points[owner[i]], and has the row i of each field's weights. Vectors are
    in the factor's order: entry k belongs to functional order[k]. The entries `leading` are those
    of the coarse levels.

    With a `trial`, blocks on a lattice that are only nearly alike share a matrix too. That is an
    approximation, fit for a preconditioner.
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
        trial: Trial | None = None,
    ) -> None:
        self.order, first = rows_in_order(pattern.order, owner)
        source = Source(
            points=points.take(pattern.order, axis=0),
            first=first,
            weights=np.hstack([each.toarray() for each in weights]).take(self.order, axis=0),
            noise=np.zeros(len(owner)) if noise is None else noise[self.order],
        )
        self.leading = np.arange(first[pattern.bounds[pattern.tiles[pattern.leading]]])
        trial = trial and trial._replace(draws=trial.draws[self.order])
        self._build(prior, pattern, source, find_lattice(points), precision, dtype, None, trial)

    def _build(
        self,
        prior: Prior,
        pattern: Pattern,
        source: Source,
        lattice: Lattice | None,
        precision: bool,
        dtype: type,
        phases: np.ndarray | None,
        trial: Trial | None,
    ) -> None:
        self.precision, original = precision, np.arange(len(pattern.bounds) - 1)
        if lattice is not None:
            source = source._replace(points=in_steps(source.points, lattice))
            prior = in_units(prior, lattice.steps)
            groups = Groups(pattern.parents, pattern.parent_bounds, pattern.bounds)
            original = originals(source, groups)
            if trial is not None and 2 * len(np.unique(original)) > len(original):
                alike = look_alikes(prior.table, source, groups, trial.deviations)
                self._lay_out(prior, pattern, source, alike, dtype, phases)
                self._fill(prior, source, pattern, np.flatnonzero(np.bincount(alike) > 1))
                whitened = self._whitened(trial.draws)
                original = trusted(alike, original, whitened, self.blocks.rows, trial.share)
        self._lay_out(prior, pattern, source, original, dtype, phases)
        self.distinct = np.flatnonzero(original == np.arange(len(original)))
        self.lost = self._fill(prior, source, pattern, self.distinct)

    def _lay_out(
        self,
        prior: Prior,
        pattern: Pattern,
        source: Source,
        original: np.ndarray,
        dtype: type,
        phases: np.ndarray | None,
    ) -> None:
        """Make room for the blocks, and settle the order of the sweeps."""
        self._anchors = len(prior.polynomials.anchored) if dtype == np.float32 else 0
        self.blocks = blocks = allocate(pattern, source.first, original, self._anchors, dtype)
        turns = (np.arange(len(pattern.tiles) - 1) >= pattern.leading).astype(np.int64)
        turns += 0 if phases is None else 2 * phases
        self._forward, self._backward = schedules(pattern, blocks.matrix, turns)
        of_blocks = np.repeat(turns, np.diff(pattern.tiles))
        self._parts = {
            PULL: _in_parts(self._forward, of_blocks),
            PUSH: _in_parts(self._backward, of_blocks),
        }
        own = np.diff(blocks.rows)
        self.sizes = own + np.diff(blocks.column_bounds)
        self._tallest, self._widest = int(own.max()) + 4, int(self.sizes.max()) + 4
        # What a sweep would read if no blocks shared a matrix.
        values = np.diff(blocks.value_bounds)[blocks.matrix].sum() * blocks.values.itemsize
        self.swept_bytes = int(values) + blocks.columns.nbytes

    def _fill(self, prior: Prior, source: Source, pattern: Pattern, wanted: np.ndarray) -> int:
        """Compute these blocks, and return how many functionals were lost to rounding."""
        blocks, precision, sizes = self.blocks, self.precision, self.sizes[wanted]
        places = np.zeros((len(blocks.value_bounds) - 1, self._anchors), np.int64)

        def build(start: int, stop: int) -> int:
            work = workspace_for(prior, int(sizes[start:stop].max()))
            size, chosen = len(work.matrix), wanted[start:stop]
            out = Solved(padded_zeros(size, self._tallest), np.zeros(size, np.uint32))
            return assemble(prior, source, pattern, blocks, precision, chosen, places, work, out)

        def link(*span: int) -> None:
            list_columns(pattern, source.first, places, blocks, span)

        chunk = min(_WORK_PER_CALL / max(np.sum((sizes + 50.0) ** 3), 1), 1 / 8) * len(sizes)
        lost = sum(in_threads(build, len(sizes), max(int(chunk), 4)))
        in_threads(link, len(self.sizes), _LINKS_PER_CALL)
        return lost

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.blocks)

    @property
    def counts(self) -> tuple[int, int]:
        """Of its distinct matrices, and of its blocks."""
        return len(self.distinct), len(self.sizes)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Θ x or Θ⁻¹ x, for a vector or the columns of a matrix. It may overwrite x."""
        if self.precision:
            return self._swept(x, [PRECISION])
        return self._swept(x, [PUSH, PULL])

    def apply_leading(self, x: np.ndarray) -> np.ndarray:
        """The same among the `leading` entries of Θ, at their share of the cost."""
        return self._swept(x, [PUSH, PULL], (LEADING,))

    def extend(self, x: np.ndarray) -> np.ndarray:
        """The conditional mean of all entries, given these values of the `leading` ones."""
        whole = np.zeros((len(self.order), *x.shape[1:]))
        whole[self.leading] = x
        return self._swept(whole, [PULL], (REST,))

    def _whitened(self, x: np.ndarray) -> np.ndarray:
        """In the precision form, Uᵀ x by this process's blocks. Each column becomes a row."""
        out = np.zeros((x.shape[1], len(x), 1))
        for column, whitened in zip(x.T, out, strict=True):
            self._sweeper(column[:, None].copy(), whitened)(PULL, self._forward)
        return out[:, :, 0]

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn white noise into draws of covariance Θ. It may overwrite the noise."""
        assert not self.precision
        return self._swept(noise, [PULL])

    def colour_coarsest(self, noise: np.ndarray) -> np.ndarray:
        """The same for noise on the first few entries alone."""
        x = np.zeros((len(self.order), noise.shape[1]))
        x[: len(noise)] = noise[: len(x)]
        return self.colour(x)

    def transposed_root(self) -> sp.csr_array:
        """In the precision form, the lower triangular Uᵀ of Θ⁻¹ = U Uᵀ."""
        rows, column_bounds, columns, matrix, value_bounds, values = self.blocks
        own, parents = np.diff(rows), np.diff(column_bounds)
        block = np.repeat(np.arange(len(own)), own)
        i, n = np.arange(len(block)) - rows[block], parents[block]
        # Each row, padding included, takes up the same length as the others of its four.
        lengths = LANES * -(-(n + i // 4 * 4 + 4) // LANES)
        before = np.cumsum(4 * lengths * (i % 4 == 0)) - 4 * lengths
        before += (value_bounds[matrix] - before[rows[:-1]])[block]
        counts = n + i + 1
        j = np.arange(counts.max())
        is_entry = j < counts[:, None]
        data = values[((before + i % 4 * LANES)[:, None] + j + j // LANES * 3 * LANES)[is_entry]]
        # A row reads the columns of its block, and then the block's own rows up to itself.
        listed = np.insert(columns, column_bounds[block + 1], np.arange(len(i))).astype(np.int32)
        index = listed[ranges((column_bounds + rows)[block], counts)]
        starts = np.append(0, np.cumsum(counts))
        root = sp.csr_array((data, index, starts), shape=(len(i), len(i)), dtype=float)
        root.sum_duplicates()
        return root

    def _swept(self, x: np.ndarray, modes: list[int], parts: tuple[int, ...] = WHOLE) -> np.ndarray:
        if x.ndim == 1:
            return self._swept(x[:, None], modes, parts)[:, 0]
        if x.shape[1] > 1 and (spare := -x.shape[1] % LANES):
            return self._swept(np.pad(x, ((0, 0), (0, spare))), modes, parts)[:, :-spare]
        return self._sweeps(np.ascontiguousarray(x, dtype=float), modes, parts)

    def _sweeps(self, x: np.ndarray, modes: list[int], parts: tuple[int, ...]) -> np.ndarray:
        out = np.zeros_like(x) if self.precision else x
        sweep_through = self._sweeper(x, out)
        for mode in modes:
            if parts == WHOLE:
                sweep_through(mode, self._backward if mode == PUSH else self._forward)
            elif schedule := self._parts[mode].get((0, parts[0])):
                sweep_through(mode, schedule)
        return out

    def _sweeper(self, x: np.ndarray, out: np.ndarray) -> Callable[[int, Schedule], None]:
        threads = thread_count() if self.swept_bytes * x.shape[1] > _THREADED_BYTES else 1
        uses = max(x.shape[1], MOST_IN_STEP)
        shapes = (self._tallest, self._widest), (self._widest, uses), (self._tallest, uses)
        buffers = [
            (padded_zeros(2, self._widest), Batch(*(padded_zeros(*shape) for shape in shapes)))
            for _ in range(threads)
        ]

        def sweep_through(mode: int, schedule: Schedule) -> None:
            def work(thread: int, counters: np.ndarray, ticket: int) -> int:
                return sweep(self.blocks, mode, x, out, schedule, buffers[thread], counters, ticket)

            run(work, min(threads, len(schedule.after)))

        return sweep_through


def _in_parts(schedule: Schedule, of_blocks: np.ndarray) -> dict[tuple[int, int], Schedule]:
    """By phase and part, which a block's number holds as 2 · phase + part."""
    turns = of_blocks[schedule.firsts[schedule.bounds[:-1]]]
    edges = [0, *(1 + np.flatnonzero(np.diff(turns))), len(turns)]
    return {divmod(int(turns[a]), 2): schedule.part(a, b) for a, b in pairwise(edges)}
