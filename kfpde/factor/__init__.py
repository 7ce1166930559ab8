"""The sparse inverse-Cholesky factor by itself: arrays in, arrays out."""

from kfpde.factor.ordering import maximin_order
from kfpde.factor.standalone import Factor, Measurement, sparse_cholesky

__all__ = ["Factor", "Measurement", "maximin_order", "sparse_cholesky"]
