"""Reading the region of a mesh file, with its tagged boundaries, through meshio."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from kfpde.errors import AccuracyWarning, ProblemError
from kfpde.geometry.checks import RESERVED_PARTS
from kfpde.geometry.mesh import Mesh
from kfpde.geometry.points import as_points
from kfpde.geometry.regions import Regions
from kfpde.geometry.search import coincident
from kfpde.io.cells import Block, distinct_cells, kind_of, outer_sides
from kfpde.io.files import PathLike, as_path
from kfpde.io.mesh_formats import parse_mesh
from kfpde.io.volumes import bounded_meshes, volume_outlines
from kfpde.io.walls import without_walls

# Where formats keep the numbers of tagged groups; Gmsh writes the second to VTK files.
_TAG_ARRAYS = (
    "gmsh:physical",
    "CellEntityIds",
    "medit:ref",
    "nastran:ref",
    "ugrid:ref",
    "avsucd:material",
)


def read_mesh(path: PathLike, axes: Any = None, *, regions: bool = False) -> Mesh | Regions:
    """The region that a file's cells fill, or that its closed surface or outline encloses.

    Tagged boundaries are parts, under their names or else their numbers. It needs meshio.

    Args:
        path: a mesh file, whose ending tells its format.
        axes: the axes' names, by default x, y, z. An axis along which the mesh is flat is dropped.
        regions: make a `kf.Regions` of the tagged volumes, or in two dimensions surfaces.

    Examples:
        >>> from pathlib import Path
        >>> import kfpde as kf
        >>> _ = Path("plate.obj").write_text("v 0 0 0\\nv 2 0 0\\nv 0 0 1\\nf 1 2 3\\n")
        >>> kf.read_mesh("plate.obj").axes
        ('x', 'z')
    """
    source = as_path(path)
    mesh = parse_mesh(source)
    try:
        return _region(mesh, axes, regions)
    except ProblemError as error:
        raise ProblemError(f"Cannot use the mesh in {source}. {error}") from None


def _region(mesh: Any, axes: Any, in_regions: bool) -> Mesh | Regions:
    if not any(len(cells.data) for cells in mesh.cells):
        raise ProblemError("It has no cells. Mesh the region, or use its nodes as a kf.PointCloud.")
    points = as_points(mesh.points, np.shape(mesh.points)[-1], "Its nodes")
    blocks = [Block(kind_of(c.type), np.asarray(c.data, dtype=np.int64)) for c in mesh.cells]
    if any(((block.nodes < 0) | (block.nodes >= len(points))).any() for block in blocks):
        raise ProblemError("Its cells name nodes that it does not have. Export it again.")
    top = max(block.kind.dimension for block in blocks if block.nodes.size)
    used = np.concatenate([block.nodes.ravel() for block in blocks if block.kind.dimension == top])
    extent = np.ptp(points[np.flatnonzero(np.bincount(used))], axis=0)
    spanned = np.flatnonzero(extent > 1e-10 * extent.max())
    dimension = len(spanned)
    if not top or top < dimension - 1 or top > dimension:
        raise ProblemError(
            f"Its cells have {top} dimensions and its nodes span {dimension}, so it encloses "
            "nothing. Mesh the region itself; in Gmsh, put it in a physical group too."
        )
    points = points[:, spanned]
    first, label = coincident(points, 1e-10 * extent[spanned])
    welded = [Block(kind, label[nodes]) for kind, nodes in blocks]
    outlines = _boundary(welded, top, dimension)
    if top < dimension:
        outlines = without_walls(points[first], outlines, welded)
    if top == dimension and len(first) < len(points):
        _warn_if_joined(len(_boundary(blocks, top, dimension)) - len(outlines))
    parts = dict(_parts(mesh, welded, outlines, dimension))
    axes = [("x", "y", "z")[axis] for axis in spanned] if axes is None else axes
    if not in_regions:
        return bounded_meshes(points[first], welded, outlines, parts, [outlines], axes)[0]
    numbers = [k for k, block in enumerate(blocks) if block.kind.dimension == dimension]
    volumes = volume_outlines([welded[k] for k in numbers], _groups(mesh, numbers, dimension))
    meshes = bounded_meshes(points[first], welded, outlines, parts, list(volumes.values()), axes)
    taken = {*RESERVED_PARTS, *parts}
    names = [f"{name}_region" if name in taken else name for name in volumes]
    return Regions(**dict(zip(names, meshes, strict=True)))


def _boundary(blocks: list[Block], top: int, dimension: int) -> np.ndarray:
    """The outlines of the boundary's cells; `top` is the highest dimension that any cell has."""
    cells = [block for block in blocks if block.kind.dimension == top]
    if top == dimension:
        return outer_sides(cells)
    outlines = np.concatenate([block.outlines() for block in cells])
    first, label = distinct_cells(outlines)
    # A repeat is a wall between two solids if the surface is closed with it, else a mere copy.
    rims = np.where(outlines < 0, outlines[:, :1], outlines)
    sides = np.stack([rims, np.roll(rims, -1, axis=1)], axis=2).reshape(-1, 2)
    sides = sides[sides[:, 0] != sides[:, 1]] if top == 2 else outlines[:, :2].reshape(-1, 1)
    odd = np.bincount(label) % 2 == 1
    closed = not (np.bincount(distinct_cells(sides)[1]) % 2).any()
    return outlines[first[odd] if closed and odd.any() else first]


def _warn_if_joined(sides: int) -> None:
    if sides > 0:
        warnings.warn(
            f"{sides:,} sides of cells touch without sharing nodes, and were joined. If they are "
            "a crack, give it some width.",
            AccuracyWarning,
            stacklevel=4,
        )


def _parts(
    mesh: Any, blocks: list[Block], outlines: np.ndarray, dimension: int
) -> Iterator[tuple[str, np.ndarray]]:
    """Each tag on the boundary, and which of the outlines it marks."""
    numbers = [k for k, block in enumerate(blocks) if block.kind.dimension == dimension - 1]
    if not numbers:
        return
    label = distinct_cells(np.concatenate([outlines, *(blocks[k].outlines() for k in numbers)]))[1]
    own, tagged = np.split(label, [len(outlines)])
    for name, members in _groups(mesh, numbers, dimension - 1).items():
        mask = np.isin(own, tagged[members])
        if mask.any() and not (name == "boundary" and mask.all()):
            yield f"{name}_tag" if name in RESERVED_PARTS else name, mask


def _groups(mesh: Any, numbers: list[int], dimension: int) -> dict[str, np.ndarray]:
    """For each name, a mask over the cells of the given blocks."""
    starts = np.cumsum([0, *(len(mesh.cells[k].data) for k in numbers)])
    groups: dict[str, np.ndarray] = {}
    for name, members in mesh.cell_sets.items():
        if name and not name.startswith("gmsh:"):
            groups[name] = np.zeros(starts[-1], dtype=bool)
            for start, k in zip(starts, numbers, strict=False):
                if k < len(members) and members[k] is not None:
                    groups[name][start + np.asarray(members[k], dtype=np.int64)] = True
    names = {
        int(entry[0]): name
        for name, entry in mesh.field_data.items()
        if name and np.shape(entry) == (2,) and entry[1] == dimension
    }
    if numbers and (array := next((key for key in _TAG_ARRAYS if key in mesh.cell_data), None)):
        tags = np.abs(np.concatenate([np.ravel(mesh.cell_data[array][k]) for k in numbers]))
        for tag in map(int, np.unique(tags[tags > 0])):
            name = names.get(tag, str(tag))
            groups[name] = (tags == tag) | groups.get(name, False)
    return groups
