"""Frees the PETSc objects that steps and steppers have dropped."""

import gc
import weakref

from firedrake.petsc import PETSc
from mpi4py import MPI

_WORTH_A_COLLECTION = 10_000  # unknowns
_dropped = [0]


def count_when_dropped(owner: object, unknowns: int) -> None:
    def add() -> None:
        _dropped[0] += unknowns

    weakref.finalize(owner, add)


def collect_garbage(comm: MPI.Comm) -> None:
    """Python does not know how large PETSc's objects are, and leaves cycles of them for long."""
    if _dropped[0] >= _WORTH_A_COLLECTION:
        _dropped[0] = 0
        gc.collect()
    clear_queue(comm)


def clear_queue(comm: MPI.Comm) -> None:
    """In parallel, PETSc only queues what Python drops."""
    PETSc.garbage_cleanup(comm)
