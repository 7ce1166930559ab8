"""Integrals of a hat times a quantity, or times its slope, from the quantity at the points.

The quantity is taken as quadratic on each simplex, with the value in the middle of an edge from
the values and fitted slopes at its ends. That is of fourth order, and it is continuous, so the
integral of a divergence over the whole domain is exactly a flux through the boundary. There the
slopes are fitted along the boundary alone, so that a wall that no point leaks through is tight.

Where two pieces of boundary meet, their conditions may disagree: a loaded end beside a free side,
or an even inflow beside a wall. So each piece's flux there is extrapolated from its own points.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import roots_jacobi

from kfpde.discretize.cells import Cells, corner_pairs, edges_of
from kfpde.discretize.gradients import extrapolation_matrix, surface_gradient_matrices
from kfpde.geometry import Contacts
from kfpde.geometry.lattice import tensor

_CELLS_AT_ONCE = 50_000


def hat_integrals(
    X: np.ndarray,
    contacts: Contacts,
    cells: Cells,
    gradient: Sequence[sp.csr_array],
    hats: sp.csr_array,
) -> tuple[list[sp.csr_array], list[tuple[Piece, list[sp.csr_array]]]]:
    """Matrices from f at the points to ∫ φ ∂f/∂x for each axis, and last to ∫ φ f, by hat φ.

    With them come the pieces that have a rim, each with its share ∮ φ f n for each axis.
    """
    count, (first, second) = len(X), cells.edges.T
    pieces = list(_pieces(X, contacts, cells))
    bulges, is_on_boundary = _boundary_bulges(X, pieces, len(first))
    means = _pairs(cells.edges, np.full(cells.edges.shape, 0.5), count) + bulges
    sides = (X[second] - X[first]) * ~is_on_boundary[:, None]
    by_slope = [_bulge(cells.edges, side, count) for side in sides.T]
    # The boundary bends as the quantities on it do, so the simplices there are curved.
    nodes = np.vstack([X, (X[first] + X[second]) / 2 + bulges @ X])
    integrals = []
    for matrix in _over_nodes(nodes, np.hstack([cells.corners, count + cells.cell_edges]), hats):
        at_points, at_middles = matrix[:, :count], matrix[:, count:]
        curved = (at_middles @ each @ fit for each, fit in zip(by_slope, gradient, strict=True))
        integrals.append(sp.csr_array(sum(curved, at_points + at_middles @ means)))
    rimmed = []
    for piece in pieces:
        if (changes := _rim_changes(X, piece)) is not None:
            through = _through(X, piece, cells, hats)
            gains = [each @ changes for each in through]
            integrals[:-1] = [a + b for a, b in zip(integrals, gains, strict=False)]
            rimmed.append((piece, [a + b for a, b in zip(through, gains, strict=True)]))
    return integrals, rimmed


def _pairs(ends: np.ndarray, weights: np.ndarray, count: int) -> sp.csr_array:
    starts = 2 * np.arange(len(ends) + 1)
    return sp.csr_array((weights.ravel(), ends.ravel().copy(), starts), shape=(len(ends), count))


def _bulge(ends: np.ndarray, side: np.ndarray, count: int) -> sp.csr_array:
    """From the slopes along one axis to how far each cubic's middle lies above its chord."""
    return _pairs(ends, np.outer(side, [1 / 8, -1 / 8]), count)


class Piece(NamedTuple):
    """A smooth piece of boundary. `bulges` takes values at all points to those of its `edges`."""

    points: np.ndarray
    normals: np.ndarray
    is_rim: np.ndarray
    faces: np.ndarray
    edges: np.ndarray
    bulges: sp.csr_array


def _pieces(X: np.ndarray, contacts: Contacts, cells: Cells) -> Iterator[Piece]:
    count, has_normal = len(X), np.nan_to_num(contacts.normal).any(axis=1)
    is_rim = np.bincount(contacts.index, minlength=count) > 1
    for piece in np.unique(contacts.piece[has_normal]) if len(cells.outer_faces) else []:
        here = has_normal & (contacts.piece == piece)
        index, once = np.unique(contacts.index[here], return_index=True)
        position, normals = np.full(count, -1), contacts.normal[here][once]
        position[index] = np.arange(len(index))
        faces = cells.outer_faces[(position[cells.outer_faces] >= 0).all(axis=1)]
        if len(faces):
            edges = np.unique(edges_of(cells, faces))
            fits, ends = surface_gradient_matrices(X[index], normals), cells.edges[edges]
            sides = (X[ends[:, 1]] - X[ends[:, 0]]).T
            own = sum(
                _bulge(position[ends], side, len(index)) @ fit
                for side, fit in zip(sides, fits, strict=True)
            )
            yield Piece(index, normals, is_rim[index], faces, edges, own @ _taken(index, count))


def _taken(index: np.ndarray, count: int) -> sp.csr_array:
    entries = np.ones(len(index)), index, np.arange(len(index) + 1)
    return sp.csr_array(entries, shape=(len(index), count))


def _rim_changes(X: np.ndarray, piece: Piece) -> sp.csr_array | None:
    """What f gains at each point, if on the piece's rim it is extrapolated from within."""
    if piece.is_rim.all() or not piece.is_rim.any():
        return None
    inward = extrapolation_matrix(X[piece.points], piece.normals, ~piece.is_rim)
    rim = _taken(piece.points[piece.is_rim], len(X))
    return rim.T @ (inward @ _taken(piece.points, len(X)) - rim)


def face_areas(X: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Outward normals, as long as each face is large beside the reference simplex."""
    sides = X[faces[:, 1:]] - X[faces[:, :1]]
    return sides[:, 0, ::-1] * [1, -1] if X.shape[1] == 2 else np.cross(sides[:, 0], sides[:, 1])


def _through(X: np.ndarray, piece: Piece, cells: Cells, hats: sp.csr_array) -> list[sp.csr_array]:
    """By axis, from f at the points to ∮ φ f n over the piece."""
    (count, dimension), faces, ends = X.shape, piece.faces, cells.edges[piece.edges]
    middles = _pairs(ends, np.full(ends.shape, 0.5), count) + piece.bulges
    at_nodes = sp.vstack([sp.eye_array(count), middles], format="csr")
    nodes = np.hstack([faces, count + np.searchsorted(piece.edges, edges_of(cells, faces))])
    tests, values, _ = reference_simplex(dimension - 1)
    by_axis = []
    for area in face_areas(X, faces).T:
        entries = area[:, None, None] * (tests.T @ values)
        data, *where = np.broadcast_arrays(entries, faces[:, :, None], nodes[:, None, :])
        shape = count, at_nodes.shape[0]
        over = sp.csr_array((data.ravel(), [each.ravel() for each in where]), shape=shape)
        by_axis.append(sp.csr_array(hats @ (over @ at_nodes)))
    return by_axis


def _boundary_bulges(
    X: np.ndarray, pieces: Sequence[Piece], count: int
) -> tuple[sp.csr_array, np.ndarray]:
    """From values to the bulges of those of `count` edges that lie in a piece, and which do."""
    is_found = np.zeros(count, bool)
    if not pieces:
        return sp.csr_array((count, len(X))), is_found
    stacked = sp.vstack([piece.bulges for piece in pieces], format="csr")
    edge = np.concatenate([piece.edges for piece in pieces])
    # Where two pieces meet, an edge follows the one that bends it more.
    by_bend = np.argsort(-np.linalg.norm(stacked @ X, axis=1), kind="stable")
    chosen = by_bend[np.unique(edge[by_bend], return_index=True)[1]]
    is_found[edge] = True
    entries = np.ones(len(chosen)), (edge[chosen], chosen)
    return sp.csr_array(entries, shape=(count, len(edge))) @ stacked, is_found


def _over_nodes(nodes: np.ndarray, cells: np.ndarray, hats: sp.csr_array) -> list[sp.csr_array]:
    """The integrals, as matrices over the corners and the middles of the edges."""
    dimension = nodes.shape[1]
    tests, values, slopes = reference_simplex(dimension)
    by_slope = np.einsum("qi,qnr->qrin", tests, slopes).reshape(len(tests) * dimension, -1)
    by_value = np.einsum("qi,qn->qin", tests, values).reshape(len(tests), -1)
    totals = [sp.csr_array((hats.shape[0], len(nodes)))] * (dimension + 1)
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        own = cells[start : start + _CELLS_AT_ONCE]
        tangents = np.tensordot(nodes[own] - nodes[own[:, :1]], slopes, axes=(1, 1))
        cofactors = _cofactors(tangents)
        volumes = np.sum(tangents[..., 0] * cofactors[..., 0], axis=1)
        local = [cofactors[:, k].reshape(len(own), -1) @ by_slope for k in range(dimension)]
        columns = np.repeat(own, dimension + 1, axis=0)
        pattern = columns.ravel(), np.arange(len(columns) + 1) * own.shape[1]
        at_corners = hats.T.tocsr()[own[:, : dimension + 1].ravel()].T.tocsr()
        for k, each in enumerate([*local, volumes @ by_value]):
            matrix = sp.csr_array((each.ravel(), *pattern), shape=(len(columns), len(nodes)))
            totals[k] = totals[k] + at_corners @ matrix
    return totals


def _cofactors(matrices: np.ndarray) -> np.ndarray:
    """Over axes 1 and 3. Unlike inverses, they exist for a flat simplex."""
    if matrices.shape[1] == 1:
        return np.ones(matrices.shape)
    if matrices.shape[1] == 2:
        return matrices[:, ::-1, :, ::-1] * np.array([[[1, -1]], [[-1, 1]]])
    return np.cross(np.roll(matrices, -1, axis=3), np.roll(matrices, -2, axis=3), axis=1)


@functools.cache
def reference_simplex(dimension: int, count: int = 3) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At the points of a rule: the weighted linear shapes, the quadratic ones and their slopes."""
    rules = [roots_jacobi(count, dimension - 1 - axis, 0) for axis in range(dimension)]
    cube, weights = (tensor(each) for each in zip(*rules, strict=True))
    weights = weights.prod(axis=1) / 2 ** (dimension * (dimension + 1) / 2)
    left = np.cumprod(np.column_stack([np.ones(len(cube)), (1 - cube) / 2]), axis=1)
    linear = np.column_stack([left[:, -1], -np.diff(left, axis=1)])
    steps = np.vstack([-np.ones(dimension), np.eye(dimension)])
    i, j = np.array(corner_pairs(dimension)).T
    values = np.hstack([linear * (2 * linear - 1), 4 * linear[:, i] * linear[:, j]])
    at_corners = (4 * linear - 1)[..., None] * steps
    at_middles = 4 * (linear[:, i, None] * steps[j] + linear[:, j, None] * steps[i])
    return weights[:, None] * linear, values, np.hstack([at_corners, at_middles])
