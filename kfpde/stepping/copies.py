"""One instant's points, with a point of an interface once for each region that meets there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.geometry import Points
from kfpde.geometry.regions import regions_of
from kfpde.problem.support import hair
from kfpde.stepping.evolution import Evolution


class Copies(NamedTuple):
    """For each copy: its place, the point that it is of, and the numbers of its region and piece.

    `inside` is the place less a hair, so that data which jump at an interface take its side.
    For each of the points' contacts, `index` has the copy that it bounds, and `opposite` the same
    contact as the other side of its interface sees it.
    """

    X: np.ndarray
    inside: np.ndarray
    origin: np.ndarray
    regions: np.ndarray
    pieces: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    opposite: np.ndarray


def copies_of(evolution: Evolution, points: Points | None) -> Copies:
    if points is None:
        place, zero = np.zeros((1, 0)), np.zeros(1, int)
        return Copies(place, place, zero, zero, zero, zero[:0], zero[:0])
    (index, piece, normal), regions = points.contacts, regions_of(evolution.domain)
    opposite, is_shared = np.arange(len(index)), ~points._is_outer()
    members, sides = np.ones((1, len(points)), bool), 0 * index
    if regions is not None:
        members, sides = regions.members(points), regions.sides[piece, 0]
        keys = index * len(regions.sides) + piece
        order, shift = np.argsort(keys), regions._mirrored
        others = (keys + np.where(piece < shift, shift, -shift))[is_shared]
        opposite[is_shared] = order[np.searchsorted(keys[order], others)]
    own, origin = np.nonzero(members)
    X, index = (
        points.coordinates[origin],
        np.cumsum(members).reshape(members.shape)[sides, index] - 1,
    )
    inside, pieces = X.copy(), np.empty_like(own)
    if regions is not None:
        np.subtract.at(inside, index[is_shared], hair(regions) * normal[is_shared])
    for number in range(len(members)):
        pieces[own == number] = evolution.pieces.at(X[own == number], number)
    return Copies(X, inside, origin, own, pieces, index, opposite)
