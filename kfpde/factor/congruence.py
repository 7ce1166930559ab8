"""Which groups of points are translates of each other, and so share one local matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.factor.conditional import Source
from kfpde.kernels.compiled import compiled, compiled_part, in_threads

_GROUPS_PER_CALL = 8192


class Groups(NamedTuple):
    """Group g is parents[parent_bounds[g]:parent_bounds[g + 1]], then bounds[g]:bounds[g + 1]."""

    parents: np.ndarray
    parent_bounds: np.ndarray
    bounds: np.ndarray


def originals(source: Source, groups: Groups) -> np.ndarray:
    """For each group, the first with the same functionals at the same offsets, bit for bit."""
    count = len(groups.bounds) - 1
    prints = np.empty(count)
    in_threads(lambda *span: _fingerprint(source, groups, span, prints), count, _GROUPS_PER_CALL)
    _, first, kind = np.unique(prints, return_index=True, return_inverse=True)
    found = first[kind]
    in_threads(lambda *span: _confirm(source, groups, span, found), count, _GROUPS_PER_CALL)
    return found


@compiled_part
def _size(groups: Groups, group: int) -> tuple[int, int]:
    """The number of the group's parents, and of all its points."""
    parents = groups.parent_bounds[group + 1] - groups.parent_bounds[group]
    return parents, parents + groups.bounds[group + 1] - groups.bounds[group]


@compiled_part
def _point(groups: Groups, group: int, parents: int, k: int) -> int:
    if k < parents:
        return int(groups.parents[groups.parent_bounds[group] + k])
    return groups.bounds[group] + k - parents


@compiled
def _fingerprint(source: Source, groups: Groups, span: tuple[int, int], out: np.ndarray) -> None:
    """A number that congruent groups share, and others hardly ever. The factors are arbitrary."""
    points, first, weights, noise = source
    for group in range(span[0], span[1]):
        (parents, size), total = _size(groups, group), 0.0
        origin = _point(groups, group, parents, 0)
        for k in range(size):
            point, part = _point(groups, group, parents, k), 1.0
            for axis in range(points.shape[1]):
                part = 1.3247 * part + (points[point, axis] - points[origin, axis])
            for row in range(first[point], first[point + 1]):
                for operator in range(weights.shape[1]):
                    part = 0.7549 * part + weights[row, operator]
            total = 0.99173 * total + part * part
        out[group] = total + parents


@compiled
def _confirm(source: Source, groups: Groups, span: tuple[int, int], found: np.ndarray) -> None:
    """Make each group its own original, unless it is the same as the one found for it."""
    points, first, weights, noise = source
    for group in range(span[0], span[1]):
        other, (parents, size) = found[group], _size(groups, group)
        same = other != group and (parents, size) == _size(groups, other)
        for k in range(size if same else 0):
            a, origin = _point(groups, group, parents, k), _point(groups, group, parents, 0)
            b, other_origin = _point(groups, other, parents, k), _point(groups, other, parents, 0)
            for axis in range(points.shape[1]):
                offset = points[a, axis] - points[origin, axis]
                same &= offset == points[b, axis] - points[other_origin, axis]
            same &= first[a + 1] - first[a] == first[b + 1] - first[b]
            for i in range(first[a + 1] - first[a] if same else 0):
                same &= noise[first[a] + i] == noise[first[b] + i]
                for operator in range(weights.shape[1]):
                    same &= weights[first[a] + i, operator] == weights[first[b] + i, operator]
        if not same:
            found[group] = group
