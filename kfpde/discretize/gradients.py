"""Gradients of a quantity that is known at points, by local polynomial fits."""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse as sp

from kfpde.geometry.search import nearest
from kfpde.kernels.compiled import in_threads, serial_blas

# By dimension: the degree of a fit, and the points that it reads.
_FITS = {1: (4, 6), 2: (4, 29), 3: (3, 40)}
# From the highest degree down. Where the points lie on too few lines to tell two terms apart, the
# lower one is taken.
_RIDGES = (1e-6, 1e-9, 1e-11, 1e-13)
# Of each diagonal entry, so that no ridge is lost in rounding.
_ROUNDING = 4e-15
# Points of a surface whose normals agree less than this lie beyond a crease.
_SAME_SIDE = 0.7
# By the dimension of a surface: the points that a value on its rim is extrapolated from.
_EXTRAPOLATED = {1: 4, 2: 18}
_POINTS_AT_ONCE = 2048


def gradient_matrices(X: np.ndarray) -> list[sp.csr_array]:
    """For each axis, the matrix from values at the points to their slopes along it."""
    degree, count = _FITS[X.shape[1]]
    near = nearest(X, X, count)[1]
    weights = _fit_weights(X[near] - X[:, None], np.ones(near.shape), degree)
    return _matrices(weights, near)


def surface_gradient_matrices(X: np.ndarray, normals: np.ndarray) -> list[sp.csr_array]:
    """The same for points of a smooth surface, and for the part of the gradient along it."""
    degree, count = _FITS[X.shape[1] - 1]
    near = nearest(X, X, count)[1]
    tangents = np.linalg.svd(normals[:, None, :])[2][:, 1:]
    is_near = np.einsum("nki,ni->nk", normals[near], normals) > _SAME_SIDE
    offsets = (X[near] - X[:, None]) @ tangents.mT * is_near[..., None]
    return _matrices(tangents.mT @ _fit_weights(offsets, is_near, degree), near)


def extrapolation_matrix(X: np.ndarray, normals: np.ndarray, is_known: np.ndarray) -> sp.csr_array:
    """On a smooth surface: from all values to those that the known ones suggest at the others."""
    known, wanted = np.flatnonzero(is_known), np.flatnonzero(~is_known)
    near = known[nearest(X[known], X[wanted], _EXTRAPOLATED[X.shape[1] - 1])[1]]
    tangents = np.linalg.svd(normals[wanted, None, :])[2][:, 1:]
    offsets = (X[near] - X[near[:, :1]]) @ tangents.mT
    # A quadratic through the nearest known point, evaluated a step away from it.
    step = np.einsum("nij,nj->ni", tangents, X[wanted] - X[near[:, 0]])
    weights = _fit_weights(offsets, np.ones(near.shape), 2, step)[:, 0]
    weights[:, 0] += 1
    entries = weights.ravel(), near.ravel(), np.arange(len(wanted) + 1) * near.shape[1]
    return sp.csr_array(entries, shape=(len(wanted), len(X)))


def completion_matrix(X: np.ndarray, known: np.ndarray) -> sp.csr_array:
    """From values at the `known` points to those at all, the others by a linear fit."""
    matrix = sp.csr_array(sp.eye_array(len(X), format="csc")[:, known])
    if not len(wanted := np.flatnonzero(np.diff(matrix.indptr) == 0)):
        return matrix
    near = nearest(X[known], X[wanted], 4 * X.shape[1])[1]
    closest = X[known[near[:, :1]]]
    step = X[wanted] - closest[:, 0]
    weights = _fit_weights(X[known[near]] - closest, np.ones(near.shape), 1, step)[:, 0]
    weights[:, 0] += 1
    where = wanted.repeat(near.shape[1]), near.ravel()
    return matrix + sp.csr_array((weights.ravel(), where), shape=matrix.shape)


def _fit_weights(
    offsets: np.ndarray, is_used: np.ndarray, degree: int, step: np.ndarray | None = None
) -> np.ndarray:
    """Of shape (points, axes, neighbours). Each fit passes through its own point, the first.

    They give its slopes there, or with a `step` its change over that.
    """
    count, _, dimension = offsets.shape
    products = [
        axes
        for order in range(1, degree + 1)
        for axes in itertools.combinations_with_replacement(range(dimension), order)
    ]
    ridge = np.diag([_RIDGES[degree - len(axes)] for axes in products])

    def fit(start: int, stop: int) -> np.ndarray:
        reach = np.abs(offsets[start:stop]).max(axis=1, keepdims=True)
        reach = np.maximum(reach, 1e-3 * reach.max(axis=2, keepdims=True))
        reach[reach == 0] = 1
        local = np.moveaxis(offsets[start:stop] / reach, 2, 0)
        roots = is_used[start:stop] / (0.05 + np.sum(local**2, axis=0))
        terms: dict[tuple[int, ...], np.ndarray] = {(): roots}
        for axes in products:
            terms[axes] = terms[axes[:-1]] * local[axes[-1]]
        basis = np.stack([terms[axes] for axes in products], axis=1)
        asked = np.eye(len(products), dimension) / reach
        if step is not None:
            shares = step[start:stop] / reach[:, 0]
            asked = np.stack([shares[:, axes].prod(axis=1) for axes in products], axis=1)[..., None]
        normal = basis @ basis.mT + ridge
        normal *= 1 + _ROUNDING * np.eye(len(products))
        weights = np.linalg.solve(normal, asked).mT @ basis * roots[:, None]
        weights[..., 0] -= weights.sum(axis=2)
        return weights

    with serial_blas():
        return np.concatenate(in_threads(fit, count, _POINTS_AT_ONCE))


def _matrices(weights: np.ndarray, near: np.ndarray) -> list[sp.csr_array]:
    count, width = near.shape
    pattern = near.ravel().astype(np.int32), np.arange(count + 1, dtype=np.int32) * width
    return [
        sp.csr_array((each.ravel(), pattern[0].copy(), pattern[1].copy()), shape=(count, count))
        for each in np.moveaxis(weights, 1, 0)
    ]
