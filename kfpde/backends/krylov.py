"""Preconditioned conjugate gradients, for the columns of a matrix side by side."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kfpde.backends.recycling import Recycled
from kfpde.errors import ConvergenceError

Linear = Callable[[np.ndarray], np.ndarray]
# The image of a direction, and something else linear in it that is summed along with it.
Operator = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Stalled(ConvergenceError):
    """The residual has stopped falling at any useful rate."""


def stalled(residual: float, iterations: int) -> Stalled:
    return Stalled(
        f"Conjugate gradients stalled at a residual of {residual:.0e} after {iterations} "
        "iterations. Try kf.Sparse(solver='direct'), more neighbors or a smaller kernel scale, "
        "and check that the conditions do not contradict each other."
    )


def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Column by column, and not by BLAS, whose sums depend on its threads."""
    return np.einsum("ij,ij->j", left, right)


class System(NamedTuple):
    """What is solved. It stalls if `patience` iterations do not gain a digit."""

    operator: Operator
    precondition: Linear
    patience: int
    report: Callable[[str], None]
    dots: Callable[[np.ndarray, np.ndarray], np.ndarray] = dots


class Approximation(NamedTuple):
    """A solution, the sum of what the operator carries for it, and its residual."""

    solution: np.ndarray
    companion: np.ndarray
    residual: np.ndarray


class ConjugateGradients:
    """An iteration that improves `now` in place, and can be taken further.

    Its `error` is the largest √(rᵀ P r / reference) of the columns. With directions `recycled`
    there is one column, and each new direction is made conjugate to all of them.
    """

    def __init__(
        self,
        system: System,
        start: Approximation,
        reference: np.ndarray,
        recycled: Recycled | None = None,
    ) -> None:
        self._system, self.now, self._recycled, self.iterations = system, start, recycled, 0
        self._reference = np.where(reference > 0, reference, 1.0)
        if recycled is not None and len(recycled):
            self._project(recycled)
        self._direction = self._preconditioned()
        if recycled is not None:
            self._direction = recycled.conjugate(self._direction)
        self._best = [self.error]

    @property
    def error(self) -> float:
        return float(np.sqrt(np.max(np.abs(self._size) / self._reference)))

    def until(self, tolerance: float) -> None:
        best, patience = self._best, self._system.patience
        while not self.error <= tolerance:
            if not np.isfinite(self._size).all() or (
                len(best) > patience and best[-1] > 0.1 * best[-1 - patience]
            ):
                raise stalled(best[-1], len(best) - 1)
            if self._recycled is None:
                self._step(tolerance)
            else:
                self._deflated_step(self._recycled)
            best.append(min(best[-1], self.error))
            self._system.report(f"iteration {self.iterations}, residual {best[-1]:.0e}")

    def _step(self, tolerance: float) -> None:
        # A column that is done stands still, so that its result does not depend on the others.
        before, direction = self._size, self._direction
        active = before > tolerance**2 * self._reference
        image, carried = self._system.operator(direction)
        curvature = self._system.dots(direction, image)
        length = np.divide(before, curvature, out=np.zeros_like(before), where=active)
        self._move(direction, image, carried, length)
        preconditioned = self._preconditioned()
        direction *= np.divide(self._size, before, out=np.zeros_like(before), where=active)
        direction += preconditioned

    def _deflated_step(self, recycled: Recycled) -> None:
        image, carried = self._system.operator(self._direction)
        length = recycled.add(self._direction, image, self.now.residual)
        self._move(self._direction, image, carried, length)
        self._direction = recycled.conjugate(self._preconditioned(), follows_step=True)
        if recycled.is_full:
            recycled.compress()
            self._project(recycled)
            self._direction = recycled.conjugate(self._preconditioned())

    def _project(self, recycled: Recycled) -> None:
        """Solve within the kept directions. No later step would, not even for rounding errors."""
        direction = recycled.solution(self.now.residual)
        self._move(direction, *self._system.operator(direction), 1.0)

    def _move(
        self,
        direction: np.ndarray,
        image: np.ndarray,
        carried: np.ndarray,
        length: np.ndarray | float,
    ) -> None:
        solution, companion, residual = self.now
        companion += np.multiply(carried, length, out=carried)
        residual -= np.multiply(image, length, out=image)
        solution += np.multiply(direction, length, out=image)
        self.iterations += 1

    def _preconditioned(self) -> np.ndarray:
        preconditioned = self._system.precondition(self.now.residual)
        self._size = self._system.dots(self.now.residual, preconditioned)
        return preconditioned


def conjugate_gradients(
    operator: Operator,
    precondition: Linear,
    residual: np.ndarray,
    solution: np.ndarray,
    companion: np.ndarray,
    reference: np.ndarray,
    tolerance: float,
    patience: int,
    report: Callable[[str], None],
) -> int:
    """Improve the solution in place until rᵀ P r ≤ tolerance² × reference. Gives the iterations."""
    system = System(operator, precondition, patience, report)
    run = ConjugateGradients(system, Approximation(solution, companion, residual), reference)
    run.until(tolerance)
    return run.iterations
