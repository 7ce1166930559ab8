"""How fast each field is carried and how fast it diffuses, from the slopes of its equation."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kfpde.geometry.regions import in_region
from kfpde.problem.jets import Read
from kfpde.problem.residuals import Slopes
from kfpde.problem.rules import Rule
from kfpde.stepping.evolution import Evolution


class Character(NamedTuple):
    """By field and place, with lengths in scales. All are 0 for a field without a time derivative.

    `mass` is the coefficient of its highest one. A ripple of wavenumber k moves at about `speed`
    plus k times `dispersion`. `diffusivity` is that of a first-order field's slowest axis, and
    `smoothing` the same for its fourth derivatives. Both are negative if they roughen.
    """

    mass: np.ndarray
    speed: np.ndarray
    dispersion: np.ndarray
    diffusivity: np.ndarray
    smoothing: np.ndarray


@np.errstate(all="ignore")
def character_of(evolution: Evolution, slopes: Sequence[Mapping[Read, np.ndarray]]) -> Character:
    """`slopes` are those of each field's equation, by the clock."""
    names, count = evolution.names, len(next(iter(slopes[0].values())))
    mass, drives = np.zeros((len(names), count)), np.zeros((2, len(names), len(names), count))
    even = np.zeros((2, len(names), evolution.dimension, count))
    for field, own in enumerate(slopes):
        top = evolution.time_orders[names[field]]
        if (
            top not in (1, 2)
            or (rate := Read(names[field], (0,) * evolution.dimension + (top,))) not in own
        ):
            continue
        mass[field] = own[rate]
        for read, slope in own.items():
            (kind, in_time), order = evolution.split(read), evolution.space_order(read)
            if in_time or not order or not (isinstance(kind, str) or max(kind) == order):
                continue
            ratio, other = np.where(own[rate] != 0, slope / own[rate], 0.0), names.index(read.field)
            for axis in (
                range(evolution.dimension) if isinstance(kind, str) else [kind.index(order)]
            ):
                scaled = ratio / evolution.scales[axis] ** order
                if top == 1 and other == field and order in (2, 4):
                    even[order // 2 - 1, field, axis] += (-1) ** (order // 2) * scaled
                elif order in (top, 2 * top):
                    drives[order // top - 1, field, other] += np.abs(scaled) ** (1 / top)
    # Two fields that drive each other, as in sound, travel at the geometric mean.
    return Character(mass, *np.sqrt(drives * drives.swapaxes(1, 2)).sum(axis=2), *even.min(axis=2))


class Diffusion(NamedTuple):
    """Residual `number` is of first order in time, and its highest derivatives are its field's own.

    They are of the even `order`, and those along single axes are `highest`.
    """

    number: int
    field: int
    rate: Read
    highest: list[Read]
    order: int
    direction: int

    def strength(self, slopes: Mapping[Any, np.ndarray], read: Read) -> np.ndarray:
        """Positive where this derivative smooths the field."""
        return (-1) ** (self.order // 2) * self.direction * slopes[read] / slopes[self.rate]


def diffusions(evolution: Evolution) -> dict[Rule, list[Diffusion]]:
    found = defaultdict(list)
    for (rule, j), field in evolution.governed.items():
        reads, name = rule.residual.reads[j], in_region(evolution.names[field], rule.region)
        rate, top = (
            Read(name, (0,) * evolution.dimension + (1,)),
            max(map(evolution.space_order, reads)),
        )
        highest = [read for read in reads if evolution.space_order(read) == top]
        is_own = all(read.field == name for read in highest) and top in (2, 4)
        is_own &= top == max(evolution.space_orders.values())
        pure = [r for r in highest if isinstance(r.derivative, str) or max(r.derivative) == top]
        if is_own and pure and [read for read in reads if evolution.split(read)[1]] == [rate]:
            found[rule].append(Diffusion(j, field, rate, pure, top, evolution.direction))
    return dict(found)


def without_roughening(
    diffusion: Diffusion, reads: Mapping[Any, np.ndarray], values: np.ndarray, slopes: Slopes
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals without any negative diffusion, and the weakest diffusion before.

    Where a diffusivity vanishes with the field, the least undershoot would otherwise explode.
    """
    row = slopes[diffusion.number]
    strengths = [diffusion.strength(row, read) for read in diffusion.highest]
    for read, strength in zip(diffusion.highest, strengths, strict=True):
        if (is_negative := strength < 0).any():
            values = values.copy()
            values[diffusion.number] -= is_negative * row[read] * reads[read]
            row[read] = row[read] * ~is_negative
    return values, functools.reduce(np.minimum, strengths)
