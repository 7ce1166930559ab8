"""Rows that each read one point, solved at their points."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from kfpde.errors import ConvergenceError


def _members(owner: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    counts = np.bincount(owner, minlength=points)
    return np.argsort(owner, kind="stable"), np.cumsum(counts) - counts, counts


def _block_matrix(blocks: list[tuple], shape: tuple[int, int]) -> sp.csr_array:
    """The sum of stacks of small matrices, each with its rows and its columns."""
    parts = [np.broadcast_arrays(data, i[:, :, None], j[:, None, :]) for data, i, j in blocks]
    data, i, j = (np.concatenate([part[k].ravel() for part in parts]) for k in range(3))
    return sp.csr_array((data, (i, j)), shape=shape)


def eliminate_by_point(
    matrix: sp.csr_array, row_owner: np.ndarray, column_owner: np.ndarray
) -> tuple[sp.csr_array, sp.csr_array]:
    """A right inverse of the block-diagonal matrix, and an orthonormal basis of its null space."""
    points = column_owner.max() + 1
    rows, row_starts, heights = _members(row_owner, points)
    columns, column_starts, widths = _members(column_owner, points)
    inverses, bases, free = [], [], 0
    limit = widths.max() + 1
    for height, width in zip(*np.divmod(np.unique(heights * limit + widths), limit), strict=True):
        chosen = np.flatnonzero((heights == height) & (widths == width))
        i = rows[row_starts[chosen, None] + np.arange(height)]
        j = columns[column_starts[chosen, None] + np.arange(width)]
        blocks = np.zeros((len(chosen), height, width))
        if height:
            at = np.broadcast_arrays(i[:, :, None], j[:, None, :])
            blocks = matrix[at[0].ravel(), at[1].ravel()].reshape(blocks.shape)
        sizes = np.linalg.norm(blocks, axis=2, keepdims=True)
        left, singular, right = np.linalg.svd(blocks / sizes)
        if height > width or (singular < 1e-14).any():
            raise ConvergenceError(
                "The conditions at one point repeat or contradict each other, so they cannot be "
                "eliminated. Remove one of them, or give it some slack."
            )
        inverse = (right[:, :height].mT / singular[:, None]) @ left.mT / sizes.mT
        number = free + np.arange(len(chosen) * (width - height)).reshape(len(chosen), -1)
        inverses.append((inverse, j, i))
        bases.append((right[:, height:].mT, j, number))
        free += number.size
    height, width = matrix.shape
    return _block_matrix(inverses, (width, height)), _block_matrix(bases, (width, free))
