"""Preconditioned conjugate gradients, for the columns of a matrix side by side."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kfpde.errors import ConvergenceError

Linear = Callable[[np.ndarray], np.ndarray]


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


def conjugate_gradients(
    operator: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    precondition: Linear,
    residual: np.ndarray,
    solution: np.ndarray,
    companion: np.ndarray,
    reference: np.ndarray,
    tolerance: float,
    patience: int,
    report: Callable[[str], None],
    dots: Callable[[np.ndarray, np.ndarray], np.ndarray] = dots,
) -> int:
    """Improve the solution in place until rᵀ P r ≤ tolerance² × reference. Returns the iterations.

    operator(d) gives the image of d, and something else linear in d that is summed in `companion`.
    It stalls if `patience` iterations do not gain a digit.
    """
    direction = precondition(residual)
    size = dots(residual, direction)
    reference = np.where(reference > 0, reference, 1.0)
    best = [float(np.sqrt(np.max(size / reference)))]
    while not best[-1] <= tolerance:
        if not np.isfinite(size).all() or (
            len(best) > patience and best[-1] > 0.1 * best[-1 - patience]
        ):
            raise stalled(best[-1], len(best) - 1)
        image, carried = operator(direction)
        # A column that is done stands still, so that its result does not depend on the others.
        active = size > tolerance**2 * reference
        length = np.divide(size, dots(direction, image), out=np.zeros_like(size), where=active)
        solution += length * direction
        companion += np.multiply(carried, length, out=carried)
        residual -= np.multiply(image, length, out=image)
        preconditioned = precondition(residual)
        size, before = dots(residual, preconditioned), size
        direction *= np.divide(size, before, out=np.zeros_like(size), where=active)
        direction += preconditioned
        best.append(min(best[-1], float(np.sqrt(np.max(np.abs(size) / reference)))))
        report(f"iteration {len(best) - 1}, residual {best[-1]:.0e}")
    return len(best) - 1
