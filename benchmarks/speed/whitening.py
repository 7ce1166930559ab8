"""Least-squares matrices with the pattern of a whitening factor, for the direct solver."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from kfpde.factor import maximin_order


def earlier_neighbors(points: np.ndarray, count: int) -> sp.csr_array:
    """Row i marks point i and the `count` nearest of the points before it."""
    start = min(count + 1, len(points))
    pairs = [np.tril_indices(start)]
    while start < len(points):
        stop = min(len(points), start + start // 4 + 1)
        tree, left, asked = cKDTree(points[:stop]), np.arange(start, stop), 2 * count
        while len(left):
            found = tree.query(points[left], k=min(asked, stop))[1]
            earlier = found <= left[:, None]
            seen = np.cumsum(earlier, axis=1)
            done = seen[:, -1] > count
            chosen = found[earlier & (seen <= count + 1) & done[:, None]]
            pairs.append((np.repeat(left[done], count + 1), chosen))
            left, asked = left[~done], 3 * asked
        start = stop
    rows, columns = np.concatenate(pairs, axis=1)
    return sp.csr_array((np.ones(len(rows)), (rows, columns)))


def whitening_matrix(
    points: np.ndarray, unknowns: int | np.ndarray, neighbors: int, seed: int = 0
) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """A well-conditioned matrix of random entries, each column's point, and the points."""
    points = points[maximin_order(points)[0]]
    owner = np.repeat(np.arange(len(points)), unknowns)
    matrix = earlier_neighbors(points, neighbors)[owner][:, owner]
    lengths = np.diff(matrix.indptr)
    matrix.data = np.random.default_rng(seed).uniform(-1, 1, matrix.nnz)
    matrix.data /= np.sqrt(np.repeat(lengths, lengths))
    return sp.csr_array(matrix + 2 * sp.eye_array(len(owner))), owner, points
