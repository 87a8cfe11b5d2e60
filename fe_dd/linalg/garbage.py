"""Frees the PETSc objects that steps and steppers no longer use."""

import gc
import weakref

from firedrake.petsc import PETSc
from mpi4py import MPI

_COLLECTION_THRESHOLD = 10_000  # unknowns
_dropped = [0, 0]  # the unknowns, and the number of full collections when the last were dropped


def count_when_dropped(owner: object, unknowns: int) -> None:
    """Count `unknowns` towards the next garbage collection when `owner` is finalised."""

    def add() -> None:
        _dropped[:] = _dropped[0] + unknowns, _collections()

    weakref.finalize(owner, add)


def collect_garbage(comm: MPI.Comm) -> None:
    """Run Python's collector if enough unknowns were dropped, and then `clear_queue`.

    Python does not know the size of PETSc's objects, so it would be slow to collect their cycles.
    """
    if _dropped[0] >= _COLLECTION_THRESHOLD:
        _dropped[0] = 0
        if _dropped[1] == _collections():
            gc.collect()
    clear_queue(comm)


def _collections() -> int:
    return int(gc.get_stats()[-1]["collections"])


def clear_queue(comm: MPI.Comm) -> None:
    """Destroy dropped PETSc objects, which petsc4py only queues in parallel. Collective."""
    PETSc.garbage_cleanup(comm)
