"""Thin lines in a picture, where its regions meet."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from kfpde.errors import import_optional
from kfpde.io.section import Section


def mark_on_curve(ax: Any, section: Section, own: np.ndarray, inside: np.ndarray) -> None:
    """Upright lines. `own` are the curve's points in their order."""
    steps = np.flatnonzero(inside[:-1] & inside[1:])[:, None] + [0, 1]
    if len(x := section.crossings(own, steps)[1][:, section.columns]):
        _draw(ax, np.stack(np.broadcast_arrays(x, [0, 1]), 2), transform=ax.get_xaxis_transform())


def mark_in_plane(
    ax: Any,
    section: Section,
    own: np.ndarray,
    triangles: np.ndarray,
    drawn: Callable[[np.ndarray], np.ndarray] | None = None,
) -> None:
    """In each triangle, from where its sides are crossed to the middle of those places.

    `drawn` tells where points of the domain are in the picture, if they are moved.
    """
    is_crossed, places = section.crossings(own, triangles[:, [[0, 1], [1, 2], [2, 0]]])
    if len(places):
        ends = places[:, section.columns] if drawn is None else drawn(places)
        counts = is_crossed.sum(axis=1)[is_crossed.any(axis=1)]
        middles = np.add.reduceat(ends, np.cumsum(counts) - counts) / counts[:, None]
        _draw(ax, np.stack([ends, middles.repeat(counts, axis=0)], axis=1))


def _draw(ax: Any, lines: np.ndarray, **place: Any) -> None:
    collections = import_optional("matplotlib.collections", "Plotting")
    look = {"colors": "0.15", "linewidths": 0.6, "capstyle": "round", "label": "_interfaces"}
    ax.add_collection(collections.LineCollection(lines, **look, **place), autolim=False)
