"""Covariances and their derivatives."""

from kfpde.kernels.kernel import Gaussian, Kernel, Matern, ScaleFree

__all__ = ["Gaussian", "Kernel", "Matern", "ScaleFree"]
