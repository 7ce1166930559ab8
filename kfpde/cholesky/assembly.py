"""Sums into a front: products of the matrix's rows, and the updates of its children.

A front is the lower triangle of a square, by columns. The first k are `panel`, at full height,
and the others are the square `update`.
"""

from __future__ import annotations

import numpy as np

from kfpde.cholesky.blas import LOWER, PLAIN, SYRK, call
from kfpde.kernels.compiled import compiled, compiled_part

# Unsigned indices spare the inner loops Numba's test for negative ones.
_index = np.uint64


@compiled
def column_squares(
    row_starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    runs: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    owner: np.ndarray,
    holder: np.ndarray,
    squares: np.ndarray,
) -> bool:
    """Sum the diagonal of AᵀA. False if a row reads a point outside its clique."""
    for clique in range(len(runs) - 1):
        for p in range(starts[clique], starts[clique + 1]):
            holder[members[p]] = clique
        for p in range(row_starts[runs[clique]], row_starts[runs[clique + 1]]):
            column = _index(columns[_index(p)])
            if holder[_index(owner[column])] != clique:
                return False
            squares[column] += values[_index(p)] ** 2
    return True


@compiled
def clear(update: np.ndarray, size: int, start: int, stop: int) -> None:
    for j in range(start, stop):
        for i in range(j * size + j, j * size + size):
            update[_index(i)] = 0.0


@compiled
def extend_add(
    child: np.ndarray,
    places: np.ndarray,
    panel: np.ndarray,
    update: np.ndarray,
    k: int,
    u: int,
    start: int,
    stop: int,
) -> None:
    """Add columns start to stop of a lower triangle, whose rows go to these ascending places."""
    _extend_add(child, places, len(places), panel, update, k, u, start, stop)


@compiled_part
def _extend_add(
    child: np.ndarray,
    places: np.ndarray,
    size: int,
    panel: np.ndarray,
    update: np.ndarray,
    k: int,
    u: int,
    start: int,
    stop: int,
) -> None:
    for j in range(start, stop):
        column = places[j]
        target = panel if column < k else update
        origin = column * (k + u) if column < k else (column - k) * u - k
        for i in range(j, size):
            target[_index(origin + places[_index(i)])] += child[_index(j * size + i)]


@compiled
def add_cliques(
    blas: np.ndarray,
    cliques: np.ndarray,
    runs: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    first: np.ndarray,
    row_starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    position: np.ndarray,
    place: np.ndarray,
    slot: np.ndarray,
    places: np.ndarray,
    rows: np.ndarray,
    product: np.ndarray,
    panel: np.ndarray,
    update: np.ndarray,
    k: int,
    u: int,
) -> None:
    """Add RᵀR for each clique's rows R, made dense on the clique's own unknowns only."""
    for c in range(len(cliques)):
        clique, size = cliques[c], 0
        for p in range(starts[clique], starts[clique + 1]):
            for unknown in range(first[members[p]], first[members[p] + 1]):
                slot[unknown], places[size] = size, place[unknown]
                size += 1
        height = runs[clique + 1] - runs[clique]
        for i in range(height * size):
            rows[_index(i)] = 0.0
        for i in range(height):
            row = runs[clique] + i
            for p in range(row_starts[row], row_starts[row + 1]):
                at = slot[_index(position[_index(columns[_index(p)])])]
                rows[_index(i * size + at)] += values[_index(p)]
        call(blas[SYRK], (LOWER, PLAIN, size, height, 1.0, rows, size, 0.0, product, size))
        _extend_add(product, places, size, panel, update, k, u, 0, size)
