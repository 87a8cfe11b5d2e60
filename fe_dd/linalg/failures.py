"""Brings an error on one rank to all others."""

import atexit
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import cast

import numpy as np
from mpi4py import MPI

from fe_dd import errors
from fe_dd.errors import FeDDError

_PATIENCE = 2.0  # seconds that a rank which has failed waits for the others
_LONGEST = 4096  # bytes of a message
_unheard: list[tuple[list[MPI.Request], str, object]] = []


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an error that any rank meets in the block.

    The others may be waiting for that rank inside the block. It then raises the error alone, and
    ends the job when it exits.
    """
    if comm.size == 1:
        yield
        return
    own, flag = _private(comm), np.zeros(1, np.int8)
    try:
        yield
    except BaseException as error:
        flag[0], texts = 1, _texts(comm, _portable(error, comm.rank))
        requests = [
            own.Iallreduce(MPI.IN_PLACE, flag, MPI.MAX),
            own.Iallgather(MPI.IN_PLACE, texts),
        ]
        if not _complete(requests):
            cause = f"Rank {comm.rank} failed with {type(error).__name__}: {error}"
            print(f"fe_dd: {cause}", file=sys.stderr, flush=True)
            _unheard.append((requests, cause, (flag, texts)))
        raise
    own.Iallreduce(MPI.IN_PLACE, flag, MPI.MAX).Wait()
    if flag[0]:
        own.Iallgather(MPI.IN_PLACE, texts := _texts(comm, "")).Wait()
        first = next(row for row in texts if row[0]).tobytes().rstrip(b"\0")
        kind, _, message = first.decode(errors="replace").partition(" ")
        raise getattr(errors, kind, FeDDError)(message)


def _portable(error: BaseException, rank: int) -> str:
    """Arbitrary exceptions may not survive pickling, so other ranks get their text."""
    if isinstance(error, FeDDError):
        return f"{type(error).__name__} {error}"
    return f"FeDDError Rank {rank} failed with {type(error).__name__}: {error}"


def _texts(comm: MPI.Comm, own: str) -> np.ndarray:
    texts, data = np.zeros((comm.size, _LONGEST), np.uint8), own.encode(errors="replace")[:_LONGEST]
    texts[comm.rank, : len(data)] = list(data)
    return texts


def _complete(requests: list[MPI.Request]) -> bool:
    end = time.monotonic() + _PATIENCE
    while not MPI.Request.Testall(requests):
        if time.monotonic() > end:
            return False
        time.sleep(1e-3)
    return True


def _private(comm: MPI.Comm) -> MPI.Comm:
    """A copy, so that no message of ours can meet one that a callback is waiting for."""
    if (own := comm.Get_attr(_key())) is None:
        comm.Set_attr(_key(), own := comm.Dup())
    return cast(MPI.Comm, own)


@cache
def _key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, own: own.Free())


@atexit.register
def _end_a_stuck_job() -> None:
    for requests, cause, _ in _unheard:
        if not _complete(requests):
            print(f"fe_dd: the other ranks cannot go on. {cause}", file=sys.stderr, flush=True)
            MPI.COMM_WORLD.Abort(1)
