"""pykdtree's tree, within the limit on threads."""

from __future__ import annotations

from typing import Any

from pykdtree import kdtree

from kfpde.kernels.threads import limited_openmp


class KDTree(kdtree.KDTree):
    """Left alone, every thread that queries a tree would start one more for each core."""

    def query(self, *arguments: Any, **options: Any) -> Any:
        with limited_openmp():
            return super().query(*arguments, **options)
