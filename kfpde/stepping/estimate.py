"""How far two marches are apart, over space and time."""

from __future__ import annotations

import numpy as np

from kfpde.solution.trajectory import Trajectory

# So many instants are evenly spaced, and as many again follow the steps.
_INSTANTS, _INSTANTS_WITHOUT_SPACE = 20, 500
_PLACES = 400


def differences(fine: Trajectory, coarse: Trajectory) -> np.ndarray:
    """Each field's RMS difference, at the finer march's points and over the time of both."""
    first, end = fine.segments[0], min(fine.ends[-1], coarse.ends[-1])
    count = _INSTANTS if first.nodes.X.shape[1] else _INSTANTS_WITHOUT_SPACE
    clocks = np.concatenate([[0.0], *(each.clocks[1:] for each in fine.segments)])
    by_steps = np.interp(np.linspace(0, len(clocks) - 1, count), np.arange(len(clocks)), clocks)
    edges = np.unique([*np.linspace(0, end, count + 1), *by_steps[by_steps < end]])
    rng, squares, pair = np.random.default_rng(0), np.zeros(len(first.values)), None
    instants = edges[:-1] + rng.random(len(edges) - 1) * np.diff(edges)
    for clock, length in zip(instants, np.diff(edges), strict=True):
        own, other = fine.segment_at(clock), coarse.segment_at(clock)
        if pair != (id(own), id(other)):
            pair, chosen = (id(own), id(other)), rng.permutation(len(own.shares))[:_PLACES]
            matrix = other.nodes.interpolation(own.nodes.X[chosen], own.nodes.pieces[chosen])
            shares = own.shares[chosen]
        theirs = other.state(clock).T
        gaps = (own.state(clock).T[chosen] - theirs[0]) - matrix @ (theirs - theirs[0])
        squares += length * (shares @ gaps**2) / shares.sum()
    return np.sqrt(squares / end)
