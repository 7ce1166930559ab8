"""Simplices between the points. They serve only to integrate, so their shape does not matter."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from kfpde.discretize.overlap import Overlap
from kfpde.factor import halo
from kfpde.geometry.lattice import tensor
from kfpde.geometry.search import nearest

# Of the local spacing. A lattice has no one Delaunay triangulation, and a shaken one does.
_SHAKE = 1e-3
# Of a simplex's width: the thickness of a flat one, and how far beside it the domain is probed.
_FLAT, _ASIDE = 1e-6, 0.05


class Cells(NamedTuple):
    """Each row of `corners` is a simplex, turned the right way round. Some may be flat.

    `edges` has the two ends of every edge, and `cell_edges` each simplex's own, in the order of
    `corner_pairs`. The `outer_faces` are turned outwards.
    """

    corners: np.ndarray
    edges: np.ndarray
    cell_edges: np.ndarray
    outer_faces: np.ndarray


def corner_pairs(dimension: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(dimension + 1), 2))


def triangulate(
    X: np.ndarray,
    on_boundary: np.ndarray,
    contains: Callable[[np.ndarray], np.ndarray],
    by_place: bool = False,
) -> Cells:
    """The simplices of these points that lie in the domain.

    `by_place`, they depend on the points nearby alone, and not on how those are numbered.
    """
    count, dimension = X.shape
    if dimension == 1:
        order = np.argsort(X[:, 0])
        corners = np.column_stack([order[:-1], order[1:]])
        corners = corners[contains(X[corners].mean(axis=1))]
        return _with_edges(corners, np.zeros(corners.shape, bool))
    shaken = _shaken(X, by_place)
    # Points far outside keep flat faces off the hull, where they would be covered by slivers.
    mesh = Delaunay(np.vstack([shaken, _enclosing_box(X, margin=np.ptp(X, axis=0).max())]))
    is_kept = (mesh.simplices < count).all(axis=1)
    doubtful = np.flatnonzero(is_kept)
    doubtful = doubtful[on_boundary[mesh.simplices[doubtful]].any(axis=1)]
    is_kept[doubtful] = contains(X[mesh.simplices[doubtful]].mean(axis=1))
    doubtful = doubtful[on_boundary[mesh.simplices[doubtful]].all(axis=1) & is_kept[doubtful]]
    is_kept[doubtful] = ~_lies_in_boundary(X[mesh.simplices[doubtful]], contains)
    corners, faces_outwards = mesh.simplices[is_kept], ~is_kept[mesh.neighbors[is_kept]]
    is_turned = np.linalg.det(shaken[corners[:, 1:]] - shaken[corners[:, :1]]) < 0
    for each in corners, faces_outwards:
        each[is_turned, :2] = each[is_turned, 1::-1]
    return _with_edges(corners, faces_outwards)


def _lies_in_boundary(
    simplices: np.ndarray, contains: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Such a flat one hides boundary points, and other ones on the two sides of an interface."""
    centers = simplices.mean(axis=1)
    _, widths, axes = np.linalg.svd(simplices - centers[:, None])
    across = _ASIDE * widths[:, -2:-1] * axes[:, -1]
    is_flat = widths[:, -1] < _FLAT * widths[:, -2]
    return is_flat & ~(contains(centers + across) & contains(centers - across))


def hat_values(
    X: np.ndarray, nodes: np.ndarray, edges: np.ndarray, overlap: Overlap
) -> sp.csr_array:
    """A row for each piecewise linear hat on the nodes, with its values at the points.

    The corners of a box round the points are nodes too, so that the hats sum to one everywhere.
    The points that the `edges` do not join within a hat get hats of their own. Only the
    rank's own points have values.
    """
    count, dimension = X.shape
    box = _enclosing_box(X, margin=0.02 * np.ptp(X, axis=0))
    vertices = np.vstack([_shaken(nodes), box])
    if dimension == 1:
        line = np.sort(vertices[:, 0])
        right = np.searchsorted(line, X[:, 0])
        share = (X[:, 0] - line[right - 1]) / (line[right] - line[right - 1])
        hats, values = np.column_stack([right - 1, right]), np.column_stack([1 - share, share])
    else:
        mesh = Delaunay(vertices)
        cell = mesh.find_simplex(X)
        maps, hats = mesh.transform[cell], mesh.simplices[cell]
        values = np.einsum("nij,nj->ni", maps[:, :dimension], X - maps[:, dimension])
        values = np.nan_to_num(np.column_stack([values, 1 - values.sum(axis=1)]))
    is_own, ranks = overlap.is_own, overlap.ranks
    hats = overlap.merged(_by_piece(hats, edges[is_own[edges].any(axis=1)]))[is_own]
    entries = values[is_own].ravel(), (hats.ravel(), np.flatnonzero(is_own).repeat(dimension + 1))
    matrix = sp.csr_array(entries, shape=(ranks.max(hats.max()) + 1, count))
    matrix = matrix[ranks.sum(matrix.sum(axis=1)) > 0.1]
    # If the sum were only nearly one, a total that the conditions fix would seem barely free.
    return sp.csr_array(matrix / np.maximum(matrix.sum(axis=0), 1e-300))


def _by_piece(hats: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Across a slit, what one side loses and the other gains would cancel in a shared hat."""
    edge, left, right = np.nonzero(hats[edges[:, 0], :, None] == hats[edges[:, 1], None, :])
    ends = hats.shape[1] * edges[edge] + np.column_stack([left, right])
    graph = sp.coo_array((np.ones(len(ends), bool), tuple(ends.T)), shape=(hats.size,) * 2)
    return connected_components(graph, directed=False)[1].reshape(hats.shape)


def _shaken(X: np.ndarray, by_place: bool = False) -> np.ndarray:
    gaps = nearest(X, X, 2)[0][:, -1:]
    if by_place:
        return halo.shaken(X, _SHAKE * gaps)
    return X + _SHAKE * gaps * np.random.default_rng(0).uniform(-1, 1, X.shape)


def _enclosing_box(X: np.ndarray, margin: float | np.ndarray) -> np.ndarray:
    return tensor(list(np.column_stack([X.min(axis=0) - margin, X.max(axis=0) + margin])))


def _with_edges(corners: np.ndarray, faces_outwards: np.ndarray) -> Cells:
    """`faces_outwards` marks the corners whose opposite face has no simplex beyond it."""
    pairs, limit = np.array(corner_pairs(corners.shape[1] - 1)), int(corners.max(initial=0)) + 1
    ends = np.sort(corners[:, pairs], axis=2).astype(np.int64)
    keys, cell_edges = np.unique(ends[..., 0] * limit + ends[..., 1], return_inverse=True)
    cell_edges = cell_edges.reshape(ends.shape[:2])
    cell, opposite = np.nonzero(faces_outwards)
    others = np.arange(corners.shape[1] - 1)
    faces = corners[cell[:, None], others + (others >= opposite[:, None])]
    if len(others) > 1:
        faces[opposite % 2 == 1, :2] = faces[opposite % 2 == 1, 1::-1]
    return Cells(corners, np.column_stack(np.divmod(keys, limit)), cell_edges, faces)


def edges_of(cells: Cells, simplices: np.ndarray) -> np.ndarray:
    """The numbers of the edges of some faces, in the order of `corner_pairs`."""
    pairs, weights = np.array(corner_pairs(simplices.shape[1] - 1)), [cells.edges.max() + 1, 1]
    return np.searchsorted(cells.edges @ weights, np.sort(simplices[:, pairs], axis=2) @ weights)
