"""The shape of every front, what it costs, and which fronts can be worked on at once."""

from __future__ import annotations

import numpy as np

from kfpde.cholesky.cliques import Lists, offsets
from kfpde.cholesky.tree import ENTRY_COST, FRONT_COST
from kfpde.kernels.compiled import compiled

# The operations in a subtree that one thread takes. Ctrl-C waits for it.
LEAST_TASK, MOST_TASK = 1e8, 2e10


class Fronts:
    """Unknowns are numbered as they are eliminated, and the border's rows follow them.

    A front's rows are its pivots, then the later unknowns that they couple with, then the border's
    rows that read its subtree. Its panel holds the pivots' columns, and its update the rest.
    """

    def __init__(self, parent: np.ndarray, first: np.ndarray, below: Lists, inner: np.ndarray):
        self.parent, self.first, self.below, self.inner = parent, first, below, inner
        self.pivots, self.rest = np.diff(first), np.diff(below.starts)
        self.panels = offsets(self.pivots * (self.pivots + self.rest))
        self.children: list[list[int]] = [[] for _ in range(len(parent) + 1)]
        k, u = self.pivots.astype(float), self.rest.astype(float)
        own = k**3 / 3 + k * k * u + k * u * u
        self.flops = float(own.sum())
        work, leftmost = (own + FRONT_COST + ENTRY_COST * u * u).tolist(), list(range(len(k)))
        for front, above in enumerate(parent[:-1].tolist()):
            self.children[above].append(front)
            work[above] += work[front]
            leftmost[above] = min(leftmost[above], leftmost[front])

        # Subtrees go to one thread each. The trunk above them is shared out front by front.
        small = np.append(np.array(work) <= np.clip(work[-1] / 8, LEAST_TASK, MOST_TASK), False)
        roots = np.flatnonzero(small[:-1] & ~small[parent]).tolist()
        roots.sort(key=lambda root: -work[root])
        self.subtrees = [range(leftmost[root], root + 1) for root in roots]
        self.trunk = np.flatnonzero(~small[:-1]).tolist()

    def peak_bytes(self, threads: int) -> int:
        """The factor, and the most that the updates waiting for their parents can take."""
        squares = self.rest**2
        freed = np.bincount(self.parent, squares)[:-1].astype(np.int64)

        def peak(fronts: range | list[int]) -> int:
            return int((np.cumsum(squares[fronts] - freed[fronts]) + freed[fronts]).max(initial=0))

        waiting = sum(int(squares[each[-1]]) for each in self.subtrees)
        running = sum(sorted(map(peak, self.subtrees))[-threads:])
        entries = int(self.panels[-1]) + waiting + max(running, peak(self.trunk))
        return 8 * entries + self.below.members.nbytes


def rows_below(entered: Lists, home: np.ndarray, first: np.ndarray, parent: np.ndarray) -> Lists:
    """For each front the rows under its pivots, ascending.

    Item i stands for rows first[i] to first[i + 1]. It enters the tree at the fronts `entered`,
    and is handed up from each until it reaches its `home`.
    """
    counts, nothing = np.zeros(len(parent), np.int64), np.empty(0, np.int32)
    _hand_up(*entered, home, first, parent, np.full(len(parent), -1), counts, nothing)
    starts = offsets(counts)
    rows = np.empty(starts[-1], np.int32)
    _hand_up(*entered, home, first, parent, np.full(len(parent), -1), starts.copy(), rows)
    return Lists(starts, rows)


@compiled
def _hand_up(
    starts: np.ndarray,
    entered: np.ndarray,
    home: np.ndarray,
    first: np.ndarray,
    parent: np.ndarray,
    seen: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Append each item's rows to the fronts on its way. With no room for rows, only count."""
    for item in range(len(home)):
        size = first[item + 1] - first[item]
        for p in range(starts[item], starts[item + 1]):
            front = np.int64(entered[p])
            while front != home[item] and seen[front] != item:
                seen[front] = item
                if len(rows):
                    for i in range(size):
                        rows[ends[front] + i] = first[item] + i
                ends[front] += size
                front = parent[front]
