"""pykdtree's tree, within the limit on threads."""

from __future__ import annotations

from typing import Any

import numpy as np
from pykdtree import kdtree

from kfpde.kernels.threads import limited_openmp

# In neighbours found. After a query OpenMP's threads spin a while, and keep ours from the cores.
_WORTH_THREADS = 200_000


class KDTree(kdtree.KDTree):
    """Left alone, every thread that queries a tree would start one more for each core."""

    def query(self, query_pts: np.ndarray, k: int = 1, *others: Any, **options: Any) -> Any:
        with limited_openmp(is_serial=len(query_pts) * k < _WORTH_THREADS):
            return super().query(query_pts, k, *others, **options)
