"""Copies what meshio reads into plain arrays, in a child process."""

import builtins
import io
from typing import Any

import meshio
import numpy as np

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


def read(source: str, key: str) -> dict[str, Any]:
    """Read a file with meshio's reader for a format.

    The reader is called directly, because `meshio.read` exits without giving the cause of an error.
    """
    usual, builtins.open = builtins.open, guarded_open  # type: ignore[assignment]
    try:
        mesh = getattr(meshio, key).read(source)
    finally:
        builtins.open = usual
    info = mesh.info if key == "netgen" else None
    return {
        "points": mesh.points,
        "cells": [(block.type, block.data.astype(np.int64)) for block in mesh.cells if len(block)],
        "fields": {name: np.concatenate(one) for name, one in mesh.cell_data.items() if len(one)},
        # Only FLAC3D has sets. meshio names them "zone:name:slot", and counts across blocks.
        "sets": [
            (name.partition(":")[2].rpartition(":")[0], np.concatenate(parts).astype(np.int64))
            for name, parts in mesh.cell_sets.items()
        ],
        "identifications": info
        and (info["netgen:identifications"], info["netgen:identificationtypes"]),
    }
