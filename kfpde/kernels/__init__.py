"""Covariances and their derivatives."""

from kfpde.kernels.kernel import Gaussian, Kernel, Matern

__all__ = ["Gaussian", "Kernel", "Matern"]
