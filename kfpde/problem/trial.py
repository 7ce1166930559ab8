"""A trial of the conditions at the few points where they can meet, repeat or be singular."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.problem.collocation import Collocation, Linearization, Model
from kfpde.problem.corners import precedence
from kfpde.problem.placement import without_boundary
from kfpde.problem.sites import Sites

# Points drawn from everywhere, which show whether equations repeat each other in the interior.
_SAMPLES = 256


class _Origins(NamedTuple):
    """Where each row of a trial comes from: `placed[rule].active[residual, site]`."""

    rule: np.ndarray
    residual: np.ndarray
    site: np.ndarray
    piece: np.ndarray
    precedence: np.ndarray
    is_exact: np.ndarray


def drop_surplus(placed: Sequence[Sites], points: Points, model: Model) -> None:
    """Switch off exact rows that repeat others, and equations singular on the boundary.

    Rows that contradict each other, or are not finite elsewhere, are refused.
    """
    trial = _Trial(placed, points, model)
    dropped, origins = trial.surplus(), trial.origins
    for number in np.unique(origins.rule[dropped]):
        own = dropped & (origins.rule == number)
        placed[number].active[origins.residual[own], origins.site[own]] = False


def _exact(sites: Sites) -> np.ndarray:
    """A mask of the sites that have neither slack nor noise."""
    data = sites.rule.observations
    if data is None:
        return np.full(len(sites.point), sites.rule.slack == 0)
    return data.noise[sites.entry] == 0 if data.independent else np.zeros(len(sites.point), bool)


class _Trial:
    """The rows at the special points (boundary, exact single conditions), and at a few others."""

    def __init__(self, placed: Sequence[Sites], points: Points, model: Model) -> None:
        boundary = np.zeros(len(points), dtype=bool)
        boundary[points.contacts.index] = True
        special = boundary.copy()
        for sites in placed:
            if not sites.rule.is_interior:
                special[sites.point[_exact(sites)]] = True
        tried = special.copy()
        tried[np.random.default_rng(0).integers(len(points), size=_SAMPLES)] = True
        chosen = np.flatnonzero(tried)
        self._placed, self._model, self._parts = placed, model, []
        none = np.zeros(0, dtype=int)
        origins = [_Origins(none, none, none, none, none, none.astype(bool))]
        for number, sites in enumerate(placed):
            mask = tried[sites.point] & (_exact(sites) | (not sites.rule.is_data))
            if mask.any():
                part = sites.take(mask)
                j, site = np.nonzero(part.active)
                origins.append(
                    _Origins(
                        rule=np.full(len(j), number),
                        residual=j,
                        site=np.flatnonzero(mask)[site],
                        piece=part.piece[site],
                        precedence=precedence(part, points)[site],
                        is_exact=_exact(part)[site],
                    )
                )
                part.point = np.searchsorted(chosen, part.point)
                self._parts.append(part)
        self.origins = _Origins(*map(np.concatenate, zip(*origins, strict=True)))
        self._points = without_boundary(model.axes, points.coordinates[chosen])
        self._rows = Collocation(self._points, self._parts, model, latent=False)
        owner = chosen[self._rows.owner]
        self._special, self._boundary = special[owner], boundary[owner]

    def surplus(self) -> np.ndarray:
        """A mask of the rows to switch off."""
        rows = self._rows
        theta = rows.initial_parameters()
        generic = rows.linearize(np.random.default_rng(0).uniform(1, 1.5, rows.size), theta)
        dropped = self._singular(generic)
        candidates = np.flatnonzero(self.origins.is_exact & ~dropped)
        owner = rows.owner[candidates]
        candidates = candidates[np.bincount(owner)[owner] > 1]
        if len(candidates):
            at_zero = rows.linearize(np.zeros(rows.size), theta)
            rank = self.origins.precedence[candidates]
            order = candidates[np.lexsort((rank, rows.owner[candidates]))]
            repeats, conflicts = self._eliminate(order, generic, at_zero)
            self._refuse_repeated_equations(repeats)
            self._refuse_conflicts(order, conflicts)
            dropped |= repeats & self._special
        return dropped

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
        slopes, slopes_at_zero = self._dense(generic)[order], self._dense(at_zero)[order]
        affine = np.isclose(slopes, slopes_at_zero, rtol=1e-12, atol=0).all(axis=1)
        offset = np.where(affine, at_zero.residual[order], np.nan)
        # A sine that vanishes only to rounding still agrees with zero.
        largest = np.zeros(len(self._placed))
        np.maximum.at(largest, self.origins.rule, np.nan_to_num(np.abs(at_zero.residual), posinf=0))
        size = largest[self.origins.rule[order]] + 1e-6 * np.abs(slopes).max(axis=1)
        owner = self._rows.owner[order]
        first = np.searchsorted(owner, owner)
        depth = np.arange(len(order)) - first
        table = np.column_stack([slopes, offset])
        repeats, conflicts = np.zeros((2, len(self._rows.owner)), dtype=bool)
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
        for number, j in np.unique([self.origins.rule, self.origins.residual], axis=1).T:
            own = inside & (self.origins.rule == number) & (self.origins.residual == j)
            if own.any() and repeats[own].all():
                raise ProblemError(
                    f"The equations are not independent: {self._rows.describe_row(own.argmax())} "
                    "repeats or contradicts the others, there and elsewhere. Remove or correct it."
                )

    def _refuse_conflicts(self, order: np.ndarray, conflicts: np.ndarray) -> None:
        rows = self._rows
        conflicts = conflicts & ~rows.is_interior
        for number in np.unique(self.origins.rule[conflicts]):
            own = self.origins.rule == number
            rivals = order[np.isin(rows.owner[order], rows.owner[own & conflicts])]
            rivals = rivals[~rows.is_interior[rivals] & ~conflicts[rivals]]
            if len(serious := self._serious(own, conflicts, rivals)):
                row = serious[0]
                rival = rivals[rows.owner[rivals] == rows.owner[row]][0]
                raise ProblemError(
                    f"Conditions contradict each other: {rows.describe_row(row)} cannot hold with "
                    f"{self._placed[self.origins.rule[rival]].rule.label}. Give each its own piece "
                    "of boundary with on=, correct the values, or allow for noise or slack."
                )

    def _serious(self, own: np.ndarray, conflicts: np.ndarray, rivals: np.ndarray) -> np.ndarray:
        """One rule's conflicts, less those at a corner or at the seam of two `on=` functions."""
        owner, lost = self._rows.owner, np.flatnonzero(own & conflicts)
        if len(lost) == own.sum() or self._rows.is_data[lost[0]]:
            return lost
        corner = self._at_seam(lost, rivals)
        for piece in np.unique(self.origins.piece[lost]):
            elsewhere = owner[rivals[self.origins.piece[rivals] != piece]]
            corner |= (self.origins.piece[lost] == piece) & np.isin(owner[lost], elsewhere)
        return lost[~corner]

    def _at_seam(self, lost: np.ndarray, rivals: np.ndarray) -> np.ndarray:
        """Where a small step would part two `on=` functions, as with x <= a and x >= a."""
        sites, owner = self._placed[self.origins.rule[lost[0]]], self._rows.owner
        seam = np.zeros(len(lost), dtype=bool)
        X, normal = self._points.coordinates[owner[lost]], sites.normal[self.origins.site[lost]]
        for number in np.unique(self.origins.rule[rivals]):
            own, other = sites.rule.selector, self._placed[number].rule.selector
            if own is not None and other is not None:
                ours, theirs = (each.nearby(X, normal, self._points) for each in (own, other))
                parted = (ours != theirs).any(axis=0)
                contested = owner[rivals[self.origins.rule[rivals] == number]]
                seam |= parted & np.isin(owner[lost], contested)
        return seam


def _reduce(
    table: np.ndarray, size: np.ndarray, first: np.ndarray, depth: np.ndarray
) -> np.ndarray:
    """Gaussian elimination within each group of rows; True for the rows that vanish.

    An entry counts as zero beside the `size` of the terms that made it, so units cannot matter.
    The last column is the right-hand side. Row i is number `depth[i]` in the group that begins at
    `first[i]`. Both `table` and `size` are overwritten.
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
