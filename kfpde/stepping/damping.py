"""How strongly each equation holds back the innovations, which are what the nodes do not resolve.

Left alone they would grow under transport and waves. A pressure's ripples are held back likewise.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from kfpde.problem.jets import Read
from kfpde.stepping.character import Character
from kfpde.stepping.system import System

# Multiples of the rates at which a wave crosses a cell, by its speed and by its dispersion: on a
# line, and off it.
_WAVES = (1.0, 0.0), (2.0, 4.0)
# The same for a pressure's ripples, and the share of that which its bumps get at a jump.
_PRESSURE, _AT_A_JUMP = 1.5, 0.3
# The innovation, over the range of the values round it, at which viscosity sets in and is full.
# A kink stays below both, and a jump is above.
_ROUGH = 0.04, 0.1


@np.errstate(all="ignore")
def damping_of(
    system: System,
    slopes: Sequence[Mapping[Read, np.ndarray]],
    character: Character,
    fields: np.ndarray,
) -> np.ndarray:
    """By field and copy: the factor of the innovation in its equation, and that of the bump."""
    evolution, spacing = system.evolution, system.spacing
    of_speed, of_dispersion = _WAVES[evolution.dimension > 1]
    speeds = of_speed * character.speed + of_dispersion * character.dispersion / spacing
    factors = character.mass / spacing * _largest_near(system, speeds) if speeds.any() else speeds
    for pressure, flow_fields in evolution.flows.items():
        # A ripple of pressure drives a flow against this drag, and the constraint feels that.
        drags = character.diffusivity + character.speed * spacing + spacing**2 / evolution.span
        for field in flow_fields:
            for axis, scale in enumerate(evolution.scales):
                along = tuple(int(k == axis) for k in range(evolution.dimension + 1))
                push = slopes[field].get(Read(evolution.names[pressure], along), 0.0)
                flow = np.nan_to_num(
                    push / (character.mass[field] * drags[field]), posinf=0, neginf=0
                )
                flow = np.sign(flow.sum()) * _largest_near(system, np.abs(flow))
                felt = slopes[pressure].get(Read(evolution.names[field], along), 0.0)
                factors[pressure] += _PRESSURE / evolution.dimension * felt * flow / scale**2
    bumps = _viscosity(system, character, fields)
    for pressure, flow_fields in evolution.flows.items():
        for field in flow_fields:
            is_given = character.mass[field] == 0
            beside = _beside_jumps(
                system, fields[field], is_given, np.ptp(fields[flow_fields], axis=1).max()
            )
            bumps[pressure, beside] = _AT_A_JUMP * factors[pressure, beside]
    return np.array([factors, bumps])


def _viscosity(system: System, character: Character, fields: np.ndarray) -> np.ndarray:
    """As much as upwind differences have, but only at a front that is too steep for the nodes."""
    factors, count = np.zeros(character.mass.shape), len(system.X)
    for field in np.flatnonzero(character.speed.any(axis=1)):
        if system.evolution.time_orders[system.evolution.names[field]] == 1:
            values = fields[field] - fields[field, 0]
            ranges = np.ptp(values[system.index[:count]], axis=1) + 1e-3 * np.ptp(values) + 1e-300
            roughness = np.abs(system.innovations @ values)[:count] / ranges
            shares = np.interp(roughness, _ROUGH, (0, 1))
            if shares.any():
                speeds = _largest_near(system, shares) * _largest_near(
                    system, character.speed[field]
                )
                factors[field] = character.mass[field] / system.spacing * speeds
    return factors


def _beside_jumps(
    system: System, values: np.ndarray, is_given: np.ndarray, size: float
) -> np.ndarray:
    """The copies round each jump in the given values, as at the corner of a lid."""
    own, nearest = np.flatnonzero(is_given), 3**system.evolution.dimension
    index = system.index[own]
    near = np.where(np.isin(index, own), values[index], values[own, None])
    is_jump = np.ptp(near[:, :nearest], axis=1) > 0.8 * np.ptp(near, axis=1) + 0.05 * size
    return (beside := index[is_jump, :nearest])[beside < len(system.X)]


def _largest_near(system: System, values: np.ndarray) -> np.ndarray:
    return system.with_ghosts(values)[..., system.index[: len(system.X)]].max(axis=-1)
