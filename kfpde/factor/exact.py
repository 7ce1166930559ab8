"""The scale-free prior's whole inverse Cholesky factor, which the sparse one approximates."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, lstsq, qr, solve_triangular

from kfpde.errors import ConvergenceError
from kfpde.factor.pointwise import Root
from kfpde.kernels.covariance import ScaleFreeCovariance
from kfpde.kernels.functionals import Functionals, MultiIndex

# Of each variance, for what rounding does to the matrix.
_NUGGETS = 1e-14, 1e-13, 1e-12, 1e-10, 1e-8
# A polynomial that the functionals see less than this of is one that they do not see.
_UNSEEN = 1e-9


def exact_root(
    covariance: ScaleFreeCovariance, functionals: Functionals, order: np.ndarray, flat_points: int
) -> Root:
    """Each functional is conditioned on all that come before it in the points' `order`."""
    rank = np.argsort(order)[functionals.owner]
    sequence, flat = np.argsort(rank, kind="stable"), int(np.sum(rank < flat_points))
    ordered, units = functionals.take(sequence), np.array(covariance.radial.units)
    X = (ordered.points[ordered.owner] - ordered.points.mean(axis=0)) * units
    terms: dict[MultiIndex, np.ndarray] = defaultdict(lambda: np.zeros(len(X)))
    for operator, weights in zip(ordered.operators, ordered.weights.toarray().T, strict=True):
        for orders, factor in operator:
            terms[orders] += weights * factor * np.prod(units**orders)
    sizes = np.max(np.abs(list(terms.values())), axis=0)
    terms = {orders: each / sizes for orders, each in terms.items()}
    contrasts, kept = _contrasts(_polynomials(X, terms, covariance.degree), flat)
    gram = contrasts @ (contrasts @ _gram(X, terms, covariance.smoothness)).T
    white = solve_triangular(_cholesky(gram), contrasts.toarray(), lower=True)
    matrix = (white[kept >= flat] / sizes)[:, np.argsort(sequence)] / covariance.amplitude
    return Root(sp.csr_array(matrix), sequence[kept[kept >= flat]])


def _cholesky(gram: np.ndarray) -> np.ndarray:
    variances = gram.diagonal().copy()
    for nugget in _NUGGETS:
        np.fill_diagonal(gram, (1 + nugget) * variances)
        lower, failed = lapack.dpotrf(gram, lower=True)
        if not failed:
            return lower
    raise ConvergenceError(
        'The dense prior is singular to rounding on these points. Use backend="sparse".'
    )


def _polynomials(X: np.ndarray, terms: dict[MultiIndex, np.ndarray], degree: int) -> np.ndarray:
    """What each functional makes of each monomial."""
    columns = []
    for powers in itertools.product(range(degree + 1), repeat=X.shape[1]):
        if sum(powers) <= degree:
            column = sum(
                weights
                * math.prod(map(math.perm, powers, orders))
                * np.prod(X ** np.maximum(np.subtract(powers, orders), 0), axis=1)
                for orders, weights in terms.items()
            )
            columns.append(column / (np.linalg.norm(column) + 1e-300))
    return np.column_stack(columns)


def _contrasts(polynomials: np.ndarray, flat: int) -> tuple[sp.csr_array, np.ndarray]:
    """Each functional less what a few early ones predict of it on polynomials, and its number."""
    count, rank = len(polynomials), np.linalg.matrix_rank(polynomials, _UNSEEN)
    while np.linalg.matrix_rank(polynomials[: max(flat, 1)], _UNSEEN) < rank:
        flat += 1 + flat // 4
    anchors = qr(polynomials[:flat].T, mode="r", pivoting=True)[1][:rank]
    kept, identity = np.setdiff1d(np.arange(count), anchors), sp.eye_array(count, format="csr")
    predictions = sp.csr_array(lstsq(polynomials[anchors].T, polynomials[kept].T)[0].T)
    return identity[kept] - predictions @ identity[anchors], kept


def _gram(X: np.ndarray, terms: dict[MultiIndex, np.ndarray], smoothness: int) -> np.ndarray:
    """Of the first odd power in the Matérn kernel's series."""
    power, gram = 2 * smoothness + 1, np.zeros((len(X), len(X)))
    for (left, a), (right, b) in itertools.product(terms.items(), repeat=2):
        i, j = np.flatnonzero(a), np.flatnonzero(b)
        block = _derivative(X[i, None] - X[j], power, tuple(np.add(left, right)))
        gram[np.ix_(i, j)] += (-1) ** sum(right) * np.outer(a[i], b[j]) * block
    return gram * (-1) ** (smoothness + 1) * power / math.prod(range(power, 0, -2)) ** 2


def _derivative(offsets: np.ndarray, power: int, orders: MultiIndex) -> np.ndarray:
    """Of r to an odd power above the order, as a function of r²/2."""
    r = np.linalg.norm(offsets, axis=-1)
    total, safe = np.zeros(r.shape), np.where(r > 0, r, 1)
    for pairs in itertools.product(*(range(order // 2 + 1) for order in orders)):
        steps = sum(orders) - sum(pairs)
        term = math.prod(range(power, power - 2 * steps, -2)) * safe ** (power - 2.0 * steps)
        for axis, (order, k) in enumerate(zip(orders, pairs, strict=True)):
            ways = math.perm(order, 2 * k) // (2**k * math.factorial(k))
            term = term * ways * offsets[..., axis] ** (order - 2 * k)
        total += term
    return np.where(r > 0, total, 0)
