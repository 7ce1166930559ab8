"""Which flux a mixed derivative belongs to, read off the boundary conditions.

a ∂ᵢ∂ⱼu is the divergence of a ∂ⱼu along i, or of a ∂ᵢu along j, or of any blend. All blends
balance in the limit, but only one is the stress whose traction the user has stated. The others add
a rotation, which in a slender part dwarfs the stress, and so does the error of its integral.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from kfpde.problem import Collocation
from kfpde.problem.fluxes import BalanceLaw, ReadLaw, State
from kfpde.problem.jets import Axes, Read

_MOST_POINTS = 400
# What is less than this share of a flux is rounding.
_EXACT = 1e-7


def _stated(collocation: Collocation, index: np.ndarray, reads: Sequence[Read]) -> np.ndarray:
    """Of shape (points, rows, reads): the boundary conditions' coefficients of these slopes."""
    jacobian = collocation.linearize(collocation.initial(), collocation.initial_parameters())[1]
    rows = np.flatnonzero(np.isin(collocation.owner, index) & ~collocation.is_interior)
    rows = rows[np.argsort(collocation.owner[rows], kind="stable")]
    owner, jacobian = collocation.owner[rows], jacobian[rows]
    rank = np.arange(len(rows)) - np.searchsorted(owner, owner)
    stated = np.zeros((len(index), rank.max(initial=0) + 1, len(reads)))
    for k, read in enumerate(reads):
        measured = collocation.measurements[read.field]
        assert not isinstance(read.derivative, str)
        shares = measured.weights @ [
            dict(op).get(read.derivative, 0.0) for op in measured.operators
        ]
        own = jacobian[:, collocation.slices[read.field]] @ shares
        stated[np.searchsorted(index, owner), rank, k] = np.nan_to_num(own, posinf=0, neginf=0)
    return stated / (np.linalg.norm(stated, axis=2, keepdims=True) + 1e-300)


def split_as_stated(
    law: BalanceLaw,
    state: State,
    collocation: Collocation,
    axes: Axes,
    boundary: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> BalanceLaw:
    """`boundary` has points by their number in `state` and in `collocation`, and their normals."""
    if not isinstance(law, ReadLaw) or all(term.share == 1 for term in law.terms):
        return law
    index, once = np.unique(boundary[1], return_index=True)
    every = max(len(index) // _MOST_POINTS, 1)
    index, (own, _, normals) = index[::every], (each[once[::every]] for each in boundary)
    coefficients, reads = law.coefficients(state), sorted({term.carried for term in law.terms})
    reads = [Read(field, each) for field in {r.field: 0 for r in reads} for each in axes.pure(1)]
    mixed = sorted({term.read for term in law.terms if term.share != 1})
    signs = [1 if term.axis == np.argmax(term.read.derivative) else -1 for term in law.terms]
    # F · n by slope, and then its change with each mixed derivative's shift from an even split.
    flux = np.zeros((len(index), len(reads), 1 + len(mixed)))
    for term, sign in zip(law.terms, signs, strict=True):
        if term.carried in reads:
            size = np.nan_to_num(coefficients[term.read][own] * normals[:, term.axis])
            flux[:, reads.index(term.carried), 0] += term.share * size
            if term.read in mixed:
                flux[:, reads.index(term.carried), 1 + mixed.index(term.read)] += sign * size
    flux /= np.linalg.norm(flux[..., :1], axis=1, keepdims=True) + 1e-300
    stated = _stated(collocation, index, reads)
    flux -= np.linalg.pinv(stated, _EXACT) @ (stated @ flux)
    flux[np.abs(flux) < _EXACT] = 0
    left = flux[..., :1] - flux[..., 1:] @ (np.linalg.pinv(flux[..., 1:], _EXACT) @ flux[..., :1])
    # Only where some blend is what the conditions state: a wall that is held says nothing.
    flux = flux[np.linalg.norm(left, axis=(1, 2)) < 10 * _EXACT].reshape(-1, 1 + len(mixed))
    if not len(flux):
        return law
    shifts = dict(zip(mixed, np.linalg.lstsq(flux[:, 1:], -flux[:, 0], 1e-4)[0], strict=True))
    terms = (
        term._replace(share=term.share + sign * shifts.get(term.read, 0.0))
        for term, sign in zip(law.terms, signs, strict=True)
    )
    return dataclasses.replace(law, terms=tuple(terms))
