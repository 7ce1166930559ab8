"""Dense Cholesky factorisation and substitution, for matrices of a few hundred rows.

The matrix is symmetric, with its upper triangle stored, and has three segments of rows: positive,
negative and positive definite in turn. It becomes U in Uᵀ D U, where D holds those signs. Every
segment starts at a multiple of four, the height of the tile that stays in registers.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from kfpde.kernels.compiled import compiled, compiled_part
from kfpde.kernels.simd import LANES, load, store

# A pivot below this share of its diagonal entry is rounding error.
_LOST = 2e-15
# The nugget for what a later segment inherits from the one before it.
_INHERITED_NUGGET = 1e-14


@compiled_part
def load_tile(matrix: np.ndarray, i: int, j: int) -> Any:
    return (
        load(matrix, (i, j)),
        load(matrix, (i + 1, j)),
        load(matrix, (i + 2, j)),
        load(matrix, (i + 3, j)),
    )


@compiled_part
def store_tile(matrix: np.ndarray, i: int, j: int, tile: Any) -> None:
    store(matrix, (i, j), tile[0])
    store(matrix, (i + 1, j), tile[1])
    store(matrix, (i + 2, j), tile[2])
    store(matrix, (i + 3, j), tile[3])


@compiled_part
def _scaled(tile: Any, factor: float) -> Any:
    return tile[0] * factor, tile[1] * factor, tile[2] * factor, tile[3] * factor


@compiled_part
def less_product(
    tile: Any, left: np.ndarray, i: int, right: np.ndarray, j: int, start: int, stop: int
) -> Any:
    """The tile, less left[start:stop, i:i + 4].T @ right[start:stop, j:j + LANES]."""
    a, b, c, d = tile
    row, one = np.uint64(i), np.uint64(1)
    for k in range(np.uint64(start), np.uint64(stop)):
        values = load(right, (k, j))
        a -= left[k, row] * values
        b -= left[k, row + one] * values
        c -= left[k, row + one + one] * values
        d -= left[k, row + one + one + one] * values
    return a, b, c, d


@compiled_part
def _less_earlier(
    upper: np.ndarray, edges: Any, segment: int, i: int, columns: np.ndarray, j: int
) -> Any:
    """The tile at (i, j), less what all earlier rows give it, with its segment's sign."""
    tile = _scaled(load_tile(columns, i, j), -1.0)
    for earlier in range(segment + 1):
        start, stop = edges[earlier], min(edges[earlier + 1], i)
        tile = less_product(_scaled(tile, -1.0), upper, i, columns, j, start, stop)
    return tile


@compiled_part
def _pivot(matrix: np.ndarray, i: int, floors: np.ndarray, inverse: np.ndarray) -> int:
    """Factor the 4 × 4 block at (i, i), and return how many of its rows were lost to rounding."""
    lost = 0
    for row in range(i, i + 4):
        for k in range(i, row):
            for column in range(row, i + 4):
                matrix[row, column] -= matrix[k, row] * matrix[k, column]
        kept = matrix[row, row] > floors[row]
        lost += not kept and floors[row] > 0
        inverse[row] = 1 / math.sqrt(matrix[row, row]) if kept else 0.0
        for column in range(row, i + 4):
            matrix[row, column] *= inverse[row]
    return lost


@compiled
def eliminate(
    matrix: np.ndarray, edges: tuple[int, int, int, int], width: int, pivots: np.ndarray
) -> int:
    """Factor the rows up to edges[-1], carrying `width` columns along. Returns the rows lost.

    A lost row says nothing that those before it do not. It is left out, or in the last segment
    given the least variance that can be told from zero. pivots[0] becomes 1 / diag(U).
    """
    inverse, floors, lost = pivots[0], pivots[1], 0
    for segment in range(3):
        sign = -1.0 if segment == 1 else 1.0
        for row in range(edges[segment], edges[segment + 1]):
            inherited = 0.0
            for k in range(edges[max(segment - 1, 0)], edges[segment]):
                inherited += matrix[k, row] * matrix[k, row]
            matrix[row, row] += sign * _INHERITED_NUGGET * inherited
            floors[row] = _LOST * (sign * matrix[row, row] + inherited)
        for i in range(edges[segment], edges[segment + 1], 4):
            u01 = u02 = u03 = u12 = u13 = u23 = 0.0
            first = i // 8 * 8
            for j in range(first, width, LANES):
                tile = _less_earlier(matrix, edges, segment, i, matrix, j)
                if j == first:
                    store_tile(matrix, i, j, tile)
                    lost += _pivot(matrix, i, floors, inverse)
                    u01, u02, u03 = matrix[i, i + 1], matrix[i, i + 2], matrix[i, i + 3]
                    u12, u13, u23 = matrix[i + 1, i + 2], matrix[i + 1, i + 3], matrix[i + 2, i + 3]
                a = tile[0] * inverse[i]
                b = (tile[1] - u01 * a) * inverse[i + 1]
                c = (tile[2] - u02 * a - u12 * b) * inverse[i + 2]
                d = (tile[3] - u03 * a - u13 * b - u23 * c) * inverse[i + 3]
                store_tile(matrix, i, j, (a, b, c, d))
    for row in range(edges[2], edges[3]):
        if inverse[row] == 0 and floors[row] > 0:
            matrix[row, row] = math.sqrt(floors[row])
            inverse[row] = 1 / matrix[row, row]
    return lost


@compiled
def forward_substitute(
    upper: np.ndarray,
    edges: tuple[int, int, int, int],
    inverse: np.ndarray,
    columns: np.ndarray,
    width: int,
) -> None:
    """Solve Uᵀ D X = columns[:, :width] in place, as if `eliminate` had carried them along."""
    for segment in range(3):
        for i in range(edges[segment], edges[segment + 1], 4):
            for j in range(0, width, LANES):
                tile = _less_earlier(upper, edges, segment, i, columns, j)
                a = tile[0] * inverse[i]
                b = (tile[1] - upper[i, i + 1] * a) * inverse[i + 1]
                c = (tile[2] - upper[i, i + 2] * a - upper[i + 1, i + 2] * b) * inverse[i + 2]
                d = tile[3] - upper[i, i + 3] * a - upper[i + 1, i + 3] * b
                d = (d - upper[i + 2, i + 3] * c) * inverse[i + 3]
                store_tile(columns, i, j, (a, b, c, d))


@compiled
def back_substitute(
    upper: np.ndarray, inverse: np.ndarray, size: int, columns: np.ndarray, width: int
) -> None:
    """Solve upper[:size, :size] X = columns[:size, :width], in place."""
    for i in range(size - 4, -1, -4):
        for j in range(0, width, LANES):
            a, b, c, d = less_product(load_tile(columns, i, j), upper.T, i, columns, j, i + 4, size)
            d = d * inverse[i + 3]
            c = (c - upper[i + 2, i + 3] * d) * inverse[i + 2]
            b = (b - upper[i + 1, i + 2] * c - upper[i + 1, i + 3] * d) * inverse[i + 1]
            a = (a - upper[i, i + 1] * b - upper[i, i + 2] * c - upper[i, i + 3] * d) * inverse[i]
            store_tile(columns, i, j, (a, b, c, d))
