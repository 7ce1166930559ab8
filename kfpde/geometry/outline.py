"""Curves strung into smooth chains between corners, and points spaced evenly along them."""

from __future__ import annotations

import numpy as np

from kfpde.geometry.curves import TURN, Curves, Density, Ruler
from kfpde.geometry.faces import SMOOTH, Faces
from kfpde.geometry.points import Contacts
from kfpde.geometry.search import (
    coincident,
    components,
    distinct_rows,
    dots,
    expand,
    normalized,
    norms,
)

# Points round a closed curve, however small it is.
_AROUND = 16


class Outline:
    """`family` labels pieces, such as a polygon's edges, that a chain may run on through."""

    def __init__(self, curves: Curves, faces: Faces, family: np.ndarray, tolerance: float) -> None:
        dimension = curves.ends.shape[2]
        first, node = coincident(curves.ends.reshape(-1, dimension), tolerance)
        self._corners = curves.ends.reshape(-1, dimension)[first]
        pieces = np.where(curves.faces < 0, -1, faces.piece[curves.faces])
        kin = distinct_rows(np.sort(np.where(pieces < 0, -1, family[pieces]), axis=1))[1]
        entry, self._is_first = _walk(_partners(curves, node, kin))
        self.curves, self._faces = _directed(curves, entry), faces
        self._nodes = np.column_stack([node[entry], node[entry ^ 1]])
        pieces = np.sort(pieces, axis=1)[entry // 2]
        self._new_piece = (pieces != np.roll(pieces, 1, axis=0)).any(axis=1)

    def sample(self, density: Density) -> tuple[np.ndarray, Contacts]:
        """The corners, then evenly spaced points between them, and the contacts of all."""
        ruler = Ruler(self.curves, density)
        # A gentle vertex between two edges far shorter than the spacing is no corner.
        resolved = np.maximum(ruler.lengths, np.roll(ruler.lengths, 1)) > 0.7
        starts = np.flatnonzero(self._is_first | (self._new_piece & resolved))
        lasts = np.roll(starts - 1, -1) % max(len(self._nodes), 1)
        nodes = np.concatenate([self._nodes[starts, 0], self._nodes[lasts, 1]])
        corners, index = np.unique(nodes, return_inverse=True)
        curve, t = ruler.divide(starts)
        X = np.concatenate([self._corners[corners], self.curves.at(curve, t)])
        index = np.concatenate([index, np.arange(len(corners), len(X))])
        return X, self._contacts(X, index, np.concatenate([starts, lasts, curve]))

    def _contacts(self, X: np.ndarray, index: np.ndarray, curve: np.ndarray) -> Contacts:
        """One contact for each point and piece, with the mean normal of its faces there."""
        row, column = np.nonzero(self.curves.faces[curve] >= 0)
        index, face = index[row], self.curves.faces[curve[row], column]
        piece, normals = self._faces.piece[face], self._faces.normals_at(face, X[index])
        key = index * (piece.max(initial=0) + 1) + piece
        _, first, contact = np.unique(key, return_index=True, return_inverse=True)
        # The first counts a little more, so that the two sides of a cusp do not cancel.
        total = 1e-9 * normals[first]
        np.add.at(total, contact, normals)
        return Contacts(index[first], piece[first], normalized(total))

    def fine_spots(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points on loops and bends too small for the steps, and the spacing each needs."""
        curves, chain = self.curves, np.cumsum(self._is_first) - 1
        lengths = sum(norms(curves.velocity(curves.rows, t / 8) / steps) for t in (1, 3, 5, 7)) / 4
        loop = components(len(self._corners), *self._nodes.T)[self._nodes[:, 0]]
        for_loop = np.bincount(loop, lengths)[loop] / _AROUND
        for_arc = lengths * TURN / _AROUND / np.maximum(curves.sweep, 1e-9)
        chord = curves.ends[np.roll(self._is_first, -1), 1] - curves.ends[self._is_first, 0]
        run = np.bincount(chain, lengths)
        for_bend = np.where(norms(chord / steps) < 0.8 * run, run / 6, 1)[chain]
        size = np.min([for_loop, for_arc, for_bend], axis=0)
        small = np.flatnonzero(size < 1)
        counts = np.ceil(2 * lengths / size)[small].astype(np.int64)
        row, rank = expand(counts)
        curve, t = small[row], (rank + 0.5) / counts[row]
        # The spacing grows between these points, so it starts a little below what is needed.
        return curves.at(curve, t), 0.94 * size[curve]


def _partners(curves: Curves, node: np.ndarray, kin: np.ndarray) -> np.ndarray:
    """For each end, numbered 2 curve + side, the end that carries it on smoothly, or -1."""
    leaving = np.stack([curves.velocity(curves.rows, 0), -curves.velocity(curves.rows, 1)], axis=1)
    leaving = normalized(leaving.reshape(-1, leaving.shape[2]))
    order = np.argsort(node, kind="stable")
    one, other = order[np.bincount(node)[node[order]] == 2].reshape(-1, 2).T
    smooth = (dots(leaving[one], leaving[other]) < -SMOOTH) & (kin[one // 2] == kin[other // 2])
    partner = np.full(len(node), -1)
    partner[one[smooth]], partner[other[smooth]] = other[smooth], one[smooth]
    return partner


def _walk(partner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The end by which each curve is entered, chain after chain, and where chains begin."""
    following, seen = partner.tolist(), [False] * (len(partner) // 2)
    entries, firsts = [], []
    for start in [*np.flatnonzero(partner < 0).tolist(), *range(0, len(partner), 2)]:
        end = start
        while end >= 0 and not seen[end // 2]:
            seen[end // 2] = True
            entries.append(end)
            firsts.append(end == start)
            end = following[end ^ 1]
    return np.array(entries, dtype=np.int64), np.array(firsts, dtype=bool)


def _directed(curves: Curves, entry: np.ndarray) -> Curves:
    """The curves in the order walked, each turned to start at the end by which it is entered."""
    curves, back = curves.take(entry // 2), entry % 2 == 1
    curves.ends[back] = curves.ends[back, ::-1]
    curves.angles[back] = -curves.angles[back, ::-1]
    curves.spokes[back, 1] *= -1
    return curves
