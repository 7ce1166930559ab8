"""Covariances and their derivatives."""
