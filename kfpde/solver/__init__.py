"""Gauss–Newton and what drives it: coarse to fine, time slabs, learning, refinement."""
