"""Nonlinear PDEs and inverse problems with Gaussian processes."""
