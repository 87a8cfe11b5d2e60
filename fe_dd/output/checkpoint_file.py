"""The HDF5 file of a checkpoint: Firedrake's own mesh and u, and a group of arrays."""

import ctypes
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.decomposition.cells import Cells
from fe_dd.errors import FeDDError
from fe_dd.linalg.failures import shared_errors
from fe_dd.output.files import scratch_for, writing
from fe_dd.problem import Problem
from fe_dd.problem.layout import is_real

_GROUP = "fe_dd"


class Archive:
    """Each rank writes and reads only its own rows. All calls are collective."""

    def __init__(self, path: Path, problem: Problem) -> None:
        self._path, self._problem, self._comm = path, problem, problem.mesh.comm

    def write(self, header: dict[str, Any], arrays: dict[str, NDArray]) -> None:
        """The old file stays whole until the new one is on the disk."""
        scratch = scratch_for(self._path)
        try:
            self._require_room(scratch, arrays)
            self._write(scratch, header, arrays)
            with writing(self._path, self._comm):
                if self._comm.rank == 0:
                    with scratch.open("rb") as written:
                        os.fsync(written.fileno())
                    scratch.replace(self._path)
        except BaseException:
            with suppress(OSError):
                os.truncate(scratch, 0)  # an open file would keep its room
                scratch.unlink()
            raise

    def header(self) -> dict[str, Any]:
        with self._reading():
            text = None if self._comm.rank else json.loads(_dataset(self._path, "header").tobytes())
        return dict(self._comm.bcast(text))

    def _require_room(self, scratch: Path, arrays: dict[str, NDArray]) -> None:
        """HDF5 recovers badly from a full disk, above all in parallel, so claim the room first."""
        mesh, mine = self._problem.mesh, sum(a.nbytes for a in arrays.values())
        if len(self._problem.meshes) == 1:
            # Firedrake stores some functions cell by cell, in a space of the full degree.
            in_cells = sum(map(_embedded_size, (mesh.coordinates, *self._problem.fields)))
            mine += 8 * in_cells * len(Cells(mesh)) + 120 * mesh.topology_dm.getChart()[1]
        size = self._comm.allreduce(mine) + 2**18
        with writing(self._path, self._comm):
            if self._comm.rank == 0 and hasattr(os, "posix_fallocate"):
                with scratch.open("wb") as claim:
                    os.posix_fallocate(claim.fileno(), 0, size)

    def _write(self, scratch: Path, header: dict[str, Any], arrays: dict[str, NDArray]) -> None:
        comm, u = self._comm, self._problem.layout.unrestricted(self._problem.u)
        text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        arrays = {"header": text[: len(text) * (comm.rank == 0)]} | arrays
        with _hdf5(self._path, comm):
            file = fd.CheckpointFile(str(scratch), "w", comm=comm)
        try:
            with _hdf5(self._path, comm):
                if len(self._problem.meshes) == 1:
                    file.save_function(u, name="u")
                for name, array in arrays.items():
                    self._append_in_rank_order(file.h5pyfile, f"{_GROUP}/{name}", array)
            with _hdf5(self._path, comm):
                file.close()
        except BaseException:
            # Python must never close it: that would wait for ranks that are stuck, or fail again.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(file))
            raise
        # MPI does not always report a write that has failed.
        for name, array in arrays.items():
            start = comm.exscan(len(array)) or 0
            with _hdf5(self._path, comm):
                stored = _dataset(scratch, name, slice(start, start + len(array)))
                if stored.tobytes() != array.tobytes():
                    raise OSError

    def _append_in_rank_order(self, file: h5py.File, name: str, array: NDArray) -> None:
        """A function of its own, because PETSc cannot close a file with a dataset still open."""
        start, total = self._comm.exscan(len(array)) or 0, self._comm.allreduce(len(array))
        stored = file.create_dataset(name, (total, *array.shape[1:]), array.dtype)
        if len(array):
            stored[start : start + len(array)] = array

    def read(self, name: str, count: int) -> NDArray:
        """Some rows for each rank, in their order."""
        start = self._comm.exscan(count) or 0
        with self._reading():
            rows = _dataset(self._path, name, slice(start, start + count))
            if len(rows) < count:
                raise KeyError(name)
        return rows

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with shared_errors(self._comm):
            try:
                yield
            except (OSError, KeyError, ValueError) as error:
                problem = (
                    "is damaged, or no checkpoint" if self._path.exists() else "does not exist"
                )
                raise FeDDError(f"Cannot restart: {self._path} {problem}.") from error


@contextmanager
def _hdf5(path: Path, comm: MPI.Comm) -> Iterator[None]:
    with writing(path, comm):
        try:
            yield
        except (PETSc.Error, RuntimeError, OSError, KeyError) as error:
            raise OSError("HDF5 failed; the disk may be full") from error


def _dataset(path: Path, name: str, rows: slice = slice(None)) -> NDArray:
    with h5py.File(path, "r") as file:
        return file[_GROUP][name][rows]


def _embedded_size(function: fd.Function) -> int:
    """A bound on the numbers that are stored for each cell."""
    space = function.function_space()
    if is_real(space):
        return 0
    element, cell = space.ufl_element(), space.mesh().ufl_cell()
    if element.family() in ("Lagrange", "Q"):
        return -(-space.dim() // Cells(space.mesh()).count) + space.block_size
    degree, dimension = int(np.max(element.embedded_superdegree)), cell.topological_dimension
    nodes = (
        math.comb(degree + dimension, dimension) if cell.is_simplex else (degree + 1) ** dimension
    )
    return int(nodes * space.value_size)
