"""Checks that each `kf.delta` stands where, and as, a point mass has a meaning."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.problem.jets import Axes
from kfpde.problem.rules import Rule
from kfpde.problem.sites import contacts_of, on_sides
from kfpde.problem.sources import Bump, Source

# Normals that agree less than this lie on two sides of a corner.
_SAME_FACE = 0.8


def check_sources(rules: Sequence[Rule], axes: Axes) -> None:
    for rule in rules:
        for source, bump in rule.residual.sources.items():
            _check_kind(rule, source, bump)
            if rule.is_interior and not any(_reaches(each, source, bump) for each in rules):
                raise ProblemError(
                    f"The source {source} lies outside the region of {rule.label}. Move it, or "
                    "put it in the equation of its own region."
                )
        if rule.residual.sources and rule.is_data:
            raise ProblemError(f"{rule.label} holds kf.delta. Observe the field at that point.")
        _check_strengths(rule, rules, axes)


def _check_kind(rule: Rule, source: Source, bump: Bump) -> None:
    fills_space = rule.is_interior or "initial" in rule.parts
    if fills_space and bump.is_on_surface:
        raise ProblemError(
            f"The source {source} lies on a boundary or an interface, where the equation does "
            "not say how much of it enters. Put it in the condition there, as in "
            "kf.Flux(lambda: load * kf.delta(place), on=...), or move it inside."
        )
    if not fills_space and not bump.is_on_surface:
        raise ProblemError(
            f"The source {source} is not on the boundary, where {rule.label} holds. Move it "
            "there, or put it in the interior equation."
        )


def _reaches(rule: Rule, source: Source, bump: Bump) -> bool:
    if not rule.is_interior or source not in rule.residual.sources:
        return False
    support = rule.support
    return support is None or support.regions.region(support.region).contains([bump.center])[0]


def _check_strengths(rule: Rule, rules: Sequence[Rule], axes: Axes) -> None:
    """A strength may read a field only as far as that stays continuous at the source."""
    reads = [read for each in rules if each.is_interior for read in each.reads]
    for read in rule.residual.strength_reads:
        own = [r.order - axes.time_order(r.derivative) for r in reads if r.field == read.field]
        if read.order - axes.time_order(read.derivative) + axes.space >= max(own, default=0) > 0:
            what = f"a derivative of {read.field}" if read.order else read.field
            raise ProblemError(
                f"In {rule.label}, kf.delta multiplies {what}, which has no value at a point "
                "source. A residual must be linear in kf.delta, with a strength such as a number "
                "or a kf.Parameter. For a well of some size, cut out a kf.Ball and use kf.Robin."
            )


def check_surface_sources(rules: Sequence[Rule], points: Points) -> None:
    """All of a bump must lie on one smooth face, and within its condition."""
    index, _, normal = points.contacts
    for source, bump in {s: b for rule in rules for s, b in rule.residual.sources.items()}.items():
        if not bump.is_on_surface:
            continue
        near = (bump.distances(points.coordinates[index]) < bump.radius) & on_sides(points)
        holders = [rule for rule in rules if source in rule.residual.sources]
        held = np.any([contacts_of(rule, points) for rule in holders], axis=0) & near
        is_whole = held.any() and np.isin(index[near], index[held]).all()
        if not is_whole or (np.abs(normal[near] @ normal[held][0]) < _SAME_FACE).any():
            raise ProblemError(
                f"The source {source} is not within one smooth face of {holders[0].label}, with "
                f"{bump.radius:.2g} to spare. Move it there, or give kf.delta a smaller radius=."
            )
