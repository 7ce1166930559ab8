"""Sparse Cholesky factorisation of the normal equations AᵀA of a least-squares matrix A."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from kfpde.cholesky.analysis import Analysis, Factor
from kfpde.cholesky.cholmod import CholmodAnalysis
from kfpde.cholesky.dense import DenseAnalysis
from kfpde.errors import ProblemError

__all__ = ["Analysis", "Factor", "analyse"]

_LIBRARIES = {"native": Analysis, "cholmod": CholmodAnalysis, "dense": DenseAnalysis}


def analyse(
    A: sp.csr_array, owner: np.ndarray, coordinates: np.ndarray, library: str = "native"
) -> Analysis:
    """Plan the factorisation of AᵀA. Column j belongs to the point coordinates[owner[j]].

    The plan serves every matrix whose rows read the same points. It is quickest if the rows that
    read the same points follow each other.

    >>> A = sp.csr_array([[2.0, 0.0], [1.0, 1.0]])
    >>> factor = analyse(A, np.arange(2), np.array([[0.0], [1.0]])).factor(A)
    >>> factor.solve(np.array([7.0, 3.0])).round(12).tolist()
    [1.0, 2.0]
    """
    if library not in _LIBRARIES:
        raise ProblemError(f"There is no library {library!r}. Choose from {list(_LIBRARIES)}.")
    return _LIBRARIES[library](A, owner, coordinates)
