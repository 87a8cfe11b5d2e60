"""A script that pickles what meshio reads as plain arrays. Arguments: source, target, format."""

import builtins
import io
import pickle
import sys
from collections import defaultdict
from typing import Any

import mpi4py
import numpy as np

mpi4py.rc.initialize = False  # a parallel h5py would try to join the parent's MPI job

import meshio  # noqa: E402

_MAX_READS_AT_EOF = 1000
# meshio 5.3 reads these cells, but then fails because its table lacks their dimension.
getattr(meshio._mesh, "topological_dimension", {}).update(wedge15=3, pyramid13=3)


class GuardedFile(io.FileIO):
    """A file that raises EOFError after many reads at its end.

    Several of meshio's readers would otherwise loop for ever on a truncated file.
    """

    empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self.empty_reads += not count
        if self.empty_reads > _MAX_READS_AT_EOF:
            raise EOFError("the file ends too early")
        return count


def guarded_open(path: Any, mode: str = "r", *_: Any, **__: Any) -> Any:
    file = io.BufferedReader(GuardedFile(path))
    return file if "b" in mode else io.TextIOWrapper(file, "utf-8", "surrogateescape")


def read(source: str, key: str) -> meshio.Mesh:
    """Read a file with meshio's reader for a format.

    The reader is called directly, because `meshio.read` exits without giving the cause of an error.
    """
    reader = getattr(meshio, key).read
    usual, builtins.open = builtins.open, guarded_open  # type: ignore[assignment]
    try:
        return reader(source)
    finally:
        builtins.open = usual


def arrays_of(mesh: meshio.Mesh, key: str) -> dict[str, Any]:
    """Return the mesh as plain arrays.

    The cells of each type are joined in one array, and come with their positions in the file.
    """
    starts = np.cumsum([0, *map(len, mesh.cells)])
    blocks = defaultdict(list)
    for start, block in zip(starts, mesh.cells, strict=False):
        if len(block):
            blocks[block.type].append((block.data, start + np.arange(len(block))))
    fields = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if len(parts)}
    info = mesh.info if key == "netgen" else None
    return {
        "points": mesh.points,
        "cells": [
            (
                kind,
                *(np.concatenate(arrays).astype(np.int64) for arrays in zip(*parts, strict=True)),
            )
            for kind, parts in blocks.items()
        ],
        "fields": {name: values for name, values in fields.items() if len(values) == starts[-1]},
        # Only FLAC3D has sets. meshio names them "zone:name:slot", and counts across blocks.
        "sets": [
            (name.partition(":")[2].rpartition(":")[0], np.concatenate(parts).astype(np.int64))
            for name, parts in mesh.cell_sets.items()
        ],
        "identifications": info
        and (info["netgen:identifications"], info["netgen:identificationtypes"]),
    }


if __name__ == "__main__":
    arrays = arrays_of(read(sys.argv[1], sys.argv[3]), sys.argv[3])
    with open(sys.argv[2], "wb") as stream:
        pickle.dump(arrays, stream, pickle.HIGHEST_PROTOCOL)
