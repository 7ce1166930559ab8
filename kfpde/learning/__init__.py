"""Matérn kernels fitted to coarse solves and to data."""
