"""How well kernels explain linearised conditions and data."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve, lapack, solve_triangular

from kfpde.backends.dense import cholesky
from kfpde.backends.interface import DATA, row_deviations, scaled_matrix
from kfpde.kernels.covariance import Covariance, RadialCovariance, radial
from kfpde.kernels.functionals import Functionals
from kfpde.nonlinear.discrete_solution import DiscreteSolution

_NUGGET = 1e-12
_DIFFERENCE = 2e-3


class _Read(NamedTuple):
    """One field's part in the rows: sums of functionals, each at one point."""

    pieces: Functionals
    sums: sp.csr_array | None


def with_logs(covariance: Covariance, logs: np.ndarray) -> Covariance:
    """The kernel with these logarithms of its scales, and then of its amplitude."""
    *scales, amplitude = np.exp(logs).tolist()
    return dataclasses.replace(radial(covariance), scales=tuple(scales), amplitude=amplitude)


def logs_of(covariance: Covariance) -> np.ndarray:
    return np.log([*covariance.scales, radial(covariance).amplitude])


def _read(jacobian: sp.csr_array, functionals: Functionals) -> _Read:
    entries, points = jacobian.tocoo(), len(functionals.points)
    pairs = entries.row.astype(np.int64) * points + functionals.owner[entries.col]
    pairs, piece = np.unique(pairs, return_inverse=True)
    matrix = sp.csr_array(
        (entries.data, (piece, entries.col)), shape=(len(pairs), len(functionals))
    )
    rows, shape = pairs // points, (jacobian.shape[0], len(pairs))
    sums = sp.csr_array((np.ones(len(pairs)), (rows, np.arange(len(pairs)))), shape=shape)
    one_each = np.array_equal(rows, np.arange(jacobian.shape[0]))
    return _Read(functionals.combined(matrix, pairs % points), None if one_each else sums)


class Evidence:
    """The rows' targets as a draw from N(0, G), for the kernels of the fields in `names`.

    The other fields keep their `kernels`. With `of_data` it is the density of the observations
    alone, given the other rows. Those then come first, and `known` counts them.
    """

    def __init__(
        self,
        stage: DiscreteSolution,
        kernels: Mapping[str, Covariance],
        names: list[str],
        criterion: str,
        of_data: bool = False,
    ) -> None:
        backend, rows = stage.fit.backend, stage.fit.rows
        is_known = (rows.kind != DATA) & of_data
        order, self.known = np.argsort(~is_known, kind="stable"), int(is_known.sum())
        factors = 1 / row_deviations(rows, backend.deviations)
        jacobian = scaled_matrix(rows.jacobian, factors, np.ones(backend.size))[order]
        self.targets = (stage.targets * factors)[order]
        self.leave_one_out = criterion == "cross-validation"
        # The stage's kernels have the spots and warps of its points.
        self.kernels = {
            name: with_logs(own, logs_of(kernels[name]))
            if isinstance(own, RadialCovariance)
            else own
            for name, own in stage.kernels.items()
        }
        self._reads = {
            name: _read(jacobian[:, where], backend.fields[name].functionals)
            for name, where in backend.slices.items()
            if jacobian[:, where].count_nonzero()
        }
        self.names = [name for name in names if name in self._reads]
        held = [self.gram(name, self.kernels[name]) for name in self._reads if name not in names]
        self.fixed = None
        if held or rows.noise.count_nonzero():
            noise = scaled_matrix(rows.noise, factors, factors)[order][:, order]
            self.fixed = sum(held, noise.toarray())

    def gram(self, name: str, covariance: Covariance) -> np.ndarray:
        pieces, sums = self._reads[name]
        matrix = covariance.matrix(pieces)
        matrix = matrix if sums is None else sums @ (sums @ matrix).T
        matrix[np.diag_indices(len(matrix))] *= 1 + _NUGGET
        return matrix

    def trial(self, logs: np.ndarray) -> Trial:
        """For a row of logarithms for each of the names."""
        pairs = zip(self.names, logs, strict=True)
        return Trial(self, logs, {n: self.gram(n, with_logs(self.kernels[n], x)) for n, x in pairs})


class Trial:
    """One choice of kernels. `score` is the negative log density; lower is better."""

    def __init__(
        self, evidence: Evidence, logs: np.ndarray, grams: Mapping[str, np.ndarray]
    ) -> None:
        self._evidence, self.logs, self._grams = evidence, logs, grams
        total = np.zeros_like(next(iter(grams.values())), order="C")
        for part in [*grams.values(), *([] if evidence.fixed is None else [evidence.fixed])]:
            total += part
        self._factor, self.score = cholesky(total), np.inf
        if self._factor is None:
            return
        self._alpha = cho_solve((self._factor, True), evidence.targets, check_finite=False)
        if evidence.leave_one_out:
            precisions = self._inverse.diagonal()
            terms = (self._alpha**2 / precisions - np.log(precisions)) / 2
        else:
            white = solve_triangular(self._factor, evidence.targets, lower=True, check_finite=False)
            terms = white**2 / 2 + np.log(self._factor.diagonal())
        self.score = terms[evidence.known :].sum()

    @cached_property
    def _inverse(self) -> np.ndarray:
        return _inverse_from(self._factor)

    @cached_property
    def _of_known(self) -> tuple[np.ndarray, np.ndarray]:
        """G⁻¹ and G⁻¹ b for the known targets alone."""
        known = self._evidence.known
        assert self._factor is not None
        inverse = _inverse_from(self._factor[:known, :known]) if known else np.zeros((0, 0))
        return inverse, inverse @ self._evidence.targets[:known]

    def amplified(self, change: np.ndarray | float) -> Trial:
        """With the logarithms of the amplitudes raised by `change`."""
        logs = self.logs.copy()
        logs[:, -1] += change
        factors = np.exp(2 * (logs - self.logs)[:, -1])
        pairs = zip(self._grams.items(), factors, strict=True)
        return Trial(self._evidence, logs, {name: gram * factor for (name, gram), factor in pairs})

    def surprise(self) -> float:
        """The logarithm of the factor by which all amplitudes look too small."""
        alpha, fixed = self._alpha, self._evidence.fixed
        if fixed is None and self._evidence.leave_one_out:
            ratio = np.mean(alpha**2 / self._inverse.diagonal())
        elif fixed is None:
            ratio = self._evidence.targets @ alpha / len(alpha)
        else:
            seen = sum(alpha @ gram @ alpha for gram in self._grams.values())
            known = self._evidence.known
            seen -= self._evidence.targets[:known] @ self._of_known[1]
            ratio = seen / max(len(alpha) - known - np.vdot(self._inverse, fixed), 1e-6)
        return float(np.log(max(ratio, 1e-12)) / 2)

    def slope_and_curvature(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the average information, along the directions and each amplitude."""
        alpha, inverse, known = self._alpha, self._inverse, self._evidence.known
        known_inverse, known_alpha = self._of_known
        if self._evidence.leave_one_out:
            variances = (np.arange(len(alpha)) >= known) / inverse.diagonal()
            weights = (inverse * (1 + alpha**2 * variances) * variances / 2) @ inverse
            weights -= np.outer(inverse @ (alpha * variances), alpha)
        else:
            weights = (inverse - np.outer(alpha, alpha)) / 2
            weights[:known, :known] -= (known_inverse - np.outer(known_alpha, known_alpha)) / 2
        slopes, images = [], []
        for (name, gram), logs in zip(self._grams.items(), self.logs, strict=True):
            base = np.einsum("ij,ij", weights, gram), gram @ alpha
            for shift in _DIFFERENCE * directions:
                kernel = with_logs(self._evidence.kernels[name], logs + shift)
                moved = self._evidence.gram(name, kernel)
                moved -= gram
                slopes.append(np.einsum("ij,ij", weights, moved) / _DIFFERENCE)
                images.append(moved @ alpha / _DIFFERENCE)
            slopes.append(2 * base[0])
            images.append(2 * base[1])
        assert self._factor is not None
        white = solve_triangular(self._factor, np.transpose(images), lower=True)[known:]
        return np.array(slopes), white.T @ white / 2


def _inverse_from(factor: np.ndarray | None) -> np.ndarray:
    lower = np.tril(lapack.dpotri(factor, lower=True)[0])
    return lower + np.tril(lower, -1).T
