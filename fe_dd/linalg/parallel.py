"""Collective helpers that keep all ranks on the same path."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from fe_dd.errors import FeDDError, FeDDWarning


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an error that any rank meets in the block.

    The block must not communicate after the point where one rank alone can fail.
    """
    try:
        yield
    except Exception as error:
        comm.allreduce(1)
        comm.allgather(_portable(error, comm.rank))
        raise
    if comm.allreduce(0):
        raise next(error for error in comm.allgather(None) if error is not None)


def _portable(error: Exception, rank: int) -> FeDDError:
    """Arbitrary exceptions may not survive pickling, so other ranks get their text."""
    if isinstance(error, FeDDError):
        return type(error)(str(error))
    return FeDDError(f"Rank {rank} failed with {type(error).__name__}: {error}")


def warn(message: str) -> None:
    """Warn at the user's own line. Call it on all ranks: a filter may turn it into an error."""
    warnings.warn(message, FeDDWarning, stacklevel=_depth_of_user_code())


def _depth_of_user_code() -> int:
    frame: FrameType | None = sys._getframe(1)
    depth = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("fe_dd", "contextlib"):
        frame, depth = frame.f_back, depth + 1
    return depth


def reduced(comm: MPI.Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> NDArray:
    """The entrywise reduction of an array over all ranks."""
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on at least one rank."""
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))
