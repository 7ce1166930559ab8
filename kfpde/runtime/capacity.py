"""How much memory a solve will need, and how much there is."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kfpde.errors import CapacityError
from kfpde.factor.lattice import find_lattice

# These constants are fitted to the peaks that the benchmarks track. They are bytes for
# each measurement, row and point, and at any size.
_PER_MEASUREMENT, _PER_ROW, _PER_POINT, _FIXED = 260, 300, 170, 3e8
# The directions that conjugate gradients keep for a system, and their images.
_RECYCLED_PER_ROW = 2 * 64 * 8
# By dimension: a block has this many times the parents of one of its points.
_SPREAD, _SPREAD_BEYOND = {1: 2.0, 2: 2.9}, 3.5
# The points whose blocks are stored: for each point off the lattice, and by dimension in any case.
_UNSHARED_NEAR_ONE, _UNSHARED, _UNSHARED_BEYOND = 15, {1: 0, 2: 15_000}, 170_000

_agreed: ContextVar[float | None] = ContextVar("agreed_bytes", default=None)


class SizePerPoint(NamedTuple):
    """The measurements of each field, and the rows, for each point; the share off a lattice."""

    measurements: Mapping[str, float]
    rows: float
    dimension: int
    off_lattice: float = 1.0


def off_lattice(points: np.ndarray) -> float:
    lattice = find_lattice(points)
    return 1.0 if lattice is None else 1 - float(lattice.is_node.mean())


def dense_bytes(load: SizePerPoint, points: float) -> float:
    squares = sum(count**2 for count in load.measurements.values())
    return 8 * points**2 * (squares + 1.1 * load.rows**2)


def sparse_bytes(
    load: SizePerPoint, points: float, neighbors: Mapping[str, int], direct: bool
) -> float:
    spread = _SPREAD.get(load.dimension, _SPREAD_BEYOND)
    entries = sum(k * (k * spread * neighbors[name] + 14) for name, k in load.measurements.items())
    size = sum(load.measurements.values())
    if direct:
        free = max(size - load.rows, 0.5)
        fill = math.log2(points) if load.dimension < 3 else 3 * points ** (1 / 3)
        return points * (70 * entries + 60 * max(neighbors.values()) * free**2 * fill)
    unshared = _UNSHARED.get(load.dimension, _UNSHARED_BEYOND) / points
    entries *= min(1, unshared + _UNSHARED_NEAR_ONE * load.off_lattice)
    entries += load.rows * (load.rows * spread * max(neighbors.values()) + 14)
    others = _PER_MEASUREMENT * size + _PER_ROW * load.rows + _PER_POINT
    others += _RECYCLED_PER_ROW * load.rows * (len(load.measurements) > 1)
    return points * (4 * entries + others) + _FIXED


@contextmanager
def agreed_bytes(count: float) -> Iterator[None]:
    """Count on this much memory, whatever the machine has left."""
    token = _agreed.set(count)
    try:
        yield
    finally:
        _agreed.reset(token)


def available_bytes(root: Path = Path("/")) -> float:
    """The memory that can still be had, within a container's limit. Infinite if unknown."""
    if (agreed := _agreed.get()) is not None:
        return agreed
    free = _entry(root / "proc/meminfo", "MemAvailable:") * 1024
    if math.isnan(free):
        try:
            free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        except (AttributeError, ValueError, OSError):
            free = math.inf
    return min([free, *(room for room in _container_room(root) if not math.isnan(room))])


def _container_room(root: Path) -> Iterator[float]:
    """Under each control group that holds this process, in versions 2 and 1."""
    groups = [line.split(":", 2)[-1].lstrip("/") for line in _lines(root / "proc/self/cgroup")]
    for group in {each for name in ["", *groups] for each in (Path(name), *Path(name).parents)}:
        for folder, limit, used in (
            (root / "sys/fs/cgroup" / group, "memory.max", "anon"),
            (root / "sys/fs/cgroup/memory" / group, "memory.limit_in_bytes", "total_rss"),
        ):
            held = _entry(folder / "memory.stat", used)
            yield _entry(folder / limit, None) - (0 if math.isnan(held) else held)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []


def _entry(path: Path, key: str | None) -> float:
    """The number after the key, or alone in the file. NaN if there is none."""
    for words in map(str.split, _lines(path)):
        if words and key in (None, words[0]) and (word := words[key is not None]).isdigit():
            return float(word)
    return math.nan


def check_fits(needed: float, what: str, remedy: str) -> None:
    if needed > (available := available_bytes()):
        raise CapacityError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"are available. {remedy}"
        )
