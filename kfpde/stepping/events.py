"""Where the data jump or change quickly in time, so that no step strides over that."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kfpde.geometry import Points
from kfpde.problem.jets import Read
from kfpde.problem.rules import Rule
from kfpde.problem.sites import contacts_of
from kfpde.stepping.evolution import Evolution
from kfpde.stepping.first_state import typical_reads

# Data are tried at so many places at most, and at so many instants for all of a rule's together.
_PLACES, _SAMPLES, _MOST_INSTANTS = 32, 65_536, 16_384
# As shares of the data's range: the least jump, and how far they may stray from a cubic in a step.
_LEAST_JUMP, _STRAY = 1e-4, 0.05

Signal = Callable[[np.ndarray], np.ndarray]


class Stretch(NamedTuple):
    """The data are continuous from `start` to `stop`. A step ends at each of the `stops`.

    The last of those is where the next stretch takes over, a rounding after `stop`.
    """

    start: float
    stop: float
    stops: np.ndarray


def stretches(evolution: Evolution, points: Points | None) -> list[Stretch]:
    jumps, stops, span = list[float](), list[float](), evolution.span
    hair = 8 * np.spacing(np.abs(evolution.domain.bounds[:, -1]).max())
    for signal, clocks, samples in _varying(evolution, points):
        found = _jumps(signal, clocks, samples)
        jumps.extend(found)
        edges = np.unique([0, *np.searchsorted(clocks, found), len(clocks)])
        for first, last in itertools.pairwise(edges):
            stops.extend(clocks[first + k] for k in _splits(samples[:, first:last]))
    # A jump at either end leaves no stretch, but must be kept out of the one beside it.
    edges = np.unique([0.0, *jumps, span])
    edges = edges[np.diff(edges, prepend=-np.inf) > 1e-12 * span + 4 * hair]
    edges[-1], margin, times = span, hair * bool(jumps), np.unique(stops)
    return [
        Stretch(
            a + margin,
            b - margin,
            np.append(times[(times > a + 4 * hair) & (times < b - 4 * hair)], b),
        )
        for a, b in itertools.pairwise(edges)
    ]


def _varying(
    evolution: Evolution, points: Points | None
) -> Iterator[tuple[Signal, np.ndarray, np.ndarray]]:
    """For each rule that depends on time: its residuals at a fixed state, over their range."""
    for rule in (*evolution.equations, *evolution.sides):
        X, normals = _places(evolution, rule, points)
        if not len(X) or not _may_vary(rule, evolution):
            continue
        clocks = np.linspace(0, evolution.span, min(_SAMPLES // len(X), _MOST_INSTANTS) + 1)
        raw = _signal(evolution, rule, X, normals, np.ones(1))(clocks)
        ranges = np.ptp(raw, axis=1).reshape(-1, len(X)).max(axis=1).repeat(len(X))
        is_varying = ranges > 1e-12 * np.abs(raw).max(axis=1)
        if is_varying.any():
            units = np.where(is_varying, ranges, np.inf)
            yield _signal(evolution, rule, X, normals, units), clocks, raw / units[:, None]


def _may_vary(rule: Rule, evolution: Evolution) -> bool:
    in_space = {f"The coordinate {axis}" for axis in evolution.domain.axes[:-1]}
    return not in_space.issuperset(rule.residual.labels)


def _places(
    evolution: Evolution, rule: Rule, points: Points | None
) -> tuple[np.ndarray, np.ndarray]:
    if points is None or evolution.space is None:
        return np.zeros((1, 0)), np.zeros((1, 0))
    if rule.is_interior:
        X = evolution.inside(rule.region, _PLACES)
        return X, X[:, :0]
    held = np.flatnonzero(contacts_of(rule, evolution.at_instant(points, 0.0)))
    held = np.random.default_rng(0).permutation(held)[:_PLACES]
    return points.coordinates[points.contacts.index[held]], points.contacts.normal[held]


def _signal(
    evolution: Evolution, rule: Rule, X: np.ndarray, normals: np.ndarray, units: np.ndarray
) -> Signal:
    @np.errstate(all="ignore")
    def signal(clocks: np.ndarray) -> np.ndarray:
        known = rule.residual.known(
            evolution.places(X, clocks), normals.repeat(len(clocks), axis=0)
        )
        reads: dict[Read | str, np.ndarray] = {
            read: np.full(known.shape[1], typical_reads(evolution)[read]) for read in rule.reads
        }
        values = rule.residual.evaluate(reads, known)[0].reshape(-1, len(clocks))
        return np.where(np.isfinite(values), values, 0.0) / units[:, None]

    return signal


def _jumps(signal: Signal, clocks: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Halve each gap that changes out of line with its neighbours, and see if the change stays."""
    changes = np.diff(samples, axis=1)
    padded = np.pad(changes, ((0, 0), (1, 1)), mode="reflect")
    surprise = np.minimum(np.abs(changes - padded[:, :-2]), np.abs(changes - padded[:, 2:]))
    gaps = np.flatnonzero(surprise.max(axis=0) > _LEAST_JUMP)
    low, high, before, after = (
        clocks[gaps],
        clocks[gaps + 1],
        samples[:, gaps],
        samples[:, gaps + 1],
    )
    for _ in range(60):
        is_kept = np.abs(after - before).max(axis=0, initial=0) > _LEAST_JUMP
        low, high, before, after = (each[..., is_kept] for each in (low, high, before, after))
        if not len(low):
            break
        between = signal(middle := (low + high) / 2)
        is_early = np.abs(between - before).max(axis=0) > np.abs(after - between).max(axis=0)
        low, before = np.where(is_early, low, middle), np.where(is_early, before, between)
        high, after = np.where(is_early, middle, high), np.where(is_early, between, after)
    return high


def _splits(samples: np.ndarray) -> list[int]:
    """The samples at which to cut, so that a cubic through four of each piece's follows it."""
    if (count := samples.shape[1]) <= 4:
        return []
    powers = np.vander(np.linspace(-1, 1, count), 4)
    chosen = np.round(np.linspace(0, count - 1, 4)).astype(int)
    cubics = powers @ np.linalg.solve(powers[chosen], samples[:, chosen].T)
    if np.abs(cubics - samples.T).max() <= _STRAY:
        return []
    middle = count // 2
    later = [middle + k for k in _splits(samples[:, middle:])]
    return [*_splits(samples[:, : middle + 1]), middle, *later]
