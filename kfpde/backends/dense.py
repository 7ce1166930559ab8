"""The exact back end: Θ as a matrix, and one Cholesky factorisation for each step."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, cho_solve, eigh, lapack, solve_triangular

from kfpde.backends.interface import Backend, Measured, Monitor, Rows, Step, Unmonitored
from kfpde.errors import CapacityError, ConvergenceError
from kfpde.kernels.compiled import in_threads, serial_blas
from kfpde.kernels.functionals import Functionals
from kfpde.kernels.threads import limited_blas

# With no nugget given, these are tried in turn.
_NUGGETS = (1e-14, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9, 1e-8)
# Up to here one thread is nearly as fast, and rounds the same way on every machine.
_SERIAL_ROWS = 2100
_ENTRIES_AT_ONCE = 8_000_000
_MOST_DRAWN = 10_000


def cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """The lower factor of a symmetric matrix, which it overwrites; None if there is none."""
    with _threads_for(len(matrix)):
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
    return None if failed or not np.isfinite(factor.diagonal()).all() else factor


def _threads_for(rows: int) -> AbstractContextManager[None]:
    return serial_blas() if rows <= _SERIAL_ROWS else limited_blas()


def _chunks(asked: Functionals, others: int) -> Iterator[Functionals]:
    size = max(1, _ENTRIES_AT_ONCE // others)
    return (asked.take(slice(start, start + size)) for start in range(0, max(len(asked), 1), size))


class DenseBackend(Backend):
    """`nuggets` has the user's η by field. The other fields share the `rung`-th default."""

    def __init__(
        self,
        fields: Mapping[str, Measured],
        nuggets: Mapping[str, float],
        adaptive: bool = True,
        rung: int = 0,
    ) -> None:
        super().__init__(fields)
        self._given, self._adaptive, self._rung = dict(nuggets), adaptive, rung
        self._interpolating: dict[str, np.ndarray] = {}

    def settings(self) -> dict[str, Any]:
        return {"nuggets": self._given, "adaptive": self._adaptive, "rung": self._rung}

    @property
    def description(self) -> str:
        return f"dense, {'adaptive' if self._adaptive else 'plain'} nugget {self._named_nuggets()}"

    def _nuggets(self) -> dict[str, float]:
        return {name: self._given.get(name, _NUGGETS[self._rung]) for name in self.fields}

    def _named_nuggets(self) -> str:
        nuggets = self._nuggets()
        if len(set(nuggets.values())) == 1:
            return f"{max(nuggets.values()):g}"
        return ", ".join(f"{value:g} for {name}" for name, value in nuggets.items())

    @cached_property
    def covariances(self) -> dict[str, np.ndarray]:
        return {name: kernel.matrix(each) for name, (kernel, each) in self.fields.items()}

    def added_variances(self) -> np.ndarray:
        """The diagonal of ηR, or of ηI."""

        def added(name: str, where: slice) -> np.ndarray:
            variances = self.deviations[where] ** 2
            if not self._adaptive:
                return np.full(len(variances), self._nuggets()[name])
            covariance, functionals = self.fields[name]
            if covariance.spots or covariance.warps:  # No variance is typical of its kind.
                return self._nuggets()[name] * variances
            weights = functionals.weights
            kind = weights.indices[weights.indptr[:-1]]
            typical = np.bincount(kind, variances)[kind] / np.bincount(kind)[kind]
            return self._nuggets()[name] * typical

        return self.by_field(added)

    def linearize(self, rows: Rows, monitor: Monitor) -> _DenseSystem:
        with monitor.phase("covariances"):
            covariances = self.covariances
        with monitor.phase("Cholesky"):
            while (factor := cholesky(self._row_covariance(rows, covariances))) is None:
                if self._given.keys() == self.fields.keys() or self._rung + 1 == len(_NUGGETS):
                    raise self._failure()
                self._rung += 1
        return _DenseSystem(self, rows, factor)

    def _row_covariance(self, rows: Rows, covariances: dict[str, np.ndarray]) -> np.ndarray:
        jacobian, count = rows.jacobian, len(rows.owner)
        out = (rows.noise + (jacobian * self.added_variances()) @ jacobian.T).toarray(order="C")
        parts = [(jacobian[:, where], covariances[name]) for name, where in self.slices.items()]

        def fill(start: int, stop: int) -> None:
            for part, covariance in parts:
                across = part[start:stop] @ _whole_rows(covariance)
                out[start:stop, start:] += (part[start:] @ across[:, : len(covariance)].T).T

        in_threads(fill, count, 96)
        return out

    def _failure(self) -> ConvergenceError:
        return ConvergenceError(
            f"The Cholesky factorisation failed with the nugget {self._named_nuggets()}: the "
            "covariance matrix is singular to rounding. Raise it with kf.Dense(nugget=...), keep "
            "adaptive=True, or use a smaller scale. A kernel of your own must be positive definite."
        )

    def _interpolation_factor(self, name: str) -> np.ndarray:
        if name not in self._interpolating:
            added = self.added_variances()[self.slices[name]]
            # Θ is far worse conditioned than the step's matrix, so it may need more.
            for extra in (0.0, *_NUGGETS):
                raised = added + extra * self.covariances[name].diagonal()
                if (factor := cholesky(self.covariances[name] + np.diag(raised))) is not None:
                    self._interpolating[name] = factor
                    break
            else:
                raise self._failure()
        return self._interpolating[name]

    def coefficients_of(self, values: np.ndarray) -> np.ndarray:
        return self.by_field(
            lambda name, where: cho_solve((self._interpolation_factor(name), True), values[where])
        )

    def predict(self, name: str, coefficients: np.ndarray, asked: Functionals) -> np.ndarray:
        covariance, known = self.fields[name]
        own = coefficients[self.slices[name]]
        # Unlike BLAS, einsum sums a row the same way whichever rows stand beside it.
        parts = (covariance.matrix(part, known) for part in _chunks(asked, len(known)))
        return np.concatenate([np.einsum("ij,j...->i...", part, own) for part in parts])

    def interpolation_variance(self, name: str, asked: Functionals) -> np.ndarray:
        covariance, known = self.fields[name]
        factor = self._interpolation_factor(name)
        explained = [
            np.sum(solve_triangular(factor, covariance.matrix(part, known).T, lower=True) ** 2, 0)
            for part in _chunks(asked, len(known))
        ]
        prior = covariance.variances(asked)
        return np.maximum(prior - np.concatenate(explained), np.finfo(float).eps * prior)

    def posterior(self, rows: Rows, rng: np.random.Generator) -> _DenseSystem:
        return self.linearize(rows, Unmonitored())


def _whole_rows(matrix: np.ndarray) -> np.ndarray:
    """The matrix with its rows' padding, which SciPy would otherwise copy it to be rid of."""
    shape = len(matrix), matrix.strides[0] // matrix.itemsize
    return np.lib.stride_tricks.as_strided(matrix, shape, writeable=False)


class _DenseSystem:
    """The factored G of one step. It is also the exact posterior."""

    def __init__(self, backend: DenseBackend, rows: Rows, factor: np.ndarray) -> None:
        self._backend, self._jacobian, self._factor = backend, rows.jacobian, factor
        self._added = backend.added_variances()[:, None]

    def _whitened(self, columns: np.ndarray, trans: int = 0) -> np.ndarray:
        with _threads_for(len(columns)):
            return solve_triangular(self._factor, columns, trans, lower=True, check_finite=False)

    def solve(self, targets: np.ndarray, tolerance: float, similar: Step | None = None) -> Step:
        whitened, covariances = self._whitened(targets), self._backend.covariances
        weights = self._jacobian.T @ self._whitened(whitened, trans=1)
        with serial_blas():
            values = self._backend.by_field(lambda name, where: covariances[name] @ weights[where])
            return Step(values + self._added * weights, weights, whitened.T @ whitened)

    def _explained(self, name: str, asked: Functionals) -> np.ndarray:
        covariance, known = self._backend.fields[name]
        part = self._jacobian[:, self._backend.slices[name]]
        return self._whitened(part @ covariance.matrix(known, asked))

    def variance(self, name: str, asked: Functionals) -> np.ndarray:
        parts = _chunks(asked, self._backend.size)
        explained = np.concatenate([np.sum(self._explained(name, x) ** 2, 0) for x in parts])
        prior = self._backend.fields[name].covariance.variances(asked)
        return np.maximum(prior - explained, np.finfo(float).eps * prior)

    def draw(
        self, asked: Mapping[str, Functionals], count: int, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        sizes = [len(each) for each in asked.values()]
        if sum(sizes) > _MOST_DRAWN:
            raise CapacityError(
                f"The dense back end draws at most {_MOST_DRAWN:,} values jointly, not "
                f'{sum(sizes):,}. Ask at fewer points, or solve with backend="sparse".'
            )
        fields = self._backend.fields
        prior = block_diag(*(fields[name].covariance.matrix(each) for name, each in asked.items()))
        explained = np.hstack([self._explained(name, each) for name, each in asked.items()])
        units = np.sqrt(np.where(prior.diagonal() > 0, prior.diagonal(), 1))[:, None]
        variances, directions = eigh((prior - explained.T @ explained) / units / units.T)
        white = np.sqrt(np.maximum(variances, 0))[:, None] * rng.normal(size=(len(units), count))
        draws = np.split(units * (directions @ white), np.cumsum(sizes)[:-1])
        return dict(zip(asked, draws, strict=True))
