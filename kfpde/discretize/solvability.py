"""Conditions that leave a body free to move, or that no balance can meet."""

from __future__ import annotations

import functools

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from kfpde.backends.point_elimination import eliminate_by_point
from kfpde.discretize.balanced_collocation import BalancedCollocation, collocated_with_balances
from kfpde.discretize.balances import Balancing
from kfpde.errors import ConvergenceError, ProblemError
from kfpde.problem import Collocation, Formulation
from kfpde.problem.priors import Profile

# A mode or a total that the rows feel less than this of is free, or fixed.
_ROUNDING = 1e-9
# A share of the flow that is missing, on two sets of points alike, is no fault of the quadrature.
_MISSING, _ALIKE, _CONFIRMING_POINTS = 0.02, 0.15, 6000


def check_solvable(formulation: Formulation, collocation: Collocation, scales: np.ndarray) -> None:
    if not isinstance(collocation, BalancedCollocation):
        return _check_held(collocation)
    _check_held(collocation.plain)
    missing = _missing_shares(collocation)
    if np.abs(missing).max() > _MISSING:
        laws, points = collocation.laws, formulation.domain.sample_scaled
        finer = collocated_with_balances(
            formulation, points(_CONFIRMING_POINTS, scales), Balancing(laws), scales
        )
        assert isinstance(finer, BalancedCollocation)
        for law, first, second in zip(laws, missing, _missing_shares(finer), strict=True):
            if abs(second) > _MISSING and abs(first - second) < _ALIKE * abs(second):
                which = "one equation of " * (len(law.rule.residual.reads) > 1)
                raise ProblemError(
                    f"What flows in cannot flow out: the conditions fix the whole flux of {which}"
                    f"{law.rule.label}, and {abs(second):.0%} of it is left over. Give it an "
                    "outlet, where a pressure or a value is stated in place of the flow, or make "
                    "the inflow, the outflow and the sources add up."
                )
    return None


def _check_held(collocation: Collocation) -> None:
    """Rigid motions are among the fields that are linear in the axes."""
    X = collocation.points.coordinates
    center, extents = X.mean(axis=0), np.ptp(X, axis=0)

    def linear(axis: int, Y: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
        if not any(orders):
            return (Y[:, axis] - center[axis]) / extents[axis]
        return np.full(len(Y), (sum(orders) == orders[axis] == 1) / extents[axis])

    profiles: list[Profile] = [
        1.0,
        *(functools.partial(linear, axis) for axis in range(X.shape[1])),
    ]
    layouts = collocation.layouts.values()
    modes = block_diag(*(np.column_stack(list(map(each.measure, profiles))) for each in layouts))
    # Away from the first guess, where a nonlinear condition may happen to be flat.
    state = collocation.initial() + modes @ np.random.default_rng(0).uniform(0.1, 0.2, len(modes.T))
    jacobian = collocation.linearize(state, collocation.initial_parameters()).jacobian
    if not np.isfinite(jacobian.data).all():
        return
    felt, sizes = jacobian @ modes, abs(jacobian) @ np.abs(modes)
    rows = sizes.max(axis=1, keepdims=True) + 1e-300
    columns = np.linalg.norm(sizes / rows, axis=0) + 1e-300
    _, strengths, directions = np.linalg.svd(felt / rows / columns, full_matrices=False)
    if len(free := directions[strengths < _ROUNDING]):
        parts = np.abs(free).reshape(len(free), len(layouts), -1) > 1e-3
        names = ", ".join(np.array(list(collocation.layouts))[parts.any(axis=(0, 2))])
        motion, added = ("spin", "linear part") if parts[..., 1:].any() else ("slide", "constant")
        raise ProblemError(
            f"The conditions do not fix {names}: some {added} can be added and all of them still "
            f"hold, as when a solid is free to {motion}. Hold it on a part of the boundary, or at "
            "enough single points with on=kf.At(points)."
        )


def _missing_shares(collocation: BalancedCollocation) -> np.ndarray:
    """By law: its total over the sum of its terms' sizes, if the boundary conditions fix that."""
    plain, laws, z = collocation.plain, len(collocation.laws), collocation.initial()
    residual, jacobian, _ = collocation.linearize(z, collocation.initial_parameters())
    held = np.flatnonzero(~plain.is_interior & (plain.owner >= 0))
    owner = np.concatenate([each.owner for each in plain.measurements.values()])
    if not (np.isfinite(jacobian.data).all() and abs(jacobian[held]).sum(axis=1).all()):
        return np.zeros(laws)
    try:
        inverse, basis = eliminate_by_point(jacobian[held], plain.owner[held], owner)
    except ConvergenceError:  # The solve names this.
        return np.zeros(laws)
    step, first = inverse @ -residual[held], len(plain.owner)
    hats = sp.block_diag([np.ones((1, count)) for count in collocation.counts], format="csr")
    totals = sp.csr_array(hats @ jacobian[first:])
    is_fixed = abs(totals @ basis).sum(axis=1) <= _ROUNDING * abs(totals).sum(axis=1)
    net = hats @ residual[first:] + totals @ step
    gross = hats @ np.abs(residual[first:]) + abs(totals) @ np.abs(step)
    # A flow along the walls leaves rounding alone in the total.
    gross += _ROUNDING**0.5 * (hats @ (abs(jacobian[first:]) @ np.abs(z + step)))
    return np.nan_to_num(is_fixed * net / (gross + 1e-300))
