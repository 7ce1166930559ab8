"""The walls between solids that touch, in a file that holds only their surfaces."""

from __future__ import annotations

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.checks import location
from kfpde.geometry.search import components, distinct_rows, dots, normalized
from kfpde.io.cells import Block, facets_of


def without_walls(points: np.ndarray, outlines: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """The outlines of the surface's cells, less those between two solids."""
    vertices, facets, owner = facets_of(points, outlines, blocks)
    proper = (np.diff(np.sort(facets, axis=1), axis=1) > 0).all(axis=1)
    return np.delete(outlines, owner[proper][_inner_walls(vertices, facets[proper])], axis=0)


def _inner_walls(vertices: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Which triangles, or segments in a plane, have a solid on both sides.

    Around an edge, neighbouring facets face the same space. That joins the facets' faces into one
    shell for each space, and the shell that faces outwards has a negative volume.
    """
    count, dimension = facets.shape
    # Row k belongs to facet k modulo their number: an edge, and then the opposite vertex.
    rows = np.concatenate([np.roll(facets, -k, axis=1) for k in range(dimension)])
    edges = np.sort(rows[:, :-1], axis=1)
    label = distinct_rows(edges)[1]
    meeting = np.bincount(label)
    if dimension == 1 or 1 in meeting or not (meeting % 2).any():
        return np.zeros(count, dtype=bool)
    # Face f is the front of facet f, and face f + count its back.
    facet = np.arange(len(rows)) % count
    is_reversed = rows[:, 0] > rows[:, 1] if dimension == 3 else np.arange(len(rows)) < count
    ahead, behind = facet + count * is_reversed, facet + count * ~is_reversed
    order = np.lexsort([_angles(vertices, edges, rows[:, -1]), label])
    following = np.arange(1, len(order) + 1)
    following[np.cumsum(meeting) - 1] -= meeting
    shell = components(2 * count, ahead[order], behind[order[following]])
    volume = np.linalg.det(vertices[facets] - vertices[facets[:, 0]].mean(axis=0))
    is_outside = np.bincount(shell, np.concatenate([-volume, volume])) < 0
    sides = shell.reshape(2, count)
    is_wall = ~is_outside[sides].any(axis=0)
    # A space that borders on the outside is a solid; any other might as well be a cavity.
    buried = ~np.isin(sides, sides[:, ~is_wall]).all(axis=0)
    if buried.any():
        raise ProblemError(
            f"Its surfaces enclose several spaces, and the one at "
            f"{location(vertices[facets[buried]].mean(axis=(0, 1)))} may be a solid or a cavity. "
            "Mesh the solids themselves, and save those cells too."
        )
    return is_wall


def _angles(vertices: np.ndarray, edges: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    """The angle about its edge at which each facet leaves it."""
    arm = vertices[opposite] - vertices[edges[:, 0]]
    if arm.shape[1] == 2:
        return np.arctan2(arm[:, 1], arm[:, 0])
    axis = normalized(vertices[edges[:, 1]] - vertices[edges[:, 0]])
    across = np.cross(axis, np.eye(3)[np.abs(axis).argmin(axis=1)])
    return np.arctan2(dots(arm, np.cross(axis, across)), dots(arm, across))
