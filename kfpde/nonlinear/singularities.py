"""Places on the boundary where solutions are singular.

Near a corner of angle ω the solution of a second-order equation goes like r^(π/ω), or like
r^(π/2ω) where a value meets a flux. Its gradient is unbounded if that power is below one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from kfpde.geometry import Points
from kfpde.geometry.search import nearest
from kfpde.nonlinear.context import SolveContext
from kfpde.problem.sites import contacts_of

# Powers of r above this do little harm. A polygon that stands for a curve has them at every vertex.
_HARMLESS = 0.9
# A cloud's angles are rough, and those on a small round hole are wide too.
_CLOUD_OPENING = 1.4 * np.pi
_MOST_SPOTS = 48
# The spacings across the domain at which it is surveyed, in the plane and beyond.
_ACROSS = 32, 10


class Corner(NamedTuple):
    """A point, the directions in which the corner runs on, and the power of r beside it."""

    place: np.ndarray
    along: np.ndarray
    exponent: float

    @property
    def is_singular(self) -> bool:
        return self.exponent < _HARMLESS


class Survey(NamedTuple):
    """The corners that a spot can cover, and the singular places that it cannot."""

    corners: list[Corner]
    others: list[np.ndarray]

    @property
    def singular(self) -> list[Corner]:
        return [corner for corner in self.corners if corner.is_singular]


def survey(context: SolveContext) -> Survey:
    space = len(context.domain.space_axes)
    if context.domain.size and len(context.extents) == space == 2:
        return _limited(
            _cloud_corners(context.domain.sample_scaled(context.domain.size, np.ones(2))), []
        )
    if space not in (2, 3) or context.domain.size:
        return Survey([], [])
    scales = np.append(np.ones(space), context.extents[space:] / context.extents[:space].max())
    step = (context.extents / scales).max() / _ACROSS[len(scales) > 2]
    points = context.domain.sample_graded(lambda X: np.full(len(X), step), scales)
    orders = _orders(context, points)
    corners, others = _corners(context, points, orders)
    for place in _junctions(context, points, orders):
        if len(scales) == 2:
            corners.append(Corner(_located(context, place), np.zeros((0, 2)), 0.5))
        else:
            others.append(place)
    return _limited(corners, others)


def _limited(corners: list[Corner], others: list[np.ndarray]) -> Survey:
    found = Survey(corners, others)
    if len(found.singular) > _MOST_SPOTS:
        return Survey([], others + [corner.place for corner in found.singular])
    return found


def _orders(context: SolveContext, points: Points) -> np.ndarray:
    """At each contact, the orders of derivative that its conditions take, as bits."""
    orders = np.zeros(len(points.contacts.index), int)
    for rule in context.formulation.rules:
        if not rule.is_interior and rule.points is None:
            for reads in rule.residual.reads:
                orders |= contacts_of(rule, points) << max((r.order for r in reads), default=0)
    return orders * points.contacts.normal.any(axis=1)


def _corners(
    context: SolveContext, points: Points, orders: np.ndarray
) -> tuple[list[Corner], list[np.ndarray]]:
    index, _, normal = points.contacts
    space, axes = normal.shape[1], len(points.axes)
    held = np.flatnonzero((orders > 0) & (np.bincount(index, orders > 0)[index] == 2))
    first, second = held[np.argsort(index[held], kind="stable")].reshape(-1, 2).T
    X, size = points.coordinates[index[first]], context.extents[:space].max()
    across = np.pad(normal[first] - normal[second], ((0, 0), (0, axes - space)))
    turns = 2 * np.arcsin(np.minimum(np.linalg.norm(across, axis=1) / 2, 1))
    # Beyond one side's tangent there is still domain only if the corner points inwards.
    inward = context.domain.contains(X + 1e-4 * size * across)
    exponents = np.pi / (np.pi + np.where(inward, turns, -0.999 * turns))
    exponents /= 1 + (orders[first] != orders[second])
    corners, others, left = [], [], np.ones(len(X), bool)
    while left.any():
        k = np.flatnonzero(left)[np.argmin(exponents[left])]
        along = np.eye(axes)[space:]
        if space == 3:
            edge = np.cross(normal[first[k]], normal[second[k]])
            along = np.vstack([np.pad(edge, (0, axes - space)), along])
        offsets = (X - X[k]) @ normal_to(along).T
        same = left & (np.linalg.norm(offsets, axis=1) < 1e-6 * size)
        left &= ~same
        # Where no value is held, a weight lets a point source in. A mild corner is not worth that.
        if exponents[k] >= _HARMLESS and not (orders[first[k]] | orders[second[k]]) & 1:
            continue
        if space == 2 or (turns[k] > 1e-3 and np.ptp(X[same, :space], axis=0).max() > 1e-3 * size):
            corners.append(Corner(X[k], along, float(exponents[k])))
        elif exponents[k] < _HARMLESS:  # A curved edge.
            others.append(X[k])
    return corners, others


def _cloud_corners(points: Points) -> list[Corner]:
    """The boundary points that have neighbours on far more than half of the way round."""
    X, rim = points.coordinates, points.coordinates[np.unique(points.contacts.index)]
    if len(X) < 100 or not len(rim):
        return []
    distances, neighbors = nearest(X, rim, 17)
    angles = np.sort(np.angle((X[neighbors[:, 1:]] - rim[:, None]) @ [1, 1j]), axis=1)
    openings = 2 * np.pi - np.diff(angles, append=angles[:, :1] + 2 * np.pi).max(axis=1)
    corners: list[Corner] = []
    while openings[k := np.argmax(openings)] > _CLOUD_OPENING and len(corners) <= _MOST_SPOTS:
        corners.append(Corner(rim[k], np.zeros((0, 2)), float(np.pi / openings[k])))
        openings[np.linalg.norm(rim - rim[k], axis=1) <= distances[k, -1]] = 0
    return corners


def _junctions(context: SolveContext, points: Points, orders: np.ndarray) -> np.ndarray:
    """Midway between neighbours on one piece of boundary, where a value gives way to a flux."""
    index, piece, _ = points.contacts
    found, is_side = [points.coordinates[:0]], np.bincount(index)[index] == 1
    if any(rule.selector is not None for rule in context.formulation.rules):
        for number in np.unique(piece):
            here = np.flatnonzero((piece == number) & (orders > 0) & is_side)
            has_value = orders[here] == orders[here].min(initial=1 << 8)
            values, fluxes = (points.coordinates[index[here[m]]] for m in (has_value, ~has_value))
            if len(fluxes):
                closest = nearest(values, fluxes)[1][:, 0]
                mutual = nearest(fluxes, values[closest])[1][:, 0] == np.arange(len(fluxes))
                found.append((fluxes + values[closest])[mutual] / 2)
    return np.concatenate(found)


def _located(context: SolveContext, place: np.ndarray) -> np.ndarray:
    """A junction in the plane, from ever finer points about it."""
    size = context.extents.max()
    for finest in size * np.array([2e-3, 1e-4, 5e-6]):

        def spacing(X: np.ndarray, at: np.ndarray = place, finest: float = finest) -> np.ndarray:
            return np.clip(0.1 * np.linalg.norm(X - at, axis=1), finest, 0.05 * size)

        points = context.domain.sample_graded(spacing, np.ones(2))
        if len(found := _junctions(context, points, _orders(context, points))):
            place = found[np.argmin(np.linalg.norm(found - place, axis=1))]
    return place


def normal_to(along: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the directions across these."""
    return null_space(along).T if len(along) else np.eye(along.shape[1])
