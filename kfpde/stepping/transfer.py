"""A state on new nodes, with the same total of whatever its equations conserve."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.legendre import leggauss

from kfpde.factor.stencils import Nodes
from kfpde.stepping.system import System

# Gauss's points, for each cell of a line.
_GAUSS = leggauss(3)


def interpolation(nodes: Nodes, places: np.ndarray, pieces: np.ndarray) -> sp.csr_array:
    """From the nodes to these places. On a line, Lagrange's formula is as good and far quicker."""
    if nodes.X.shape[1] != 1:
        return nodes.interpolation(places, pieces)
    index, offsets = nodes.near(places, pieces, nodes.count)
    x, weights = np.ascontiguousarray(offsets[:, :, 0].T), np.ones(index.shape[::-1])
    for k, column in enumerate(x):
        gaps = column - x
        gaps[k] = 1.0
        factors = column / gaps
        factors[k] = 1.0
        weights *= factors
    return nodes.matrix(index, weights.T)


class Transfer:
    """From one system's nodes to another's."""

    def __init__(self, old: System, new: System) -> None:
        self._old, self._new = old, new
        self._matrix = interpolation(old.nodes, new.nodes.X, new.nodes.pieces)

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """Of each column of states."""
        blocks = values.reshape(*self._old.shape, -1)
        return np.concatenate([self._matrix @ (each - each[:1]) + each[:1] for each in blocks])

    def conserved(self, y: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """`masses` are the coefficients of the rates, by field and old copy, or 0 for no total.

        What interpolation gains or loses is given back, where it has changed the field.
        """
        old, new, moved = self._old, self._new, self.interpolated(y)[:, 0]
        if not masses.any():
            return moved
        places, pieces, weights = _rule(old)
        closest = old.nodes.near(places, pieces, 1)[0]
        before = old.nodes.matrix(closest, np.ones(closest.shape))
        if places is not old.X:
            before = interpolation(old.nodes, places, pieces)
        after, closest = interpolation(new.nodes, places, pieces), closest[:, 0]
        is_free = np.arange(len(new.nodes)) < len(new.X)
        is_free[new.copies.index] = False
        fields = zip(masses, y.reshape(old.shape), moved.reshape(new.shape), strict=False)
        for mass, values, own in (each for each in fields if each[0].any()):
            # A node whose value is given has no equation, and so no coefficient of its own.
            nearby = old.with_ghosts(np.abs(mass))[old.index[: len(mass)]].max(axis=1)
            stores = weights * old.with_ghosts(np.where(mass, np.abs(mass), nearby))[closest]
            losses = before @ (values - values[0]) - after @ (own - values[0])
            shape = is_free * (abs(after).T @ (weights * np.abs(losses))) / (new.shares + 1e-300)
            if (gain := stores @ (after @ shape)) > 0:
                own += stores @ losses / gain * shape
        return moved


def _rule(system: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places, pieces and weights that integrate what a transfer from this system loses.

    Off a line the new nodes share the lattice of the old, so the old ones see all of it.
    """
    X, pieces, evolution = system.X, system.copies.pieces, system.evolution
    if evolution.dimension > 1:
        return X, pieces, system.shares[: len(X)]
    order = np.lexsort([X[:, 0], pieces])
    x, pieces = X[order, 0], pieces[order]
    if period := evolution.periods[0]:
        x, pieces = np.append(x, x[0] + period), np.append(pieces, pieces[0])
    cells = np.flatnonzero(np.diff(pieces) == 0)
    halves = np.diff(x)[cells, None] / 2
    places = (x[cells, None] + halves * (1 + _GAUSS[0])).reshape(-1, 1)
    return places, pieces[cells].repeat(len(_GAUSS[0])), (halves * _GAUSS[1]).ravel()
