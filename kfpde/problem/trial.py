"""A trial of the conditions at the few points where they can meet, repeat or be singular."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Contacts, Points
from kfpde.geometry.checks import location
from kfpde.problem.collocation import Collocation, Linearization, Model
from kfpde.problem.corners import precedence
from kfpde.problem.sites import Sites

_SAMPLES = 256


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


def _exact(sites: Sites) -> np.ndarray:
    data = sites.rule.observations
    if data is None:
        return np.full(len(sites.point), sites.rule.slack == 0)
    return data.noise[sites.entry] == 0 if data.independent else np.zeros(len(sites.point), bool)


class Trial:
    """The rows at the boundary, at the points of single conditions, and at a few others."""

    def __init__(self, placed: Sequence[Sites], points: Points, model: Model) -> None:
        special = np.zeros(len(points), dtype=bool)
        special[points.contacts.index] = True
        boundary = special.copy()
        for sites in placed:
            if not sites.rule.is_interior:
                special[sites.point[_exact(sites)]] = True
        tried = special.copy()
        tried[np.random.default_rng(0).integers(len(points), size=_SAMPLES)] = True
        chosen = np.flatnonzero(tried)
        self._placed, self._model, self._parts = placed, model, []
        table = []
        for number, sites in enumerate(placed):
            mask = tried[sites.point] & (_exact(sites) | (sites.rule.observations is None))
            if mask.any():
                part = sites.take(mask)
                j, site = np.nonzero(part.active)
                columns = (np.flatnonzero(mask), part.piece, precedence(part, points), _exact(part))
                table.append([np.full(len(j), number), j, *(each[site] for each in columns)])
                part.point = np.searchsorted(chosen, part.point)
                self._parts.append(part)
        rows = np.concatenate([np.zeros((6, 0), dtype=int), *table], axis=1)
        self._number, self._component, self._site, self._piece, self._rank, exact = rows
        self._exact = exact.astype(bool)
        no_contacts = Contacts(*(each[:0] for each in points.contacts))
        self._points = Points(points.axes, points.coordinates[chosen], no_contacts, {})
        self._rows = rows_at = Collocation(self._points, self._parts, model, latent=False)
        self._special, self._boundary = (
            each[chosen][rows_at.owner] for each in (special, boundary)
        )

    def drop_surplus(self) -> None:
        """Switch off exact rows that repeat others, and equations singular on the boundary."""
        rows = self._rows
        theta = rows.initial_parameters()
        generic = rows.linearize(np.random.default_rng(0).uniform(1, 1.5, rows.size), theta)
        dropped = self._singular(generic)
        candidates = np.flatnonzero(self._exact & ~dropped)
        candidates = candidates[np.bincount(rows.owner[candidates])[rows.owner[candidates]] > 1]
        if len(candidates):
            at_zero = rows.linearize(np.zeros(rows.size), theta)
            order = candidates[np.lexsort((self._rank[candidates], rows.owner[candidates]))]
            repeats, conflicts = self._eliminate(order, generic, at_zero)
            self._refuse_repeated_equations(repeats)
            self._refuse_conflicts(order, conflicts)
            dropped |= repeats & self._special
        for number in np.unique(self._number[dropped]):
            own = dropped & (self._number == number)
            self._placed[number].active[self._component[own], self._site[own]] = False

    def _singular(self, generic: Linearization) -> np.ndarray:
        singular = ~np.isfinite(generic.residual)
        if singular.any():
            # The trial values may merely be outside the function's range; the first guess is not.
            rows = Collocation(self._points, self._parts, self._model)
            guess = rows.linearize(rows.initial(), rows.initial_parameters())
            singular &= ~np.isfinite(guess.residual)
        if len(bad := np.flatnonzero(singular & ~(self._rows.is_interior & self._boundary))):
            raise ProblemError(
                f"The residual is not finite in {self._rows.describe_row(bad[0])}. Look for a "
                "division by zero, or a root or logarithm of a negative number. If a field is its "
                "argument, give a first guess in range with kf.Field(initial=...)."
            )
        return singular

    @np.errstate(all="ignore")
    def _eliminate(
        self, order: np.ndarray, generic: Linearization, at_zero: Linearization
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which rows depend on earlier ones at their point, and which of those contradict them."""
        slopes, flat = self._dense(generic)[order], self._dense(at_zero)[order]
        affine = np.isclose(slopes, flat, rtol=1e-12, atol=0).all(axis=1)
        offset = np.where(affine, at_zero.residual[order], np.nan)
        # A sine that vanishes only to rounding still agrees with zero.
        largest = np.zeros(len(self._placed))
        np.maximum.at(largest, self._number, np.nan_to_num(np.abs(at_zero.residual), posinf=0))
        size = largest[self._number[order]] + 1e-6 * np.abs(slopes).max(axis=1)
        owner = self._rows.owner[order]
        first = np.searchsorted(owner, owner)
        depth = np.arange(len(order)) - first
        table = np.column_stack([slopes, offset])
        repeats, conflicts = np.zeros((2, len(self._exact)), dtype=bool)
        repeats[order] = _reduce(table, np.column_stack([np.abs(slopes), size]), first, depth)
        conflicts[order] = repeats[order] & (np.abs(table[:, -1]) > 0)
        return repeats, conflicts

    def _dense(self, linear: Linearization) -> np.ndarray:
        """Each row over the kinds of measurement at its point, and then the parameters."""
        kind, count = np.zeros(self._rows.size, dtype=int), 0
        for layout in self._rows.layouts.values():
            for each, mask in layout.has.items():
                kind[layout.position[each][mask]], count = count, count + 1
        matrix = linear.jacobian.tocoo()
        dense = np.zeros((matrix.shape[0], count))
        dense[matrix.row, kind[matrix.col]] = matrix.data
        return np.column_stack([dense, linear.parameter_jacobian])

    def _refuse_repeated_equations(self, repeats: np.ndarray) -> None:
        inside = ~self._special
        if not repeats[inside].any():
            return
        for number, j in np.unique([self._number, self._component], axis=1).T:
            own = inside & (self._number == number) & (self._component == j)
            if own.any() and repeats[own].all():
                raise ProblemError(
                    f"The equations are not independent: {self._rows.describe_row(own.argmax())} "
                    "repeats or contradicts the others, there and elsewhere. Remove or correct it."
                )

    def _refuse_conflicts(self, order: np.ndarray, conflicts: np.ndarray) -> None:
        rows = self._rows
        conflicts = conflicts & ~rows.is_interior
        for number in np.unique(self._number[conflicts]):
            own = self._number == number
            rivals = order[np.isin(rows.owner[order], rows.owner[own & conflicts])]
            rivals = rivals[~rows.is_interior[rivals] & ~conflicts[rivals]]
            for row in self._serious(own, conflicts, rivals):
                rival = rivals[rows.owner[rivals] == rows.owner[row]][0]
                raise ProblemError(
                    f"Conditions contradict each other: {rows.describe_row(row)} cannot hold with "
                    f"{self._placed[self._number[rival]].rule.label}. Give each its own piece of "
                    "boundary with on=, correct the values, or allow for noise or slack."
                )

    def _serious(self, own: np.ndarray, conflicts: np.ndarray, rivals: np.ndarray) -> np.ndarray:
        """One rule's conflicts, less those at a corner or at the seam of two `on=` functions."""
        owner, lost = self._rows.owner, np.flatnonzero(own & conflicts)
        if len(lost) == own.sum() or self._rows.is_data[lost[0]]:
            return lost
        corner = self._at_seam(lost, rivals)
        for piece in np.unique(self._piece[lost]):
            elsewhere = owner[rivals[self._piece[rivals] != piece]]
            corner |= (self._piece[lost] == piece) & np.isin(owner[lost], elsewhere)
        return lost[~corner]

    def _at_seam(self, lost: np.ndarray, rivals: np.ndarray) -> np.ndarray:
        """Where a small step would part two `on=` functions, as with x <= a and x >= a."""
        sites, seam = self._placed[self._number[lost[0]]], np.zeros(len(lost), dtype=bool)
        owner = self._rows.owner
        X, normal = self._points.coordinates[owner[lost]], sites.normal[self._site[lost]]
        for number in np.unique(self._number[rivals]):
            own, other = sites.rule.selector, self._placed[number].rule.selector
            if own is not None and other is not None:
                ours, theirs = (each.nearby(X, normal, self._points) for each in (own, other))
                parted = (ours != theirs).any(axis=0)
                seam |= parted & np.isin(owner[lost], owner[rivals[self._number[rivals] == number]])
        return seam


def _reduce(
    table: np.ndarray, size: np.ndarray, first: np.ndarray, depth: np.ndarray
) -> np.ndarray:
    """Gaussian elimination within each group of rows; True for the rows that vanish.

    An entry counts as zero beside the `size` of the terms that made it, so units cannot matter.
    The last column is the right-hand side.
    """
    had_slope = table[:, :-1].any(axis=1)
    for level in range(depth.max()):
        later = np.flatnonzero(depth > level)
        above = first[later] + level
        pivot = np.abs(table[above, :-1]).argmax(axis=1)
        factor = table[later, pivot] / table[above, pivot]
        usable = np.isfinite(factor) & (factor != 0)
        later, above, factor = later[usable], above[usable], factor[usable, None]
        size[later] += np.abs(factor) * size[above]
        reduced = table[later] - factor * table[above]
        table[later] = np.where(np.abs(reduced) < 1e-8 * size[later], 0, reduced)
    return had_slope & (table[:, :-1] == 0).all(axis=1)
