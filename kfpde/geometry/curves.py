"""Segments and circular arcs: boundaries in two dimensions, and their edges in three."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kfpde.geometry.lattice import NUDGE, check_capacity
from kfpde.geometry.search import dots, expand, normalized, norms, overlaps

TURN = 2 * np.pi
# The number of spacings in a step `along` a curve, taken at X.
Density = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Curves(NamedTuple):
    """One row a curve, which runs from t = 0 to 1.

    An arc is center + cos(angle) spokes[0] + sin(angle) spokes[1]; a segment's `angles` are zero.
    `faces` lists the faces that each curve lies on, padded with -1.
    """

    ends: np.ndarray
    center: np.ndarray
    spokes: np.ndarray
    angles: np.ndarray
    faces: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return np.arange(len(self.ends))

    @property
    def sweep(self) -> np.ndarray:
        return self.angles[:, 1] - self.angles[:, 0]

    @property
    def lengths(self) -> np.ndarray:
        return norms(self.velocity(self.rows, 0.5))

    def take(self, rows: np.ndarray) -> Curves:
        return Curves(*(field[rows] for field in self))

    def at(self, curve: np.ndarray, t: np.ndarray | float) -> np.ndarray:
        t = np.broadcast_to(t, len(curve))
        start, stop = self.ends[:, 0].take(curve, axis=0), self.ends[:, 1].take(curve, axis=0)
        X = np.where(t[:, None] == 1, stop, start + t[:, None] * (stop - start))
        arc = np.flatnonzero(self.sweep[curve])
        X[arc] = self.center[curve[arc]] + self._spoke(curve[arc], t[arc], 0)
        return X

    def velocity(self, curve: np.ndarray, t: np.ndarray | float) -> np.ndarray:
        t, sweep = np.broadcast_to(t, len(curve)), self.sweep[curve]
        velocity = (self.ends[:, 1] - self.ends[:, 0]).take(curve, axis=0)
        arc = np.flatnonzero(sweep)
        velocity[arc] = sweep[arc, None] * self._spoke(curve[arc], t[arc], TURN / 4)
        return velocity

    def _spoke(self, curve: np.ndarray, t: np.ndarray, ahead: float) -> np.ndarray:
        angle = (self.angles[curve, 0] + t * self.sweep[curve] + ahead)[:, None]
        return np.cos(angle) * self.spokes[curve, 0] + np.sin(angle) * self.spokes[curve, 1]

    def parameter(self, curve: np.ndarray, angle: np.ndarray) -> np.ndarray:
        """The t at which arcs reach the angles, above 1 if they stop short."""
        return (angle - self.angles[curve, 0]) % TURN / self.sweep[curve]

    def boxes(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.ends.min(axis=1), self.ends.max(axis=1)
        arc = np.flatnonzero(self.sweep)
        for axis in range(low.shape[1]):
            first, second = self.spokes[arc, :, axis].T
            for bound, sign in ((low, -1), (high, 1)):
                passed = self.parameter(arc, np.arctan2(sign * second, sign * first)) <= 1
                extreme = self.center[arc, axis] + sign * np.hypot(first, second)
                bound[arc[passed], axis] = extreme[passed]
        return low - margin, high + margin

    def locate(self, X: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every point that lies on a curve, that curve, and the t there."""
        point, curve = overlaps(X, X, *self.boxes(tolerance))
        chord = self.ends[curve, 1] - self.ends[curve, 0]
        t = dots(X[point] - self.ends[curve, 0], normalized(chord)) / self.lengths[curve]
        arc = np.flatnonzero(self.sweep[curve])
        cosine, sine = dots((X[point] - self.center[curve])[arc, None], self.spokes[curve[arc]]).T
        t[arc] = self.parameter(curve[arc], np.arctan2(sine, cosine))
        t = np.clip(t, 0, 1)
        t[norms(X[point] - self.ends[curve, 0]) <= tolerance] = 0
        hit = norms(self.at(curve, t) - X[point]) <= tolerance
        return point[hit], curve[hit], t[hit]

    def split(self, curve: np.ndarray, t: np.ndarray, tolerance: float) -> Curves:
        """The curves cut at the given places, leaving nothing shorter than the tolerance."""
        slack = tolerance / self.lengths
        inner = (t > slack[curve]) & (t < 1 - slack[curve])
        curve = np.concatenate([self.rows, curve[inner]])
        t = np.concatenate([np.zeros(len(slack)), t[inner]])
        order = np.lexsort((t, curve))
        curve, t = curve[order], t[order]
        distinct = (t == 0) | (np.diff(t, prepend=0) > slack[curve])
        curve, start = curve[distinct], t[distinct]
        stop = np.roll(start, -1)
        stop[stop == 0] = 1
        return self.take(curve)._replace(
            ends=np.stack([self.at(curve, start), self.at(curve, stop)], axis=1),
            angles=self.angles[curve, :1] + self.sweep[curve, None] * np.c_[start, stop],
        )


def segments(ends: np.ndarray, faces: np.ndarray) -> Curves:
    return Curves(ends, 0 * ends[:, 0], 0 * ends, np.zeros((len(ends), 2)), faces)


def circles(center: np.ndarray, spokes: np.ndarray, faces: np.ndarray) -> Curves:
    ends = np.stack([center + spokes[:, 0]] * 2, axis=1)
    return Curves(ends, center, spokes, np.tile([0, TURN], (len(center), 1)), faces)


def joined(sets: Sequence[Curves]) -> Curves:
    return Curves(*map(np.concatenate, zip(*sets, strict=True)))


class Ruler:
    """Distance along consecutive curves, counted in local spacings."""

    def __init__(self, curves: Curves, density: Density) -> None:
        # Curves are cut into cells of 0.1 radians and 1.5 spacings at most, each of one density.
        parts = np.ceil(curves.sweep / 0.1 + NUDGE).astype(np.int64)
        curve, start, width = curves.rows, np.zeros(len(parts)), np.ones(len(parts))
        for _ in range(40):
            check_capacity(parts.sum() / 4)
            owner, rank = expand(parts)
            curve, width = curve[owner], (width / parts)[owner]
            start = start[owner] + rank * width
            middle = start + width / 2
            weight = width * density(curves.at(curve, middle), curves.velocity(curve, middle))
            check_capacity(weight.sum())
            parts = np.clip(np.ceil(weight / 1.5 + NUDGE), 1, 16).astype(np.int64)
            if parts.max(initial=1) == 1:
                break
        self._curve, self._start, self._width = curve, start, width
        self._marks = np.append(0, np.cumsum(weight))
        self.lengths = np.bincount(curve, weight, len(curves.ends))

    def divide(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(curve, t) of evenly spaced points strictly inside the runs that begin at `starts`."""
        marks = self._marks[np.searchsorted(self._curve, np.append(starts, len(self.lengths)))]
        lengths = np.diff(marks)
        counts = np.maximum(np.ceil(lengths - 0.25 + NUDGE), 1).astype(np.int64)
        run, rank = expand(counts - 1)
        distance = marks[run] + (rank + 1) * (lengths / counts)[run]
        cell = np.searchsorted(self._marks, distance, side="right") - 1
        share = (distance - self._marks[cell]) / np.diff(self._marks)[cell]
        return self._curve[cell], self._start[cell] + share * self._width[cell]
