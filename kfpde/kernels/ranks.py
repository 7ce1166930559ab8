"""The processes that share a solve. By itself, a process is the only rank."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Ranks:
    """One rank; `runtime/mpi.py` has several. All ranks must make the same calls, in one order."""

    rank, size = 0, 1

    def gather(self, value: T) -> list[T]:
        """Every rank's value, in the order of the ranks."""
        return [value]

    def exchange(self, parcels: Mapping[int, T]) -> dict[int, T]:
        """Send a parcel to each of some ranks. Returns those that came, in the senders' order."""
        return dict(parcels)

    def swap(self, sent: Mapping[int, np.ndarray], received: Mapping[int, np.ndarray]) -> None:
        """Send arrays to other ranks, and fill others from them. Only within `in_step`."""

    def in_step(self) -> AbstractContextManager[None]:
        """Here ranks hear only their neighbours, so that a failure must end the job."""
        return nullcontext()

    def together(self) -> AbstractContextManager[None]:
        """Whatever one rank raises inside, all raise."""
        return nullcontext()

    def sum(self, value: Any) -> Any:
        """In the order of the ranks, so that all get the same bits."""
        return functools.reduce(np.add, self.gather(value))

    def min(self, value: Any) -> Any:
        return functools.reduce(np.minimum, self.gather(value))

    def max(self, value: Any) -> Any:
        return functools.reduce(np.maximum, self.gather(value))

    def all(self, value: Any) -> bool:
        return all(self.gather(bool(value)))

    def first(self, value: T | None) -> T | None:
        """The value of the lowest rank that has one."""
        return next((each for each in self.gather(value) if each is not None), None)

    def joined(self, array: np.ndarray) -> np.ndarray:
        """All ranks' arrays, end to end."""
        return array if self.size == 1 else np.concatenate(self.gather(array))


ALONE = Ranks()
