"""The collocation points: merged, wrapped round periodic axes, and joined by the fixed points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Contacts, Domain, Points
from kfpde.geometry.checks import location
from kfpde.geometry.domain import tolerance_of
from kfpde.geometry.search import coincident, distinct_rows
from kfpde.problem.jets import Axes


def wrapped(X: np.ndarray, domain: Domain, periodic: Sequence[int]) -> np.ndarray:
    """The points, with those on the upper face of a periodic axis moved to the lower one."""
    X = X.copy()
    for axis in periodic:
        X[_on_upper_face(X, domain, axis), axis] = domain.bounds[0, axis]
    return X


def open_contacts(points: Points, domain: Domain, periodic: Sequence[int]) -> Contacts:
    """The contacts that remain once periodic faces are joined and so are no boundary."""
    index, piece, normal = points.contacts
    keep = np.ones(len(index), dtype=bool)
    for axis in periodic:
        is_time = axis == normal.shape[1]
        # The first instant is the one piece of boundary without a normal.
        keep &= normal.any(axis=1) if is_time else (normal[:, axis] == 0) | ~points._is_outer()
        keep &= ~_on_upper_face(points.coordinates[index], domain, axis)
    return Contacts(index[keep], piece[keep], normal[keep])


def _on_upper_face(X: np.ndarray, domain: Domain, axis: int) -> np.ndarray:
    return X[:, axis] >= domain.bounds[1, axis] - tolerance_of(domain.bounds)[axis]


def without_boundary(axes: Axes, X: np.ndarray) -> Points:
    """These points, all taken as interior."""
    none = np.zeros(0, dtype=int)
    return Points(axes.names, X, Contacts(none, none, np.zeros((0, axes.space))), {})


def place(
    points: Points, extra: np.ndarray, domain: Domain, periodic: Sequence[int]
) -> tuple[Points, np.ndarray]:
    """The distinct points, and the index among them of each extra point."""
    X = points.coordinates
    index, piece, normal = open_contacts(points, domain, periodic)
    if periodic:
        keep = ~np.any([_on_upper_face(X, domain, axis) for axis in periodic], axis=0)
        X, index = X[keep], (np.cumsum(keep) - 1)[index]
    count = len(X)
    X = np.concatenate([X, wrapped(extra, domain, periodic)])
    first = _first_equal(X, domain.bounds)
    distinct = first == np.arange(len(X))
    label = (np.cumsum(distinct) - 1)[first]
    if not distinct.all():
        X, index = X[distinct], label[index]
        once = distinct_rows(np.column_stack([index, piece, normal.round(9)]))[0]
        index, piece, normal = index[once], piece[once], normal[once]
    order = np.argsort(index, kind="stable")
    contacts = Contacts(index[order], piece[order], normal[order])
    return Points(points.axes, X, contacts, points.parts), label[count:]


def check_points(points: Points, domain: Domain) -> None:
    remedy = "Take the points from this problem's domain, with domain.sample(M)."
    if not isinstance(points, Points) or points.axes != domain.axes or not len(points):
        raise ProblemError(f"The points are not kf.Points over {', '.join(domain.axes)}. {remedy}")
    if domain.regions and points.parts != domain._pieces:
        raise ProblemError(f"The points do not follow this domain's regions. {remedy}")
    margin = 1e3 * tolerance_of(domain.bounds)
    lows, highs = domain.bounds[0] - margin, domain.bounds[1] + margin
    for column, low, high in zip(points.coordinates.T, lows, highs, strict=True):
        if column.min() < low or column.max() > high:
            outside = points.coordinates[np.argmax((column < low) | (column > high))]
            raise ProblemError(f"The point {location(outside)} is outside the domain. {remedy}")


def _first_equal(X: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """For each point, the first that equals it to rounding."""
    tolerance = tolerance_of(bounds)
    # Along a direction in no lattice plane, one sort clears all points but a few.
    direction = np.random.default_rng(0).uniform(0.5, 1, X.shape[1]) / (bounds[1] - bounds[0])
    key = np.einsum("ij,j->i", X, direction)
    order = np.argsort(key)
    close = np.flatnonzero(np.diff(key[order]) <= 2 * tolerance @ direction)
    suspects = np.union1d(order[close], order[close + 1])
    first = np.arange(len(X))
    if len(suspects):
        leaders, labels = coincident(X[suspects], tolerance)
        first[suspects] = suspects[leaders[labels]]
    return first


def in_unit_box(X: np.ndarray) -> np.ndarray:
    """The points, with each axis along which they differ stretched to run from 0 to 1."""
    if not len(X):
        return X
    extent = np.ptp(X, axis=0)
    return (X - X.min(axis=0)) / np.where(extent > 0, extent, 1)


def spread(X: np.ndarray, count: int) -> np.ndarray:
    """Sorted indices of at most `count` of the points, at even steps along a Z-order curve."""
    if len(X) <= count:
        return np.arange(len(X))
    # The bits of all axes together must fit in one 64-bit code.
    bits = min(max(60 // X.shape[1], 1), 20)
    cells = (in_unit_box(X) * (2**bits - 1)).astype(np.int64)
    code = np.zeros(len(X), dtype=np.int64)
    for bit in reversed(range(bits)):
        for column in cells.T:
            code = (code << 1) | ((column >> bit) & 1)
    # A fixed offset within each run of the curve would pick the same corner of every cell.
    edges = np.arange(count + 1) * len(X) // max(count, 1)
    chosen = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    return np.sort(np.argsort(code, kind="stable")[chosen])
