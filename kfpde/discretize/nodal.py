"""Any derivative of a field at every point: measured where it is, and elsewhere fitted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from kfpde.problem.jets import Axes, Read
from kfpde.problem.layout import Layout


class NodalDerivatives:
    """At the points `index`. `gradient` takes values there to slopes; `size` is the length of z."""

    def __init__(
        self,
        layouts: dict[str, Layout],
        axes: Axes,
        index: np.ndarray,
        gradient: Sequence[sp.csr_array],
        size: int,
    ) -> None:
        self._layouts, self._axes, self._gradient, self._size = layouts, axes, gradient, size
        self._index = index
        self._matrices: dict[Read, sp.csr_array] = {}

    def __getitem__(self, read: Read) -> sp.csr_array:
        """The matrix from z."""
        if read not in self._matrices:
            self._matrices[read] = self._built(read)
        return self._matrices[read]

    def _built(self, read: Read) -> sp.csr_array:
        measured = self._measured(read)
        is_missing = np.diff(measured.indptr) == 0
        if not is_missing.any():
            return measured
        if isinstance(read.derivative, str):
            fitted = sum(self[Read(read.field, each)] for each in self._axes.pure(2))
        else:
            axis = int(np.argmax(read.derivative))
            orders = tuple(order - (k == axis) for k, order in enumerate(read.derivative))
            fitted = self._gradient[axis] @ self[Read(read.field, orders)]
        return measured + by_row(is_missing, fitted)

    def _measured(self, read: Read) -> sp.csr_array:
        layout, shape = self._layouts[read.field], (self._gradient[0].shape[0], self._size)
        if read.derivative not in layout.has:
            return sp.csr_array(shape)
        has = layout.has[read.derivative][self._index]
        starts = np.concatenate([[0], np.cumsum(has)]).astype(np.int32)
        columns = layout.position[read.derivative][self._index[has]]
        return sp.csr_array((np.ones(len(columns)), columns, starts), shape=shape)


def by_row(factors: np.ndarray, matrix: sp.csr_array) -> sp.csr_array:
    return sp.diags_array(factors.astype(float), format="csr") @ matrix
