"""Flat pieces of boundary whose flux no condition states: a clamped wall, an outlet.

That flux is often singular at the wall's ends. There the balances' integral of it, from the points,
differs by several percent from that of the solution between them, which is what a user integrates
for a reaction.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.discretize.integrals import Piece, face_areas, reference_simplex
from kfpde.geometry import Points
from kfpde.problem.rules import Rule
from kfpde.problem.sites import contacts_of

# By dimension, along each side of a face. Between the points a solution has small jumps.
_GAUSS_POINTS = {2: 48, 3: 3}


class Wall(NamedTuple):
    """By axis, ∮ φ f n from f at the points (`nodal`), and from f at a Gauss rule's `places`.

    A wall whose conditions read slopes states the fluxes that do, and otherwise those that do not.
    """

    nodal: list[sp.csr_array]
    gauss: list[sp.csr_array]
    places: np.ndarray
    reads_slopes: bool


def slope_conditions(rules: Sequence[Rule], points: Points) -> np.ndarray:
    """A mask of the boundary points at which a condition reads a derivative."""
    mask = np.zeros(len(points), bool)
    for rule in rules:
        if not rule.is_interior and rule.points is None and any(r.order for r in rule.reads):
            mask[points.contacts.index[contacts_of(rule, points)]] = True
    return mask


def flat_wall(
    X: np.ndarray, piece: Piece, nodal: list[sp.csr_array], hats: sp.csr_array, sloped: np.ndarray
) -> Wall | None:
    """None on a curved piece, which its faces do not follow closely enough."""
    if np.ptp(piece.normals, axis=0).max() > 1e-9:
        return None
    tests = reference_simplex(X.shape[1] - 1, _GAUSS_POINTS[X.shape[1]])[0]
    places = np.einsum("qc,fcd->fqd", tests / tests.sum(axis=1, keepdims=True), X[piece.faces])
    number, gauss = np.arange(places[..., 0].size).reshape(*places.shape[:2], 1), []
    for area in face_areas(X, piece.faces).T:
        data, *where = np.broadcast_arrays(
            area[:, None, None] * tests, piece.faces[:, None], number
        )
        entries = data.ravel(), [each.ravel() for each in where]
        gauss.append(sp.csr_array(hats @ sp.csr_array(entries, shape=(len(X), number.size))))
    reads_slopes = bool(sloped[piece.points[~piece.is_rim]].any())
    return Wall(nodal, gauss, places.reshape(-1, X.shape[1]), reads_slopes)
