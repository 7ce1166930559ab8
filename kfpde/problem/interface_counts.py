"""Checks that each interface has as many conditions as the equations beside it demand."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.geometry.checks import location
from kfpde.geometry.regions import without_region
from kfpde.problem.collocation import Model
from kfpde.problem.coverage import total_order
from kfpde.problem.jets import Axes, Read
from kfpde.problem.residuals import Linear
from kfpde.problem.rules import Rule
from kfpde.problem.sites import Sites, contacts_of


def check_interfaces(placed: Sequence[Sites], points: Points, model: Model, has_data: bool) -> None:
    """Data can make up for too few conditions, but not for too many."""
    if not placed or (support := placed[0].rule.support) is None:
        return
    regions, (index, piece, _) = support.regions, points.contacts
    is_smooth = np.bincount(index)[index] == 2
    for one, other in sorted({(a, b) for a, b in regions.sides.tolist() if a < b}):
        pair = regions.regions[one], regions.regions[other]
        ours = np.isin(piece, regions.pieces_between(*pair) + regions.pieces_between(*pair[::-1]))
        if not len(point := np.flatnonzero(np.bincount(index, ours & is_smooth) == 2)):
            continue
        sides = [[s for s in placed if s.rule.is_interior and s.rule.region == r] for r in pair]
        stated, exact, rules = np.zeros(len(point), int), np.zeros(len(point), int), []
        for rule in (sites.rule for sites in placed):
            if rule.support and rule.support.walls and rule.points is None:
                held = np.isin(point, index[ours & contacts_of(rule, points)])
                stated += len(rule.residual.reads) * held
                exact += len(rule.residual.reads) * held * (not rule.slack)
                rules += [rule] if held.any() else []
        between = f"between {pair[0]} and {pair[1]}"
        needed = np.add(*(total_order(side, point, model, even=True) for side in sides)) // 2
        if not has_data and len(short := np.flatnonzero(stated < needed)):
            k = short[len(short) // 2]
            raise ProblemError(
                f"There are too few conditions on the interface {between}: {stated[k]} at "
                f"{location(points.coordinates[point[k]])}, where the equations need {needed[k]}. "
                f"Add what is missing with kf.Interface(..., between={pair!r}). That must give "
                "all the conditions of each field that it reads, such as one for the value and "
                "one for the flux, and a field that ends here needs its own."
            )
        most = _most([[sites.rule for sites in side] for side in sides], model.axes)
        if exact.max() > most and not all(isinstance(rule.residual, Linear) for rule in rules):
            raise ProblemError(
                f"There are too many conditions on the interface {between}: {exact.max()}, where "
                f"the equations can meet {most}. They are {'; '.join(r.label for r in rules)}. "
                "Remove what is surplus, and keep a whole flux, with any pressure, in one kf.div."
            )


def _most(sides: Sequence[Sequence[Rule]], axes: Axes) -> float:
    """Half the degrees of the two sides' symbols. A field of odd order that ends here adds one."""
    from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

    degree, odd = 0, []
    for equations in sides:
        rows = [reads for rule in equations for reads in rule.residual.reads]
        fields = list(dict.fromkeys(read.field for reads in rows for read in reads))
        if len(rows) != len(fields) or not rows:
            return math.inf
        orders = np.array([[_order(reads, field, axes) for field in fields] for reads in rows])
        degree += np.maximum(orders[linear_sum_assignment(orders, maximize=True)], 0).sum()
        odd.append({without_region(f) for f, k in zip(fields, orders.max(0), strict=True) if k % 2})
    return math.ceil(degree / 2) + len(odd[0] ^ odd[1])


def _order(reads: Sequence[Read], field: str, axes: Axes) -> int:
    """In space. A field that is not read gets one so low that it is never paired with the row."""
    own = [read.order - axes.time_order(read.derivative) for read in reads if read.field == field]
    return max(own, default=-100)
