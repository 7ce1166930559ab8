"""From a mesh's cells, of any shape and order, to the flat facets that bound them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.search import distinct_rows


class Kind(NamedTuple):
    """A shape of cell, numbered as meshio does.

    Each word of `sides` and `edges` lists corners by digit; edges are in their middle nodes' order.
    """

    dimension: int
    corners: int
    sides: str
    edges: str


_KINDS = {
    "vertex": Kind(0, 1, "", ""),
    "line": Kind(1, 2, "0 1", "01"),
    "triangle": Kind(2, 3, "01 12 20", "01 12 20"),
    "quad": Kind(2, 4, "01 12 23 30", "01 12 23 30"),
    "tetra": Kind(3, 4, "012 013 023 123", "01 12 20 03 13 23"),
    "pyramid": Kind(3, 5, "0123 014 124 234 304", "01 12 23 30 04 14 24 34"),
    "wedge": Kind(3, 6, "012 345 0143 1254 2035", "01 12 20 34 45 53 03 14 25"),
    "hexahedron": Kind(
        3, 8, "0123 4567 0154 1265 2376 3047", "01 12 23 30 45 56 67 74 04 15 26 37"
    ),
}
_OTHER_NAMES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
# By their numbers of corners and of nodes.
_QUADRATIC_SOLIDS = {(4, 10), (5, 13), (5, 14), (6, 15), (6, 18), (8, 20), (8, 27)}


class Block(NamedTuple):
    """Cells of one kind, with a row of node numbers for each."""

    kind: Kind
    nodes: np.ndarray

    def outlines(self, pattern: Sequence[int] | None = None) -> np.ndarray:
        """Corners of each cell, or of one of its sides, in four columns padded with -1."""
        corners = self.nodes[:, : self.kind.corners] if pattern is None else self.nodes[:, pattern]
        return np.pad(corners, ((0, 0), (0, 4 - corners.shape[1])), constant_values=-1)


def kind_of(cell_type: str) -> Kind:
    name = re.sub(r"^vtk_(lagrange|bezier)_|\d+$", "", cell_type.lower())
    kind = _KINDS.get(_OTHER_NAMES.get(name, name))
    if kind is None:
        raise ProblemError(
            f"It has cells of the type {cell_type!r}, which cannot be used. Export it with "
            "triangles, quadrilaterals, tetrahedra, hexahedra, wedges or pyramids."
        )
    return kind


def _patterns(text: str) -> list[list[int]]:
    return [list(map(int, word)) for word in text.split()]


def distinct_cells(outlines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `distinct_rows`, whatever the order within a row."""
    return distinct_rows(np.sort(outlines, axis=1))


def outer_sides(blocks: list[Block]) -> np.ndarray:
    """The sides that belong to just one cell."""
    sides = []
    for kind in dict.fromkeys(block.kind for block in blocks):
        corners = np.concatenate([b.nodes[:, : kind.corners] for b in blocks if b.kind == kind])
        # Gmsh 2 repeats a cell for each physical group that it is in.
        cells = Block(kind, corners[distinct_cells(corners)[0]])
        sides += [cells.outlines(pattern) for pattern in _patterns(kind.sides)]
    outlines = np.concatenate(sides)
    # A collapsed hexahedron or quadrilateral names some corners twice.
    repeated = (outlines[:, :, None] == outlines[:, None]) & np.tri(4, k=-1, dtype=bool)
    outlines[repeated.any(axis=2)] = -1
    outlines = np.take_along_axis(outlines, np.argsort(outlines < 0, axis=1, kind="stable"), axis=1)
    outlines = outlines[outlines[:, blocks[0].kind.dimension - 1] >= 0]
    first, label = distinct_cells(outlines)
    return outlines[first[np.bincount(label) == 1]]


def _nodes_within_edge(kind: Kind, count: int) -> int:
    """How many of a cell's `count` nodes lie between the ends of each edge, as far as used."""
    if kind.dimension not in (1, 2):
        return int((kind.corners, count) in _QUADRATIC_SOLIDS)
    # A complete cell has a triangular or square number of nodes; any other has edge nodes alone.
    along = {2: count, 3: (np.sqrt(8 * count + 1) - 1) / 2, 4: np.sqrt(count)}[kind.corners]
    return int(along) - 2 if along == int(along) else count // kind.corners - 1


def _edge_nodes(blocks: list[Block], start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The nodes within the edges, in order from start to stop; -1 where an edge has fewer."""
    rows = []
    for kind, nodes in blocks:
        count = nodes.shape[1]
        within = _nodes_within_edge(kind, count)
        for number, (one, other) in enumerate(_patterns(kind.edges) if within else []):
            columns = [one, other, *range(kind.corners + number * within, count)][: within + 2]
            rows += [nodes[:, columns], nodes[:, [other, one, *columns[:1:-1]]]]
    width = max((row.shape[1] for row in rows), default=2)
    known = np.concatenate(
        [np.zeros((0, width), np.int64), *(r for r in rows if r.shape[1] == width)]
    )
    known = known[np.isin(known[:, 0], start) & np.isin(known[:, 1], stop)]
    first, label = distinct_rows(np.concatenate([known[:, :2], np.column_stack([start, stop])]))
    padded = np.concatenate([known[:, 2:], np.full((len(start), width - 2), -1)])
    return padded[first[label[len(known) :]]]


def facets_of(
    points: np.ndarray, outlines: np.ndarray, blocks: list[Block]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Vertices, simplices through the nodes on curved edges too, and the outline of each."""
    owner = np.arange(len(outlines))
    if points.shape[1] == 1:
        return points, outlines[:, :1], owner
    if points.shape[1] == 2:
        start, stop = outlines[:, :2].T
        path = np.column_stack([start, _edge_nodes(blocks, start, stop), stop])
        path = np.where(path < 0, start[:, None], path)
        facets = np.stack([path[:, :-1], path[:, 1:]], axis=2)
        return points, facets.reshape(-1, 2), np.repeat(owner, facets.shape[1])
    is_triangle = outlines[:, 3] < 0
    ring = np.where(outlines < 0, outlines[:, :1], outlines)
    middle = _edge_nodes(blocks, ring.ravel(), np.roll(ring, -1, axis=1).ravel())
    if middle.shape[1] != 1 or (middle.reshape(-1, 4)[:, :3] < 0).any():
        nodes, triangle, quad = ring, "012", "012 023"
    else:
        middle = middle.reshape(-1, 4)
        # Where the eight-node quadrilateral puts its centre.
        centers = points[middle].sum(axis=1) / 2 - points[ring].sum(axis=1) / 4
        nodes = np.column_stack([ring, middle, len(points) + owner])
        points = np.concatenate([points, centers])
        # Corners are 0 to 3, the middles of the edges 4 to 7, and the centre is 8.
        triangle, quad = "046 154 265 456", "047 154 265 376 458 568 678 748"
    pieces, owners = [], []
    for rows, text in ((owner[is_triangle], triangle), (owner[~is_triangle], quad)):
        pieces.append(nodes[rows][:, _patterns(text)].reshape(-1, 3))
        owners.append(np.repeat(rows, len(text.split())))
    return points, np.concatenate(pieces), np.concatenate(owners)
