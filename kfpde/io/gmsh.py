"""Gmsh's format 4.1, as text or binary.

meshio refuses partitions, parametric nodes and cells outside every physical group, and keeps just
one group of each entity.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.io.cells import kind_of

# By the dimension and the number of an entity, its physical groups.
Groups = dict[tuple[int, int], list[int]]

# The edges of quadratic solids by their numbers of corners, in the order of Gmsh's middle nodes.
_EDGES = {
    4: "01 12 02 03 23 13",
    5: "01 03 04 12 14 23 24 34",
    6: "01 02 03 12 14 25 34 35 45",
    8: "01 03 04 12 15 23 26 37 45 47 56 67",
}


def physical_names(content: bytes) -> dict[tuple[int, int], str]:
    """By dimension and number, in any version of the format."""
    section = re.search(rb"(?s)\$PhysicalNames(.*?)\$EndPhysicalNames", content)
    lines = re.findall(
        r'(\d)[ \t]+(\d+)[ \t]+"?(.*?)"?\s*\n', section[1].decode() if section else ""
    )
    return {(int(dimension), int(tag)): name for dimension, tag, name in lines}


def in_meshio_order(cell_type: str, nodes: np.ndarray) -> np.ndarray:
    """Corners and the middles of edges in their places. No other node of a solid is used."""
    kind = kind_of(cell_type)
    if kind.dimension < 3 or nodes.shape[1] == kind.corners:
        return nodes
    edges = _EDGES[kind.corners].split()
    middles = [kind.corners + edges.index("".join(sorted(edge))) for edge in kind.edges.split()]
    rest = range(kind.corners + len(edges), nodes.shape[1])
    return nodes[:, [*range(kind.corners), *middles, *rest]]


def read_gmsh(meshio: Any, content: bytes) -> Any:
    """A meshio.Mesh, whose cell sets are the physical groups."""
    pieces = _partitioned_entities(content)
    groups, meshed = _entities(content) | pieces, set()
    tags, points = _nodes(_Section(content, "Nodes"))
    order, names = np.argsort(tags), physical_names(content)
    section = _Section(content, "Elements")
    cells: list[tuple[str, np.ndarray]] = []
    blocks_of: dict[tuple[int, int], list[int]] = {}
    for block in range(section.sizes(4)[0]):
        dimension, entity, code = section.integers(3)
        cell_type = meshio.gmsh.gmsh_to_meshio_type.get(code)
        if cell_type is None:
            raise ProblemError(
                f"It has cells of Gmsh's type {code}, which cannot be used. Mesh it with "
                "Mesh.ElementOrder at 1 or 2."
            )
        width = 1 + int(re.sub(r"\D", "", cell_type) or kind_of(cell_type).corners)
        wanted = section.sizes(section.count() * width).reshape(-1, width)[:, 1:]
        nodes = order[np.searchsorted(tags, wanted, sorter=order).clip(max=len(tags) - 1)]
        cells.append(
            (cell_type, in_meshio_order(cell_type, np.where(tags[nodes] == wanted, nodes, -1)))
        )
        meshed.add((dimension, entity))
        for group in groups.get((dimension, entity), []):
            blocks_of.setdefault((dimension, abs(group)), []).append(block)
    _require_all_partitions(pieces, meshed)
    sets: dict[str, list[Any]] = {}
    for key, blocks in sorted(blocks_of.items()):
        members = sets.setdefault(names.get(key) or str(key[1]), [None] * len(cells))
        for block in blocks:
            members[block] = np.arange(len(cells[block][1]))
    return meshio.Mesh(points, cells, cell_sets=sets)


class _Section:
    """Hands out the numbers of a section in turn."""

    def __init__(self, content: bytes, name: str) -> None:
        header = re.search(rb"(?s)\$MeshFormat\s+4\.1\s+([01])\s+([48])\s(.)", content)
        start = re.search(rb"\$%s[ \t\r]*\n" % name.encode(), content)
        end = content.find(b"$End" + name.encode(), start.end()) if start else -1
        if not header or not start or end < 0:
            raise ValueError(f"it has no whole section ${name}")
        self._name, self._at, self._size = name, 0, int(header[2])
        self._bytes = content[start.end() : end]
        # A binary file shows its byte order by the integer 1.
        self._order = "<" if header[3] == b"\1" else ">"
        self._text = np.fromstring(self._bytes, sep=" ") if header[1] == b"0" else None

    def _take(self, count: int, code: str) -> np.ndarray:
        dtype = np.dtype(self._order + code)
        source = self._bytes if self._text is None else self._text
        start = self._at
        self._at += int(count) * (dtype.itemsize if self._text is None else 1)
        if not start <= self._at <= len(source):
            raise ValueError(f"its section ${self._name} has too few numbers")
        taken = source[start : self._at]
        return np.frombuffer(taken, dtype) if isinstance(taken, bytes) else taken

    def integers(self, count: int) -> list[int]:
        return self._take(count, "i4").astype(np.int64).tolist()

    def sizes(self, count: int) -> np.ndarray:
        return self._take(count, f"u{self._size}").astype(np.int64)

    def count(self) -> int:
        return int(self.sizes(1)[0])

    def reals(self, count: int) -> np.ndarray:
        return self._take(count, "f8")

    def counted(self) -> list[int]:
        return self.integers(self.count())


def _entities(content: bytes) -> Groups:
    groups: Groups = {}
    if b"$Entities" in content:
        section = _Section(content, "Entities")
        for dimension, count in enumerate(section.sizes(4)):
            for _ in range(count):
                (tag,) = section.integers(1)
                groups[dimension, tag] = _groups_of_entity(section, dimension)
    return groups


def _partitioned_entities(content: bytes) -> Groups:
    groups: Groups = {}
    if b"$PartitionedEntities" not in content:
        return groups
    section = _Section(content, "PartitionedEntities")
    section.count()  # Partitions.
    section.integers(2 * section.count())  # Ghost entities.
    for dimension, count in enumerate(section.sizes(4)):
        for _ in range(count):
            tag, parent_dimension, _ = section.integers(3)
            section.counted()  # Its partitions.
            own = _groups_of_entity(section, dimension)
            # Any other is a cut between partitions, and its groups are those of what it cuts.
            if parent_dimension == dimension:
                groups[dimension, tag] = own
    return groups


def _require_all_partitions(pieces: Groups, meshed: set[tuple[int, int]]) -> None:
    """A file for one partition lists the pieces of all, but has only its own cells."""
    top = max(meshed, default=(0, 0))[0]
    solids = {key for key in pieces if key[0] == top}
    if ({key for key in solids if pieces[key]} or solids) - meshed:
        raise ProblemError(
            "It holds only some of the mesh's partitions. In Gmsh, save them together, with "
            "Mesh.PartitionSplitMeshFiles at 0."
        )


def _groups_of_entity(section: _Section, dimension: int) -> list[int]:
    """They stand between its bounding box and the entities that bound it."""
    section.reals(6 if dimension else 3)
    groups = section.counted()
    if dimension:
        section.counted()
    return groups


def _nodes(section: _Section) -> tuple[np.ndarray, np.ndarray]:
    """Their numbers and their coordinates."""
    tags, points = [], []
    for _ in range(section.sizes(4)[0]):
        dimension, _, is_parametric = section.integers(3)
        tags.append(section.sizes(section.count()))
        width = 3 + dimension * is_parametric
        points.append(section.reals(len(tags[-1]) * width).reshape(-1, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)
