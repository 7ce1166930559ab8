"""The graph of points, as cliques: a run of rows couples all the points that it reads."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.kernels.compiled import compiled

# The most rows in a run, which bounds the scratch space of the assembly.
RUN = 128

_index = np.uint64


class Lists(NamedTuple):
    """List i is members[starts[i] : starts[i + 1]]."""

    starts: np.ndarray
    members: np.ndarray

    @classmethod
    def of(cls, matrix: sp.sparray) -> Lists:
        """A compressed matrix's pattern, in the one pair of types that loops are compiled for."""
        return cls(np.asarray(matrix.indptr, np.int64), np.ascontiguousarray(matrix.indices, "i4"))

    def at(self, i: int) -> np.ndarray:
        return self.members[self.starts[i] : self.starts[i + 1]]

    def transposed(self, width: int) -> Lists:
        """For each of `width` members the lists that hold it, ascending."""
        result = Lists(np.zeros(width + 2, np.int64), np.empty(len(self.members), np.int32))
        np.cumsum(np.bincount(self.members, minlength=width), out=result.starts[2:])
        _deal(*self, *result)
        return Lists(result.starts[:-1], result.members)


@compiled
def _deal(starts: np.ndarray, members: np.ndarray, ends: np.ndarray, holders: np.ndarray) -> None:
    for i in range(len(starts) - 1):
        for p in range(starts[i], starts[i + 1]):
            holders[ends[members[p] + 1]] = i
            ends[members[p] + 1] += 1


def offsets(counts: np.ndarray) -> np.ndarray:
    """Where each of these many items starts, and where the last ends."""
    result = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=result[1:])
    return result


def find_cliques(rows: Lists, owner: np.ndarray, points: int) -> tuple[np.ndarray, Lists]:
    """The first row of each run, and its points. One row of a run reads them all."""
    first, starts = np.zeros((2, len(rows.starts) + 1), np.int64)
    members = np.empty(len(rows.members), np.int32)
    marks = np.full((2, points), -1)
    count = _find_runs(*rows, owner, first, starts, members, marks[0], marks[1])
    return first[: count + 1], Lists(starts[: count + 1], members[: starts[count]].copy())


@compiled
def _find_runs(
    row_starts: np.ndarray,
    columns: np.ndarray,
    owner: np.ndarray,
    first: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    last_row: np.ndarray,
    last_run: np.ndarray,
) -> int:
    count = 0
    for row in range(len(row_starts) - 1):
        begin = end = starts[count]
        shared = 0
        for p in range(row_starts[row], row_starts[row + 1]):
            point = owner[columns[p]]
            if last_row[point] != row:
                last_row[point] = row
                shared += last_run[point] == count - 1
                members[end] = point
                end += 1
        size, held = end - begin, begin - starts[max(count - 1, 0)]
        # Only nested rows are joined, so that no coupling is invented.
        if count == 0 or shared < min(size, held) or row - first[count - 1] == RUN:
            first[count] = row
            count += 1
            starts[count] = begin
        for p in range(begin, end):
            if last_run[members[p]] != count - 1:
                last_run[members[p]] = count - 1
                members[starts[count]] = members[p]
                starts[count] += 1
    first[count] = len(row_starts) - 1
    return count


def restricted(cliques: Lists, chosen: np.ndarray) -> Lists:
    """The cliques among the chosen points, renumbered, without those that couple nothing."""
    number = np.where(chosen, chosen.cumsum(dtype=np.int32) - 1, -1)
    starts, members = np.zeros_like(cliques.starts), np.empty_like(cliques.members)
    count = _restrict(*cliques, number, starts, members)
    return Lists(starts[: count + 1], members[: starts[count]])


@compiled
def _restrict(
    starts: np.ndarray,
    members: np.ndarray,
    number: np.ndarray,
    new_starts: np.ndarray,
    new_members: np.ndarray,
) -> int:
    count = 0
    for clique in range(len(starts) - 1):
        end = new_starts[count]
        for p in range(starts[clique], starts[clique + 1]):
            new_members[_index(end)] = new = number[_index(members[_index(p)])]
            end += new >= 0
        if end > new_starts[count] + 1:
            count += 1
            new_starts[count] = end
    return count


def straddling(cliques: Lists, right: np.ndarray) -> Lists:
    """The cliques that have points on both sides."""
    starts, members = np.zeros_like(cliques.starts), np.empty_like(cliques.members)
    count = _straddle(*cliques, right, starts, members)
    return Lists(starts[: count + 1], members[: starts[count]])


@compiled
def _straddle(
    starts: np.ndarray,
    members: np.ndarray,
    right: np.ndarray,
    new_starts: np.ndarray,
    new_members: np.ndarray,
) -> int:
    count = 0
    for clique in range(len(starts) - 1):
        size, on_right = starts[clique + 1] - starts[clique], 0
        for p in range(starts[clique], starts[clique + 1]):
            on_right += right[_index(members[_index(p)])]
        if 0 < on_right < size:
            for i in range(size):
                new_members[new_starts[count] + i] = members[starts[clique] + i]
            new_starts[count + 1] = new_starts[count] + size
            count += 1
    return count
