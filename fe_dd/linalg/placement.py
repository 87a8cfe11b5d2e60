"""Decides which ranks solve which blocks."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.linalg.parallel import reduced

_ALLOWED_IMBALANCE = 1.03
_SPREAD = 1.1  # a single block is not moved if no rank has more than this times its share
_GROUPS = MPI.Comm.Create_keyval()


def place(numbers: NDArray, sizes: NDArray, comm: MPI.Intracomm) -> tuple[NDArray, Any]:
    """Return the rank that gets each unknown, and the communicator of this rank's group.

    `numbers` holds the block of each local unknown and must be sorted. Each block goes whole to one
    rank, unless there are fewer blocks than ranks. Then a group of ranks shares each block.
    """
    counts = np.bincount(numbers, minlength=len(sizes))
    if not 0 < np.count_nonzero(sizes) < comm.size:
        home = reduced(comm, counts * comm.size + comm.rank, MPI.MAX) % comm.size
        return _whole_blocks(sizes, home, comm.size)[numbers], MPI.COMM_SELF
    is_even = comm.allreduce(len(numbers), MPI.MAX) <= _SPREAD * sizes.sum() / comm.size
    if np.count_nonzero(sizes) == 1 and is_even:  # each rank keeps its part of the mesh
        return np.full(len(numbers), comm.rank), comm
    ranks = (sizes > 0).astype(int)
    for _ in range(comm.size - ranks.sum()):
        ranks[np.argmax(sizes / np.maximum(ranks, 1))] += 1
    on_lower_ranks = comm.scan(counts) - counts
    position = np.arange(len(numbers)) + (on_lower_ranks - np.cumsum(counts) + counts)[numbers]
    first = np.cumsum(ranks) - ranks
    return first[numbers] + position * ranks[numbers] // sizes[numbers], _group(comm, ranks)


def _whole_blocks(sizes: NDArray, home: NDArray, ranks: int) -> NDArray:
    """Return the rank of each block: its home rank or, if that is full, the least loaded rank.

    The home rank is the one that owns most of the block. The largest blocks are placed first.
    """
    load, holder = np.zeros(ranks), home.copy()
    full = _ALLOWED_IMBALANCE * sizes.sum() / ranks
    for block in np.argsort(-sizes, kind="stable"):
        if load[home[block]] > load.min() and load[home[block]] + sizes[block] > full:
            holder[block] = load.argmin()
        load[holder[block]] += sizes[block]
    return holder


def _group(comm: MPI.Intracomm, ranks: NDArray) -> MPI.Comm:
    """Return this rank's subcommunicator. It is cached, since MPI allows only a few thousand."""
    layout = tuple(ranks[ranks > 0].tolist())
    if len(layout) == 1:
        return comm
    if comm.Get_attr(_GROUPS) is None:
        comm.Set_attr(_GROUPS, {})
    groups = comm.Get_attr(_GROUPS)
    assert isinstance(groups, dict)
    if layout not in groups:
        groups[layout] = comm.Split(int(np.searchsorted(np.cumsum(layout), comm.rank, "right")))
    return groups[layout]
