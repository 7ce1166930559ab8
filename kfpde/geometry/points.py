"""A set of points that knows which of them lie on which piece of the boundary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.checks import axis_names, frozen, location, real_array
from kfpde.geometry.search import expand


class Contacts(NamedTuple):
    """One entry for each pair of a boundary point and a smooth piece of boundary it lies on."""

    index: np.ndarray  # type: ignore[assignment]
    piece: np.ndarray
    normal: np.ndarray


def as_points(X: Any, dimension: int, what: str = "points") -> np.ndarray:
    """Anything array-like, as finite float64 coordinates of shape (n, dimension)."""
    array = real_array(X, what)
    if array.ndim == 1 and (dimension == 1 or array.size == 0):
        array = array.reshape(-1, dimension)
    if array.ndim != 2 or array.shape[1] != dimension:
        remedy = "Give one row for each point and one column for each axis."
        if array.shape == (dimension,) or (array.ndim == 0 and dimension == 1):
            remedy = f"Write a single point as [{array.tolist()}]."
        elif array.ndim == 2 and array.shape[0] == dimension:
            remedy = "Transpose it, so that each row is a point."
        raise ProblemError(f"{what} must have shape (n, {dimension}), not {array.shape}. {remedy}")
    if not np.isfinite(array).all():
        rows = np.flatnonzero(~np.isfinite(array).all(axis=1))
        raise ProblemError(
            f"{what} must be finite, but row {rows[0]} is {location(array[rows[0]])} "
            f"({len(rows)} such rows in all). Correct them, or keep only the rows where "
            "np.isfinite(X).all(axis=1)."
        )
    return np.ascontiguousarray(array)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Points:
    """Points of a domain, as `domain.sample` returns them. `len` counts them.

    Args:
        axes: the axes' names.
        coordinates: a row for each point.
        contacts: three arrays, `index`, `piece` and `normal`. Each entry has a boundary point, a
            smooth piece of boundary that it lies on, and the outward unit normal. A corner is one
            point with several contacts.
        parts: the pieces that each part's name stands for.

    Examples:
        >>> import kfpde as kf
        >>> points = kf.Box(x=(0, 1)).sample(5, layout="grid")
        >>> points.on("interior").ravel().tolist()
        [0.25, 0.5, 0.75]
    """

    axes: tuple[str, ...]
    coordinates: np.ndarray
    contacts: Contacts
    parts: dict[str, tuple[int, ...]]

    def __init__(
        self,
        axes: Sequence[str],
        coordinates: Any,
        contacts: Sequence[Any],
        parts: Mapping[str, Sequence[int]],
    ) -> None:
        names = axis_names(axes, len(axes))
        coordinates = frozen(as_points(coordinates, len(names), "coordinates"))
        index, piece, normal = contacts
        index, piece, normal = frozen(index, np.int64), frozen(piece, np.int64), frozen(normal)
        if normal.ndim != 2 or not index.shape == piece.shape == normal.shape[:1]:
            raise ProblemError(
                f"The contacts have the shapes {index.shape}, {piece.shape} and {normal.shape}. "
                "Give each one index, one piece and one row of normals."
            )
        if len(index) and not 0 <= index.min() <= index.max() < len(coordinates):
            raise ProblemError(f"A contact's index must name one of the {len(coordinates)} points.")
        pieces = {name: tuple(map(int, numbers)) for name, numbers in parts.items()}
        object.__setattr__(self, "axes", names)
        object.__setattr__(self, "coordinates", coordinates)
        object.__setattr__(self, "contacts", Contacts(index, piece, normal))
        object.__setattr__(self, "parts", pieces)

    def __len__(self) -> int:
        return len(self.coordinates)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.coordinates, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return (
            f"Points({len(self):,} over {', '.join(self.axes)}; "
            f"{len(self) - len(self.on('interior')):,} on the boundary)"
        )

    def select(self, index_or_mask: Any) -> Points:
        """The chosen points, in the order given, with their contacts."""
        try:
            chosen = np.arange(len(self))[index_or_mask].reshape(-1)
        except IndexError as error:
            raise ProblemError(
                f"Select with integers below {len(self)} or a mask of that length ({error})."
            ) from error
        index, piece, normal = self.contacts
        counts = np.bincount(index, minlength=len(self))
        starts = np.cumsum(counts) - counts
        owner, rank = expand(counts[chosen])
        rows = np.argsort(index, kind="stable")[starts[chosen[owner]] + rank]
        contacts = Contacts(owner, piece[rows], normal[rows])
        return Points(self.axes, self.coordinates[chosen], contacts, self.parts)

    def on(self, name: str) -> np.ndarray:
        """The coordinates of a part's points, or with "interior" of those on no part."""
        if name == "interior":
            return np.delete(self.coordinates, self.contacts.index[self._is_outer()], axis=0)
        if name == "final" and "initial" in self.parts and name not in self.parts:
            times = self.coordinates[:, -1]
            return self.coordinates[times == times.max(initial=-np.inf)]
        if name not in self.parts:
            names = ", ".join(["interior", *self.parts])
            raise ProblemError(f"There is no part {name!r}. Choose from: {names}.")
        touching = np.isin(self.contacts.piece, self.parts[name])
        return self.coordinates[np.unique(self.contacts.index[touching])]

    def _on_boundary(self) -> np.ndarray:
        mask = np.zeros(len(self), dtype=bool)
        mask[self.contacts.index] = True
        return mask

    def _is_outer(self) -> np.ndarray:
        """A mask of the contacts that are with a part, and so not with an interface."""
        return np.isin(self.contacts.piece, [k for each in self.parts.values() for k in each])

    def _with_interior(self, interior: np.ndarray) -> Points:
        coordinates = np.concatenate([self.coordinates, interior])
        return Points(self.axes, coordinates, self.contacts, self.parts)

    def joined(self, *others: Points) -> Points:
        sets = (self, *others)
        offsets = np.cumsum([0, *map(len, sets)])
        contacts = Contacts(
            np.concatenate([each.contacts.index + offsets[k] for k, each in enumerate(sets)]),
            np.concatenate([each.contacts.piece for each in sets]),
            np.concatenate([each.contacts.normal for each in sets]),
        )
        coordinates = np.concatenate([each.coordinates for each in sets])
        return Points(self.axes, coordinates, contacts, self.parts)
