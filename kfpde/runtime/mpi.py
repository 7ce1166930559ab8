"""Ranks that talk through MPI, and all raise what one of them raises.

Whatever all ranks do together begins with a *round*, in which each tells all what it is about to
do. A rank that fails joins the next round too, and tells that instead. So none waits for ever.
"""

from __future__ import annotations

import atexit
import functools
import math
import os
import pickle
import socket
import struct
import sys
import time
import traceback
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from kfpde.errors import Error, MissingPackageError, ProblemError
from kfpde.kernels.ranks import ALONE, Ranks, T
from kfpde.kernels.threads import cpu_quota, sharing, thread_count
from kfpde.runtime.capacity import agreed_bytes, available_bytes

_GATHER, _EXCHANGE, _STEP, _DONE, _FAILED = range(5)
# What a rank is about to do, within how many `together`, where, and the length of what it says.
_HEADER, _SLOT = struct.Struct("<BBIQ"), 256
# MPI's own waiting would keep a core from the rank that is waited for, wherever they share one.
# After a moment a rank naps, each time for a share of what it has waited.
_EAGER_SECONDS, _NAP_SHARE, _LONGEST_NAP = 2e-3, 0.025, 5e-3
# A rank that ends says so. After this long, whoever still waits would be waiting for it.
_DATA, _FAREWELL, _GRACE_SECONDS = 0, 1, 5.0
_pause = getattr(os, "sched_yield", functools.partial(time.sleep, 0))


class _Unwinding(BaseException):
    """On its way to the `together` of this depth, past any handler in between."""

    def __init__(self, depth: int, error: BaseException) -> None:
        self.depth, self.error = depth, error


def ranks_of(comm: Any) -> Ranks:
    """Those of a user's communicator. Only here is mpi4py imported."""
    if comm is None:
        return ALONE
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise MissingPackageError(
            "comm= needs mpi4py and an MPI library, and one of them is missing. Run: pip install "
            "mpi4py, and where the machine has no MPI of its own, pip install mpich"
        ) from error
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise ProblemError(
            f"comm is {comm!r:.60}. Give a communicator of mpi4py, such as MPI.COMM_WORLD."
        )
    if comm.size == 1:
        return ALONE
    # A copy keeps these messages from the user's. MPI has few, so it is made once. And a solve may
    # evaluate an earlier solution, so both must count their `together` as one.
    ranks: Any = comm.Get_attr(_key())
    if ranks is None:
        atexit.register(_take_leave, private := comm.Dup())
        comm.Set_attr(_key(), ranks := MpiRanks(private))
    ranks.share_machines()
    return ranks


@functools.cache
def _key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()


def _take_leave(comm: Any) -> None:
    """MPI would let a rank wait at its exit for others that are waiting for it."""
    from mpi4py import MPI

    if MPI.Is_finalized():
        return
    others = [rank for rank in range(comm.size) if rank != comm.rank]
    requests = [comm.Isend(b"", rank, _FAREWELL) for rank in others]
    requests += [comm.Irecv(bytearray(), rank, _FAREWELL) for rank in others]
    deadline = time.perf_counter() + _GRACE_SECONDS
    while not (have_left := MPI.Request.Testall(requests)) and time.perf_counter() < deadline:
        time.sleep(_EAGER_SECONDS)
    if not have_left and hasattr(sys, "last_value"):  # An exception is what ends this rank.
        comm.Abort(1)


class MpiRanks(Ranks):
    """Within `together`, each keeps to its share of its machine's cores and memory."""

    def __init__(self, comm: Any) -> None:
        self._comm, self.rank, self.size, self._depth = comm, comm.rank, comm.size, 0
        self._threads, self._bytes = 1, 0.0

    def share_machines(self) -> None:
        """The cores and the memory that are free now."""
        cores = set(range(os.cpu_count() or 1))
        if hasattr(os, "sched_getaffinity"):
            cores = os.sched_getaffinity(0)
        host = socket.gethostname()
        beside = [theirs for name, theirs in self.gather((host, cores)) if name == host]
        rivals = sum(bool(theirs & cores) for theirs in beside)
        share = min(len(cores) / rivals, cpu_quota() / len(beside))
        self._threads = max(min(int(share), thread_count()), 1)
        # All must plan alike, so all count on the same memory.
        self._bytes = float(self.min(available_bytes() / len(beside)))

    def gather(self, value: T) -> list[T]:
        return [pickle.loads(each) for each in self._round(_GATHER, _pickled(value))]

    def min(self, value: Any) -> Any:
        if np.size(value) * 8 < _SLOT:
            return super().min(value)
        from mpi4py import MPI

        least = np.array(value)
        with self.in_step():
            self._wait([self._comm.Iallreduce(MPI.IN_PLACE, least, MPI.MIN)])
        return least

    def exchange(self, parcels: Mapping[int, T]) -> dict[int, T]:
        sent = {rank: _pickled(each) for rank, each in parcels.items() if rank != self.rank}
        lengths = self._round(_EXCHANGE, _pickled({rank: len(each) for rank, each in sent.items()}))
        with self._or_abort():
            due = (pickle.loads(each).get(self.rank) for each in lengths)
            received = {rank: bytearray(length) for rank, length in enumerate(due) if length}
            self.swap(sent, received)
        came = {rank: pickle.loads(each) for rank, each in received.items()}
        if self.rank in parcels:
            came[self.rank] = parcels[self.rank]
        return dict(sorted(came.items()))

    def swap(self, sent: Mapping[int, Any], received: Mapping[int, Any]) -> None:
        requests = [self._comm.Irecv(each, rank, _DATA) for rank, each in received.items()]
        self._wait(requests + [self._comm.Isend(each, rank, _DATA) for rank, each in sent.items()])

    @contextmanager
    def in_step(self) -> Iterator[None]:
        self._round(_STEP)
        with self._or_abort():
            yield

    @contextmanager
    def _or_abort(self) -> Iterator[None]:
        """For an interrupt, a lack of memory or a lost rank, while messages are under way."""
        try:
            yield
        except BaseException:
            traceback.print_exc()
            self._comm.Abort(1)

    @contextmanager
    def together(self) -> Iterator[None]:
        self._depth += 1
        failure = None
        try:
            try:
                with sharing(lambda: self._threads), agreed_bytes(self._bytes):
                    yield
            except _Unwinding:
                raise
            except BaseException as error:
                self._round(_FAILED, _portable(error), error)
            self._round(_DONE)
        except _Unwinding as unwinding:
            if unwinding.depth < self._depth:
                raise
            failure = unwinding.error
        finally:
            self._depth -= 1
        if failure is not None:
            raise failure

    def _round(self, kind: int, said: bytes = b"", own: BaseException | None = None) -> list[bytes]:
        """What each rank said, if all are about to do the same."""
        room, slots = _SLOT - _HEADER.size, bytearray(_SLOT * self.size)
        site = 0 if kind in (_DONE, _FAILED) else _call_site()
        slot = (_HEADER.pack(kind, self._depth, site, len(said)) + said[:room]).ljust(_SLOT)
        with self._or_abort():
            self._wait([self._comm.Iallgather(slot, slots)])
            starts = range(0, len(slots), _SLOT)
            kinds, depths, sites, lengths = zip(
                *(_HEADER.unpack_from(slots, k) for k in starts), strict=True
            )
            places = [start + _HEADER.size for start in starts]
            if max(lengths) > room:
                slots, places = bytearray(sum(lengths)), np.cumsum([0, *lengths[:-1]]).tolist()
                self._wait([self._comm.Iallgatherv(said, (slots, (lengths, places)))])
        heard = [bytes(slots[k : k + length]) for k, length in zip(places, lengths, strict=True)]
        if failed := [(depths[rank], rank) for rank, each in enumerate(kinds) if each == _FAILED]:
            # Only within a `together` that all have entered can all go on.
            depth, rank = max(min(depths), 1), min(failed)[1]
            if own is None:
                own = pickle.loads(heard[rank])
                own.add_note(f"It was raised on rank {rank}.")
            raise _Unwinding(depth, own) if self._depth else own
        if len(set(zip(kinds, depths, sites, strict=True))) > 1:
            error = Error(
                "The ranks are out of step. All must call solve, and each method of its solution, "
                "in the same order, on machines that round alike."
            )
            raise _Unwinding(1, error) if self._depth else error
        return heard

    def _wait(self, requests: list[Any]) -> None:
        start, deadline = time.perf_counter(), math.inf
        while requests and not requests[0].Testall(requests):
            if (now := time.perf_counter()) < start + _EAGER_SECONDS:
                _pause()
                continue
            time.sleep(min(_NAP_SHARE * (now - start), _LONGEST_NAP))
            if self._comm.Iprobe(tag=_FAREWELL):
                deadline = min(deadline, now + _GRACE_SECONDS)
            if now > deadline:
                raise Error(
                    "A rank has ended while this one waits for it. All ranks must call solve, and "
                    "each method of its solution; only then print or plot on one."
                )


def _call_site() -> int:
    """A number for the line that asked. Two different sums must not be taken for one."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals["__name__"] in (
        __name__,
        Ranks.__module__,
        "contextlib",
    ):
        frame = frame.f_back
    return zlib.crc32(frame.f_code.co_name.encode(), frame.f_lineno)


def _pickled(value: Any) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def _portable(error: BaseException) -> bytes:
    """The error, or its words if it would not come out of a pickle."""
    try:
        pickle.loads(said := _pickled(error))
    except Exception:
        return _pickled(Error(f"{type(error).__name__}: {error}"))
    return said
