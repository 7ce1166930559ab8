"""Differences, unions and intersections of shapes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.checks import frozen
from kfpde.geometry.crossings import cuts, seams
from kfpde.geometry.curves import Curves, joined
from kfpde.geometry.domain import Domain, State, cannot_combine
from kfpde.geometry.faces import SMOOTH, Faces
from kfpde.geometry.search import coincident, distinct_rows, dots, expand, normalized, overlaps
from kfpde.geometry.shape import Shape
from kfpde.geometry.surfaces import triangles

# In tolerances: how far to look to either side of a face, and along it from an edge.
_ACROSS, _ALONG = 2, 200
# A direction that no face of a drawn shape is likely to follow.
_ASKEW = np.array([1, 0.8317, 0.6131])


class _Remains(NamedTuple):
    """Points of the boundary that span its bounding box, and the pieces that survive."""

    extremes: np.ndarray
    pieces: np.ndarray


class Solid(Domain):
    """A domain that "-", "|" and "&" combine with others."""

    def _combine(self, operation: str, other: Domain) -> Domain:
        if not isinstance(other, Solid):
            raise cannot_combine(operation, other)
        return Combination(operation, self, other)

    def _signed_leaves(self) -> tuple[list[Shape], list[int]]:
        """The plain shapes within, and -1 for each whose normals are turned round."""
        assert isinstance(self, Shape)
        return [self], [1]


class Combination(Solid, Shape):
    """Shapes joined from left to right by "-", "|" and "&".

    Its `_terms` are the operands as written, and its `_leaves` the plain shapes within them.
    Where the faces of several coincide, that piece of boundary belongs to the first of them.
    """

    def __init__(self, operation: str, first: Solid, second: Solid) -> None:
        _check_axes(first, second)
        # A chain is kept flat, so that a thousand holes do not nest a thousand deep.
        earlier = first._terms if isinstance(first, Combination) else [("|", first)]
        self._terms: list[tuple[str, Domain]] = [*earlier, (operation, second)]
        self.axes = first.axes
        leaves, signs = first._signed_leaves()
        more, more_signs = second._signed_leaves()
        self._leaves: list[Shape] = leaves + more
        self._signs: list[int] = signs + [-s if operation == "-" else s for s in more_signs]
        self._measure_leaves()
        self._witnesses: np.ndarray = self._find_witnesses(first, second)
        if not len(self._witnesses) and not len(self._remains.extremes):
            raise ProblemError(
                f"The domain {self!r:.300} is empty. Check the shapes' positions and sizes, and "
                "their order: a - b removes b from a."
            )

    def __repr__(self) -> str:
        text = repr(self._terms[0][1])
        for operation, term in self._terms[1:]:
            text = f"({text} {operation} {term!r})"
        return text

    def to_state(self) -> State:
        terms = []
        arrays: dict[str, np.ndarray] = {}
        for number, (operation, term) in enumerate(self._terms):
            header, own = term.to_state()
            terms.append([operation, header])
            arrays |= {f"{number}.{name}": array for name, array in own.items()}
        return {"kind": "combination", "terms": terms}, arrays

    def _signed_leaves(self) -> tuple[list[Shape], list[int]]:
        return self._leaves, self._signs

    def _measure_leaves(self) -> None:
        self._boxes = np.array([leaf.bounds for leaf in self._leaves])
        self._precision = max(leaf._precision for leaf in self._leaves)
        self._tolerance = max(
            self._precision * float(np.ptp(self._boxes, axis=1).min()),
            1e-12 * float(np.ptp(self._boxes, axis=1).max()),
        ) + 16 * float(np.spacing(np.abs(self._boxes).max()))

    def _find_witnesses(self, first: Solid, second: Solid) -> np.ndarray:
        """A few inner points, which show that it is not empty before the boundary is traced."""
        X, Y = (
            each._witnesses
            if isinstance(each, Combination)
            else each._draw_in_bounds(64, np.random.default_rng(0))
            for each in (first, second)
        )
        operation, added = self._terms[-1][0], second._signed_leaves()[0]
        if operation != "|" and isinstance(first, Combination) and len(added) == 1:
            return X[added[0]._side(X, self._tolerance) == (-1 if operation == "-" else 1)]
        X = np.concatenate([X, Y])
        return X[self._side(X, self._tolerance) > 0][:256]

    def _fold(self, sides: Iterator[np.ndarray]) -> np.ndarray:
        """The side of the whole, from those of the leaves in order."""
        side: Any = np.int8(-1)
        for operation, term in self._terms:
            own = term._fold(sides) if isinstance(term, Combination) else next(sides)
            own = -own if operation == "-" else own
            side = np.maximum(side, own) if operation == "|" else np.minimum(side, own)
        return side

    def _leaf_sides(self, X: np.ndarray, tolerance: float) -> Iterator[np.ndarray]:
        columns = np.ascontiguousarray(X.T)
        for leaf, (low, high) in zip(self._leaves, self._boxes, strict=True):
            near = np.ones(len(X), dtype=bool)
            for column, start, stop in zip(columns, low - tolerance, high + tolerance, strict=True):
                near &= (column >= start) & (column <= stop)
            side, rows = np.full(len(X), -1, dtype=np.int8), np.flatnonzero(near)
            if len(rows):
                side[rows] = leaf._side(X.take(rows, axis=0), tolerance)
            yield side

    def _side(self, X: np.ndarray, tolerance: float) -> np.ndarray:
        return self._fold(self._leaf_sides(X, tolerance))

    def _contains(self, X: np.ndarray) -> np.ndarray:
        tolerance = self._tolerance
        side = self._side(X, tolerance)
        inside, rows = side >= 0, np.flatnonzero(side == 0)
        # On two leaves at once, as at the mouth of a flush notch, there may be nothing left.
        touched = np.sum([each == 0 for each in self._leaf_sides(X[rows], tolerance)], axis=0)
        rows = rows[touched > 1]
        if len(rows):
            around = np.array(list(itertools.product((-1, 1), repeat=len(self.axes))))
            probes = X[rows, None] + 8 * tolerance * around * _ASKEW[: len(self.axes)]
            hits = self._side(probes.reshape(-1, len(self.axes)), tolerance) > 0
            inside[rows] = hits.reshape(len(rows), -1).any(axis=1)
            if len(self.axes) > 1:
                inside[rows[self._edges.locate(X[rows], 4 * tolerance)[0]]] = True
        return inside

    @cached_property
    def _offsets(self) -> np.ndarray:
        """The number of each leaf's first piece."""
        return np.cumsum([0, *(len(leaf._family) for leaf in self._leaves)])

    @cached_property
    def _owner(self) -> np.ndarray:
        """The leaf that each face comes from."""
        return expand(np.array([len(leaf._faces.piece) for leaf in self._leaves]))[0]

    @cached_property
    def _faces(self) -> Faces:  # type: ignore[override]
        sets = [leaf._faces for leaf in self._leaves]
        faces = Faces(*map(np.concatenate, zip(*sets, strict=True)))
        sign = np.array(self._signs)[self._owner]
        return faces._replace(
            normal=faces.normal * sign[:, None] + 0.0,
            radius=faces.radius * sign,
            piece=faces.piece + self._offsets[self._owner],
        )

    @property
    def _family(self) -> np.ndarray:
        pairs = zip(self._leaves, self._offsets, strict=False)
        return np.concatenate([leaf._family + offset for leaf, offset in pairs])

    @cached_property
    def _pieces(self) -> dict[str, tuple[int, ...]]:  # type: ignore[override]
        alive = set(self._remains.pieces.tolist())
        pieces: dict[str, list[int]] = {}
        for leaf, offset in zip(self._leaves, self._offsets.tolist(), strict=False):
            for name, numbers in leaf._pieces.items():
                pieces.setdefault(name, []).extend(alive & {k + offset for k in numbers})
        return {name: tuple(sorted(numbers)) for name, numbers in pieces.items() if numbers}

    @cached_property
    def bounds(self) -> np.ndarray:  # type: ignore[override]
        return frozen([self._remains.extremes.min(axis=0), self._remains.extremes.max(axis=0)])

    @cached_property
    def _remains(self) -> _Remains:
        faces = self._faces
        if len(self.axes) == 1:
            X = faces.corners[:, 0]
            survives = self._survives(np.arange(len(X)), X)
            return _Remains(X[survives], faces.piece[survives])
        spans, alive = list(self._edges.boxes(0)), [self._edges.faces[self._edges.faces >= 0]]
        if len(self.axes) == 3:
            tiles, face = triangles(faces)
            alive.append(face[self._survives(face, faces.project(face, tiles.mean(axis=1)))])
            # Where spheres touch, it takes a longer step to get between them.
            step = np.maximum(_ALONG * self._tolerance, 1e-3 * np.abs(faces.radius[face, None]))
            for corner in tiles.swapaxes(0, 1):
                inset = step * normalized(tiles.mean(axis=1) - corner)
                bounding, _ = self._probe(face, faces.project(face, corner + inset))
                spans.append(corner[bounding])
        return _Remains(np.concatenate(spans), faces.piece[np.concatenate(alive)])

    def _survives(self, face: np.ndarray, X: np.ndarray) -> np.ndarray:
        # A lattice point may lie just where a lost face touches the domain, so look beside it.
        aside = _ALONG * self._tolerance * _ASKEW[: len(self.axes)]
        one, other = (self._owns(face, self._faces.project(face, X + s)) for s in (aside, -aside))
        return one & other

    def _owns(self, face: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Whether the faces are boundary at X, and no earlier leaf's face is so too."""
        bounding, claimed = self._probe(face, X)
        return bounding & ~claimed

    def _roles(self, face: np.ndarray, X: np.ndarray) -> np.ndarray:
        """-1 where the faces are not boundary, and else a number for what lies on their sides.

        `_edges` lists a face in a role as face + role * (the number of faces).
        """
        return self._owns(face, X) - 1

    def _probe(self, face: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether the faces have the domain on their inner side only; if an earlier one has too."""
        step = _ACROSS * self._tolerance * self._faces.normals_at(face, X)
        owner, claimed = self._owner[face], np.zeros(len(X), dtype=bool)

        def sides() -> Iterator[np.ndarray]:
            for leaf, side in enumerate(self._leaf_sides(np.concatenate([X - step, X + step]), 0)):
                pair, own = side.reshape(2, -1), self._signs[leaf] * np.array([[1], [-1]])
                claimed[(owner > leaf) & (pair == own).all(axis=0)] = True
                pair[:, owner == leaf] = own
                yield pair

        inner, outer = self._fold(sides())
        return (inner > 0) & (outer < 0), claimed

    def _curves(self) -> Curves:
        return self._edges

    @cached_property
    def _edges(self) -> Curves:
        """The curves of the leaves and their seams, cut where they cross; what survives of them."""
        faces, tolerance = self._faces, self._tolerance
        firsts = np.searchsorted(self._owner, np.arange(len(self._leaves)))
        sets = [leaf._curves() for leaf in self._leaves]
        sets = [each._replace(faces=each.faces + firsts[k]) for k, each in enumerate(sets)]
        if len(self.axes) == 3:
            low, high = faces.boxes(tolerance)
            for start, stop in itertools.pairwise([*firsts[1:], len(low)]):
                one, other = overlaps(low[start:stop], high[start:stop], low[:start], high[:start])
                sets.append(seams(faces, one + start, other, tolerance))
        curves = joined(sets)
        curves = curves.split(*cuts(curves, faces, self._owner, tolerance), 4 * tolerance)
        ends = curves.ends.reshape(-1, len(self.axes))
        curves = curves.split(*curves.locate(ends, 2 * tolerance)[1:], 4 * tolerance)
        curves = self._surviving(curves)
        return curves._replace(ends=_snapped(curves.ends, faces.corners))

    def _surviving(self, curves: Curves) -> Curves:
        """Each distinct curve once, with the faces that are boundary beside it."""
        faces, tolerance = self._faces, self._tolerance
        middle = curves.at(curves.rows, 0.5)
        if len(self.axes) == 2:
            role = self._roles(curves.faces[:, 0], middle)
            listed = curves.faces + len(faces.piece) * role[:, None]
            return curves._replace(faces=listed).take(role >= 0)
        first, label = coincident(middle, 2 * tolerance)
        pairs = np.column_stack([np.repeat(label, 2), curves.faces.ravel()])
        curve, face = pairs[distinct_rows(pairs)[0]].T
        X = middle[first[curve]]
        normal = faces.normals_at(face, X)
        tangent = curves.velocity(first[curve], 0.5)
        aside = _ALONG * tolerance * normalized(np.cross(normal, tangent))
        curve, face, normal = (np.repeat(each, 2, axis=0) for each in (curve, face, normal))
        probes = faces.project(face, np.stack([X + aside, X - aside], axis=1).reshape(-1, 3))
        role = np.where(faces.covers(face, probes, tolerance), self._roles(face, probes), -1)
        order = np.flatnonzero(role >= 0)[np.argsort(curve[role >= 0], kind="stable")]
        # Of the faces that carry each other on smoothly, one is enough.
        piece = faces.piece[face] + self._offsets[-1] * role
        order = np.delete(order, _repeats(curve[order], piece[order], normal[order]))
        curve, face = curve[order], (face + len(faces.piece) * role)[order]
        counts = np.bincount(curve, minlength=len(first))
        table = np.full((len(first), counts.max(initial=2)), -1)
        table[expand(counts)] = face
        return curves.take(first)._replace(faces=table).take(counts > 1)


def _repeats(curve: np.ndarray, piece: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Rows, sorted by curve, that follow one of the same curve and piece and a like normal."""
    rank = expand(np.bincount(curve))[1]
    row, back = expand(rank)
    earlier = row - back - 1
    return row[(piece[row] == piece[earlier]) & (dots(normal[row], normal[earlier]) > SMOOTH)]


def _snapped(X: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """X, with coordinates that differ only by rounding from the user's own set to those."""
    X = X.copy()
    for axis in range(X.shape[-1]):
        values = np.unique(corners[..., axis])
        closest = values[np.searchsorted((values[1:] + values[:-1]) / 2, X[..., axis])]
        rounding = 8 * np.spacing(np.abs(values).max())
        X[..., axis] = np.where(np.abs(closest - X[..., axis]) <= rounding, closest, X[..., axis])
    return X


def _check_axes(first: Domain, second: Domain) -> None:
    if first.axes != second.axes:
        raise ProblemError(
            f"Shapes with the axes {first.axes} and {second.axes} cannot be combined. Give both "
            "the same axes in the same order; balls and polygons take axes=."
        )
    if len(first.axes) > 3:
        raise ProblemError(
            f"Set operations take one to three axes, not {len(first.axes)}. Combine the shapes in "
            "space, then add time with kf.SpaceTime."
        )
