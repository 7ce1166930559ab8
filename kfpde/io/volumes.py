"""A mesh's cells, or each tagged volume of them, as a domain bounded by flat facets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.mesh import Mesh
from kfpde.io.cells import Block, distinct_cells, facets_of, outer_sides


def volume_outlines(
    blocks: Sequence[Block], groups: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The sides that bound each group of cells. A cell in several belongs to the smallest."""
    if not any(members.any() for members in groups.values()):
        raise ProblemError(
            "It has no tagged volumes to make regions of. Mesh the inside too, and put each "
            "material in a physical group of its own, or read it without regions=True."
        )
    corners = [
        np.pad(b.nodes[:, : b.kind.corners], [(0, 0), (0, 8 - b.kind.corners)], "maximum")
        for b in blocks
    ]
    # Gmsh 2 repeats a cell for each physical group that it is in.
    first, cell = distinct_cells(np.concatenate(corners))
    names, volume = [*groups, "untagged"], np.full(len(first), len(groups))
    for name in sorted(groups, key=lambda name: -groups[name].sum()):
        volume[cell[groups[name]]] = names.index(name)
    by_block = np.split(volume[cell], np.cumsum([len(block.nodes) for block in blocks])[:-1])
    return {
        names[number]: outer_sides(
            [
                Block(kind, nodes[own == number])
                for (kind, nodes), own in zip(blocks, by_block, strict=True)
                if number in own
            ]
        )
        for number in np.unique(volume)
    }


def bounded_meshes(
    points: np.ndarray,
    blocks: list[Block],
    boundary: np.ndarray,
    parts: Mapping[str, np.ndarray],
    volumes: Sequence[np.ndarray],
    axes: Any,
) -> list[Mesh]:
    """A mesh for each set of outlines in `volumes`. Each part is a mask of the `boundary`'s."""
    outlines = np.concatenate([boundary, *volumes])
    # A side that two volumes share is cut into facets once, so that they fit without a gap.
    first, label = distinct_cells(outlines)
    vertices, facets, owner = facets_of(points, outlines[np.sort(first)], blocks)
    proper = (np.diff(np.sort(facets, axis=1), axis=1) > 0).all(axis=1)
    facets, side = facets[proper], label[np.sort(first)][owner[proper]]
    outer, *inner = np.split(label, np.cumsum([len(each) for each in (boundary, *volumes)])[:-1])
    meshes = []
    for own in (np.isin(side, each) for each in inner):
        used, numbers = np.unique(facets[own], return_inverse=True)
        tagged = {name: np.isin(side[own], outer[mask]) for name, mask in parts.items()}
        meshes.append(Mesh(vertices[used], numbers.reshape(-1, facets.shape[1]), tagged, axes))
    return meshes
