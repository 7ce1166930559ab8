"""The names of groups of cells that meshio drops or garbles, put back as the mesh's cell sets."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from kfpde.io.gmsh import physical_names

_MARKER = re.compile(rb"(?m)^[ \t]*MARKER_TAG[ \t]*=(.*)")


def restore_tags(mesh: Any, file_format: str, content: bytes) -> None:
    if file_format in _RESTORERS:
        _RESTORERS[file_format](mesh, content)


def with_numbered_markers(content: bytes) -> bytes:
    """An SU2 file whose markers are 1, 2, ..., since meshio may give two of them one number."""
    numbers = itertools.count(1)
    return _MARKER.sub(lambda _: b"MARKER_TAG= %d" % next(numbers), content)


def _add_sets(mesh: Any, tags: Sequence[Any], names: Callable[[int, int], Iterable[str]]) -> None:
    """`tags` has a number for each cell of each block, which `names(dimension, number)` names."""
    for k, (cells, own) in enumerate(zip(mesh.cells, tags, strict=True)):
        for tag in np.unique(own).tolist():
            for name in names(cells.dim, tag):
                members = mesh.cell_sets.setdefault(name, [np.zeros(0, int)] * len(mesh.cells))
                members[k] = np.union1d(members[k], np.flatnonzero(np.equal(own, tag)))


def _add_numbered(mesh: Any, array: str, names: dict[tuple[int, int], str]) -> None:
    """Groups under their names or else their numbers. The number 0 is no group."""
    if array in mesh.cell_data:
        tags = [np.abs(own) for own in mesh.cell_data.pop(array)]
        mesh.field_data = {}
        _add_sets(mesh, tags, lambda *key: [names.get(key) or str(key[1])] if key[1] else [])


def _gmsh(mesh: Any, content: bytes) -> None:
    _add_numbered(mesh, "gmsh:physical", physical_names(content))


def _netgen(mesh: Any, content: bytes) -> None:
    """Names may hold spaces, and several numbers may share one."""
    text, names = content[: content.index(b"endmesh")].decode(), {}
    for codimension, heading in enumerate(("materials", "bcnames")):
        if section := re.search(rf"(?m)^{heading}\s+\d+\s*\n((?:[ \t]*\d.*\n)*)", text):
            for tag, name in re.findall(r"(\d+)(.*)", section[1]):
                names[mesh.points.shape[1] - codimension, int(tag)] = name.strip()
    _add_numbered(mesh, "netgen:index", names)


def _su2(mesh: Any, content: bytes) -> None:
    names = [name.partition(b"%")[0].strip().decode() for name in _MARKER.findall(content)]
    tags = mesh.cell_data.pop("su2:tag")
    _add_sets(mesh, tags, lambda _, tag: [names[tag - 1]] if tag else [])
    if not any(map(str.isdecimal, names)):  # A marker also answers to its position.
        _add_sets(mesh, tags, lambda _, tag: [str(tag)] if tag else [])


def _stl(mesh: Any, content: bytes) -> None:
    """A text file with several solids names the patches of its surface."""
    solids = re.split(rb"(?im)^[ \t]*solid\b(.*)", content)
    if len(solids) > 3 and b"\0" not in content:
        names = [name.decode(errors="replace").strip() for name in solids[1::2]]
        counts = [body.lower().count(b"endfacet") for body in solids[2::2]]
        tags = np.repeat(np.arange(len(names)), counts)
        _add_sets(mesh, [tags], lambda _, tag: [names[tag] or str(tag + 1)])


def _obj(mesh: Any, content: bytes) -> None:
    lines = re.findall(rb"(?m)^[ \t]*g\b(.*)", content)
    names = [line.decode(errors="replace").split() for line in lines]
    _add_sets(mesh, mesh.cell_data["obj:group_ids"], lambda _, tag: names[tag] if tag >= 0 else [])


def _med(mesh: Any, content: bytes) -> None:
    """A cell's number is that of its family, which lists the groups that it is in."""
    if "cell_tags" in mesh.cell_data:
        _add_sets(mesh, mesh.cell_data["cell_tags"], lambda _, tag: mesh.cell_tags.get(tag, []))


def _flac3d(mesh: Any, content: bytes) -> None:
    """meshio counts these cells through all blocks, and calls a group kind:name:slot."""
    starts = np.cumsum([0, *map(len, mesh.cells)])
    sets: dict[str, list[np.ndarray]] = {}
    for key, members in mesh.cell_sets.items():
        own = [cells - start for cells, start in zip(members, starts, strict=False)]
        for name in (key.partition(":")[2].rpartition(":")[0], key):
            sets[name] = list(map(np.union1d, own, sets.get(name, own)))
    mesh.cell_sets = sets


_RESTORERS = {
    "flac3d": _flac3d,
    "gmsh": _gmsh,
    "med": _med,
    "netgen": _netgen,
    "obj": _obj,
    "stl": _stl,
    "su2": _su2,
}
