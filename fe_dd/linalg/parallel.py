"""Collective helpers that keep all ranks on the same path."""

import sys
import warnings
from collections.abc import Mapping
from types import FrameType

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from fe_dd.errors import FeDDError, FeDDWarning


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
    """Return the entrywise reduction of an array over all ranks."""
    result = np.array(values, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Return whether the condition holds on at least one rank."""
    return bool(reduced(comm, bool(condition), MPI.LOR))


def require_same(comm: MPI.Comm, values: Mapping[str, object]) -> None:
    """Raise on all ranks if they disagree on a value, since they would then wait for each other."""
    first, *others = comm.allgather([repr(one) for one in values.values()])
    for rank, theirs in enumerate(others, 1):
        for name, ours, other in zip(values, first, theirs, strict=True):
            if ours != other:
                raise FeDDError(
                    f"{name} differs between the ranks: it is {ours:.60} on rank 0 and "
                    f"{other:.60} on rank {rank}. Give it the same value on all ranks."
                )
