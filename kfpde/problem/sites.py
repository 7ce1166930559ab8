"""Where among the points each rule holds."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain, Points
from kfpde.geometry.checks import location
from kfpde.geometry.domain import tolerance_of
from kfpde.geometry.search import dots, nearest
from kfpde.problem.placement import in_unit_box
from kfpde.problem.rules import Rule

NO_PIECE = -1


@dataclass
class Sites:
    """A rule's points, once for each piece of boundary on which the rule meets them.

    `active[j]` marks where residual j is imposed, `entry` numbers a rule's own points, and `known`
    has a row for each of the residual's `labels`.
    """

    rule: Rule
    point: np.ndarray
    piece: np.ndarray
    normal: np.ndarray
    entry: np.ndarray
    active: np.ndarray
    known: np.ndarray

    @classmethod
    def at(
        cls,
        rule: Rule,
        point: np.ndarray,
        piece: np.ndarray | None = None,
        normal: np.ndarray | None = None,
        entry: np.ndarray | None = None,
    ) -> Sites:
        count = len(point)
        return cls(
            rule,
            point,
            np.full(count, NO_PIECE, dtype=np.int8) if piece is None else piece,
            np.zeros((count, 0)) if normal is None else normal,
            point if entry is None else entry,
            np.ones((len(rule.residual.reads), count), dtype=bool),
            np.zeros((0, count)),
        )

    def take(self, mask: np.ndarray) -> Sites:
        if mask.all():
            return dataclasses.replace(self)
        rows = (self.point, self.piece, self.normal, self.entry)
        point, piece, normal, entry = (each.compress(mask, axis=0) for each in rows)
        active, known = (each.compress(mask, axis=1) for each in (self.active, self.known))
        return Sites(self.rule, point, piece, normal, entry, active, known)

    def pruned(self) -> Sites:
        """Without the sites at which no residual is imposed."""
        return self.take(np.logical_or.reduce(self.active))

    def with_known(self, X: np.ndarray) -> Sites:
        """The sites with the rule's known data evaluated, which is done only once."""
        residual = self.rule.residual
        if len(self.known):
            return self
        known = np.zeros((len(residual.labels), 0))
        if len(self.point):
            known = residual.known(X.take(self.point, axis=0), self.normal)
        return dataclasses.replace(self, known=known)


def everywhere(rule: Rule, points: Points) -> Sites:
    """The sites of an interior rule."""
    if rule.support is None:
        return Sites.at(rule, np.arange(len(points)))
    return Sites.at(rule, np.flatnonzero(rule.support.holds(points)))


def seen_by(rule: Rule, points: Points) -> np.ndarray:
    """The coordinates at which the rule's known data are taken."""
    if rule.support is None or not rule.is_interior:
        return points.coordinates
    return rule.support.just_inside(points)


def finite_sites(sites: Sites, points: Points) -> Sites:
    """Refuse data that are not finite, but for an equation's on the boundary, like 1/r at r = 0."""
    finite = np.isfinite(sites.known)
    if finite.all():
        return sites
    usable = finite.all(axis=0)
    excused = np.isin(sites.point, points.contacts.index) & sites.rule.is_interior
    if len(bad := np.flatnonzero(~usable & ~excused)):
        k = np.argmin(finite[:, bad[0]])
        raise ProblemError(
            f"{sites.rule.residual.labels[k]} is {sites.known[k, bad[0]]} at "
            f"({', '.join(points.axes)}) = {location(points.coordinates[sites.point[bad[0]]])}, "
            f"and is not finite at {len(bad):,} points in all. Make it finite there."
        )
    return sites.take(usable)


def is_initial(piece: np.ndarray, points: Points) -> np.ndarray:
    """Which of these pieces of boundary belong to the first instant."""
    return np.isin(piece, points.parts.get("initial", ()))


def on_sides(points: Points) -> np.ndarray:
    """A mask of the contacts with the boundary of space, as opposed to the first instant."""
    return ~is_initial(points.contacts.piece, points)


def contacts_of(rule: Rule, points: Points) -> np.ndarray:
    """A mask of the contacts at which a boundary rule holds."""
    index, piece, normal = points.contacts
    is_open = True if rule.support is None else rule.support.open_to(points)
    if rule.selector is None:
        if missing := [name for name in rule.parts if name not in points.parts]:
            raise ProblemError(
                f"The points have no part {missing[0]!r}. Take them from this problem's domain."
            )
        pieces = [each for name in rule.parts for each in points.parts[name]]
        return np.isin(piece, [*pieces, *(rule.support.walls if rule.support else ())]) & is_open
    side, X = on_sides(points) & is_open, points.coordinates[index]
    mask = side.copy()
    mask[side] = rule.selector(X[side], normal[side])
    # A function true on one face is true at its edges too, where the other face is not meant.
    edge = side & (np.bincount(index[side], minlength=len(points))[index] > 1)
    meant, unit = mask.copy(), in_unit_box(X)
    for each in np.unique(piece[mask & edge]):
        asking, face = mask & edge & (piece == each), side & ~edge & (piece == each)
        if face.any():
            meant[asking] = mask[face][nearest(unit[face], unit[asking])[1][:, 0]]
    return meant | (mask & ~np.isin(index, index[meant]))


def normals_at(rule: Rule, X: np.ndarray, points: Points, domain: Domain) -> np.ndarray:
    """Normals at points that the user chose, which are known where the boundary is flat."""
    index, _, normal = points.contacts
    side, space = np.abs(normal).sum(axis=1) > 0, normal.shape[1]
    if rule.support is not None:
        side &= rule.support.bounds(points)
    anchors, normal = points.coordinates[index[side], :space], normal[side]
    tolerance = tolerance_of(domain.bounds)[:space]
    on_face = np.zeros((len(X), 1), dtype=bool)
    if len(anchors):
        near = nearest(anchors, X[:, :space], 8)[1]
        offset = dots(X[:, None, :space] - anchors[near], normal[near])
        on_face = np.abs(offset) <= np.abs(normal[near]) @ tolerance
    if not on_face.any(axis=1).all():
        raise ProblemError(
            f"{rule.label} uses the normal at {location(X[np.argmin(on_face.any(axis=1))])}, which "
            "is not on a flat piece of boundary. Write it with u.grad and a direction of your own."
        )
    return normal[near[np.arange(len(X)), on_face.argmax(axis=1)]]
