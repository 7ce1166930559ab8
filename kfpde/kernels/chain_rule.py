"""Faà di Bruno's formula for the partial derivatives of G(ξ(x))."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from kfpde.kernels.functionals import MultiIndex


def chain_terms(orders: Sequence[int]) -> list[tuple[int, tuple[MultiIndex, ...]]]:
    """Pairs (count, factors): ∂^orders G(ξ) = Σ count · G^(len(factors))(ξ) · Π ∂^factor ξ.

    >>> chain_terms((2,))
    [(1, ((2,),)), (1, ((1,), (1,)))]
    """
    terms: Counter[tuple[MultiIndex, ...]] = Counter({(): 1})
    for axis in (axis for axis, times in enumerate(orders) for _ in range(times)):
        previous, terms = terms, Counter()
        for factors, count in previous.items():
            # The derivative falls on one factor, or on G, which makes a new factor of ξ itself.
            for k, factor in enumerate((*factors, (0,) * len(orders))):
                raised = (*factor[:axis], factor[axis] + 1, *factor[axis + 1 :])
                terms[tuple(sorted((*factors[:k], raised, *factors[k + 1 :])))] += count
    return [(count, factors) for factors, count in terms.items()]
