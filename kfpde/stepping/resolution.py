"""Whether the points resolve the state, and new ones if they do not, or are far too many."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kfpde.geometry import Points
from kfpde.stepping.character import Character
from kfpde.stepping.evolution import Evolution
from kfpde.stepping.spacing import Limits, count_at, graded_points, wanted_spacing
from kfpde.stepping.system import System

# By dimension, the RMS innovation that is allowed, as a share of the tolerance.
_ALLOWED = {1: 0.1, 2: 0.3, 3: 0.5}
# New points aim this many times below what is allowed, and a step that ends so far above is lost.
_RESERVE, _SPOILT = 4.0, 4.0
# New points are worth their cost if they are at most this share of the present ones.
_WORTH_WIDENING = 0.6
# An error that diffusion removes counts in full once it has lasted this share of the time.
_LASTING = 0.3
# A pressure may be unbounded at a corner, so it asks for no less than this share of the widest
# spacing. Its error is this many times the force of an innovation in its flow.
_CLOSEST_FOR_PRESSURE, _IN_PRESSURE = 0.2, 6.0
_MOST_ROUNDS, _WIDEST_MARGIN = 16, 12


class Snapshot(NamedTuple):
    """The fields on a system's nodes, an `age` after the data last jumped."""

    system: System
    fields: np.ndarray
    scales: np.ndarray
    noise: np.ndarray
    character: Character
    densities: np.ndarray
    age: float


class Resolution:
    """`is_limited` tells that the limits have kept the points from meeting the tolerance."""

    def __init__(self, evolution: Evolution, tolerance: float, limits: Limits, seed: int) -> None:
        self._evolution, self._limits, self._seed = evolution, limits, seed
        self._allowed = tolerance * _ALLOWED.get(evolution.dimension, 1.0)
        self.is_limited = False
        # Where new points cannot help, more is put up with for a while.
        self._leniency = 1.0
        self._rounds, self._steps, self._margin, self._patience = 0, 0, 1, 2

    def at_start(self, now: Snapshot, given: np.ndarray | None) -> Points | None:
        """`given` is the first state, before it met the constraints."""
        if now.system.points is None:
            return None
        excess, surplus = self._indicators(now, now.fields)
        if given is not None:
            lost = self._lost_amounts(now.system, given)
            excess, surplus = np.maximum(excess, lost), np.maximum(surplus, lost)
        if np.linalg.norm(excess) > 0.5 and self._rounds < _MOST_ROUNDS:
            self._rounds += 1
            if (points := self._refined(now.system, excess, surplus, 0)) is not None:
                return points
        self._rounds = 0
        return None

    def after_step(self, now: Snapshot, before: np.ndarray) -> tuple[Points | None, bool]:
        """Any new points, and whether the step must be taken again on them."""
        if (system := now.system).points is None:
            return None, False
        excess, surplus = self._indicators(now, now.fields)
        size, self._steps = np.linalg.norm(excess) / self._leniency, self._steps + 1
        if size > 1:
            is_spoilt = bool(size > _SPOILT) and self._rounds < _MOST_ROUNDS
            self._rounds = is_spoilt * (self._rounds + 1)
            if is_spoilt:
                surplus = np.maximum(surplus, self._indicators(now, before)[1])
            # A front that soon outruns its points needs more of them ahead of it.
            change = 1 if self._steps < 5 else -(self._steps > 12)
            self._margin = int(np.clip(self._margin + change * (not is_spoilt), 1, _WIDEST_MARGIN))
            points = self._refined(system, excess, surplus, self._margin)
            return points, is_spoilt and points is not None
        self._rounds, self._leniency = 0, max(self._leniency * (0.9 if size < 0.4 else 1), 1)
        if self._steps % self._patience or system.spacing.min() > 0.7 * self._limits.widest:
            return None, False
        wanted = self._wanted(system, excess, surplus, self._margin)[0]
        if count_at(system, wanted) > _WORTH_WIDENING * len(wanted):
            return None, False
        points, self._steps = graded_points(system, wanted, self._seed), 0
        if len(points) > (1 + _WORTH_WIDENING) / 2 * len(wanted):
            self._patience *= 2
            return None, False
        return points, False

    def _refined(
        self, system: System, excess: np.ndarray, surplus: np.ndarray, margin: int
    ) -> Points | None:
        wanted, is_capped = self._wanted(system, excess, surplus, margin)
        size = float(np.linalg.norm(excess))
        expected = float(np.linalg.norm(excess * np.minimum(wanted / system.spacing, 1) ** 3))
        if is_capped or expected > 0.7 * size:
            self.is_limited |= expected > 1
            self._leniency = max(self._leniency, 2 * expected)
        if expected > 0.7 * size:
            return None
        self._steps = 0
        return graded_points(system, wanted, self._seed)

    def _wanted(
        self, system: System, excess: np.ndarray, surplus: np.ndarray, margin: int
    ) -> tuple[np.ndarray, bool]:
        share = _RESERVE * np.sqrt(len(excess))
        margin = margin * 2 if self._evolution.dimension == 1 else min(margin, 2)
        return wanted_spacing(system, share * excess, share * surplus, self._limits, margin)

    def _indicators(self, now: Snapshot, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's part in the RMS innovation, over what is allowed: for refining, and in full.

        No points resolve a jump, but diffusion soon removes what they miss of it.
        """
        system, count = now.system, len(now.system.X)
        innovations = np.abs(system.innovations @ (fields - fields[:, :1]).T).T[:, :count]
        allowed = self._allowed * now.scales + now.noise + 1e-14 * np.abs(fields).max(axis=1)
        parts = innovations * np.sqrt(system.shares[:count]) / (allowed[:, None] + 1e-300)
        diffusivity, smoothing = now.character.diffusivity, now.character.smoothing
        decay = np.maximum(diffusivity + np.maximum(smoothing, 0) / system.spacing**2, 1e-300)
        lasts = (now.age + system.spacing**2 / decay) / (_LASTING * self._evolution.span)
        # A front gains or loses an amount in each cell that it crosses, and that stays.
        crossed = now.character.speed * now.age / system.spacing
        lasts = np.maximum(lasts, system.shares[:count] * crossed**2)
        # A point without an equation lasts as its neighbours do.
        lasts = np.where(now.character.mass == 0, self._beside(system, lasts), lasts)
        for pressure, flow in self._evolution.flows.items():
            is_wide = system.spacing > _CLOSEST_FOR_PRESSURE * self._limits.widest
            # An error in the flow makes one in the pressure, by its drag and its momentum.
            drags = np.abs(diffusivity[flow]) / system.spacing + now.character.speed[flow]
            errors = (parts[flow] * allowed[flow, None] * drags).max(axis=0, initial=0)
            errors *= _IN_PRESSURE * now.densities[pressure]
            parts[pressure] = is_wide * errors / (allowed[pressure] + 1e-300)
            lasts[pressure] = lasts[flow].max(axis=0, initial=0)
        return (parts * np.sqrt(np.minimum(lasts, 1))).max(axis=0), parts.max(axis=0)

    def _beside(self, system: System, values: np.ndarray) -> np.ndarray:
        return system.with_ghosts(values)[:, system.index[: len(system.X)]].min(axis=2)

    def _lost_amounts(self, system: System, given: np.ndarray) -> np.ndarray:
        """What each point may miss of the first state's integral, which diffusion keeps."""
        count, shares = len(system.X), system.shares[: len(system.X)]
        blocks = given.reshape(system.shape)[self._evolution.stated]
        innovations = np.abs(system.innovations @ (blocks - blocks[:, :1]).T).T[:, :count]
        # The ghosts have no values yet.
        innovations[:, (system.index[:count] >= count).any(axis=1)] = 0
        blocks = blocks[:, :count]
        amounts = np.abs(blocks - np.median(blocks, axis=1, keepdims=True)) @ shares
        allowed = self._allowed * amounts + 1e-14 * np.abs(blocks).max(axis=1) + 1e-300
        return (innovations * shares / allowed[:, None]).max(axis=0, initial=0)
