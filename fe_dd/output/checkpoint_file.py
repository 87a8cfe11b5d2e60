"""The HDF5 file of a checkpoint: the mesh and u in Firedrake's format, and a group of arrays."""

import json
import math
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd._internals.firedrake import leave_open
from fe_dd.decomposition.cells import Cells
from fe_dd.errors import FeDDError
from fe_dd.linalg.failures import shared_errors
from fe_dd.linalg.parallel import anywhere
from fe_dd.output.files import File, on_first_rank, scratch_for, target, writing
from fe_dd.output.seal import read_seal, share_of_checksum, write_seal
from fe_dd.problem import Problem
from fe_dd.problem.layout import is_real

VERSION = 4
_GROUP = "fe_dd"
_UNWRITABLE = PETSc.Error, RuntimeError, OSError, KeyError
_UNREADABLE = OSError, LookupError, ValueError, TypeError, RuntimeError, MemoryError


class Archive:
    """A checkpoint file, in which each rank writes and reads only its own rows of each array.

    The file is sealed. The header also holds a checksum of each array and of itself, which stay
    valid if a user adds to the file. All methods are collective.
    """

    def __init__(self, file: File, problem: Problem) -> None:
        self.path, self._problem, self._comm = Path(file).expanduser(), problem, problem.mesh.comm

    def write(
        self, header: dict[str, Any], arrays: dict[str, NDArray], make_room: Callable[[Path], None]
    ) -> None:
        """Write a scratch file, and replace the old checkpoint only once that is on the disk.

        Just before, rank 0 calls `make_room` with the path.
        """
        path = target(self.path)
        scratch = on_first_rank(self.path, self._comm, lambda: scratch_for(path))
        try:
            self._require_disk_space(scratch, arrays)
            self._write(scratch, header, arrays)
            size = on_first_rank(self.path, self._comm, lambda: scratch.stat().st_size)
            with writing(self.path, self._comm):
                share = share_of_checksum(scratch, size, self._comm)
            checksum = self._comm.allreduce(share)
            with writing(self.path, self._comm):
                if self._comm.rank == 0:
                    write_seal(scratch, checksum)
                    with scratch.open("rb") as written:
                        os.fsync(written.fileno())
                    make_room(path)
                    scratch.replace(path)
        except BaseException:
            with suppress(OSError):
                os.truncate(scratch, 0)  # unlinking alone does not free the space of an open file
                scratch.unlink()
            raise

    def header(self) -> dict[str, Any]:
        with self.reading():
            size, checksum = read_seal(self.path)
            share = share_of_checksum(self.path, size, self._comm)
        self._require_equal(checksum, self._comm.allreduce(share))
        with self.reading():
            header = None if self._comm.rank else _header(self.path)
        return dict(self._comm.bcast(header))

    def read(self, name: str, count: int, header: dict[str, Any]) -> NDArray:
        """Return this rank's `count` rows of an array. The ranks read consecutive ranges."""
        start = self._comm.exscan(count) or 0
        with self.reading():
            rows = _dataset(self.path, name, slice(start, start + count))
            if len(rows) < count or rows.dtype != float:
                raise KeyError(name)
        if header["checksums"]:
            self._require_equal(header["checksums"][name], _checksum(rows, self._comm))
        return rows

    def _require_equal(self, stored: int, found: int) -> None:
        if anywhere(self._comm, stored != found):
            raise FeDDError(f"Cannot restart: {self.path} is damaged. Its checksum does not match.")

    def _require_disk_space(self, scratch: Path, arrays: dict[str, NDArray]) -> None:
        """Check that the disk has enough space, by allocating an estimate of the file's size.

        HDF5 recovers badly from a full disk, especially in parallel.
        """
        mesh, mine = self._problem.mesh, sum(a.nbytes for a in arrays.values())
        if len(self._problem.meshes) == 1:
            # Firedrake stores some functions cell by cell, in a DG space of the full degree.
            # The topology is estimated at 120 bytes for each point of the DMPlex.
            cells, functions = Cells(mesh), (mesh.coordinates, *self._problem.fields)
            in_cells = sum(_embedded_size(one, cells.count) for one in functions)
            mine += 8 * in_cells * len(cells) + 120 * mesh.topology_dm.getChart()[1]
        size = self._comm.allreduce(mine) + 2**18  # with a margin for HDF5's metadata
        with writing(self.path, self._comm):
            if self._comm.rank == 0 and hasattr(os, "posix_fallocate"):
                with scratch.open("wb") as claim:
                    os.posix_fallocate(claim.fileno(), 0, size)

    def _write(self, scratch: Path, header: dict[str, Any], arrays: dict[str, NDArray]) -> None:
        comm, u = self._comm, self._problem.layout.unrestricted(self._problem.u)
        checksums = {name: _checksum(array, comm) for name, array in arrays.items()}
        header = {"version": VERSION, **header, "checksums": checksums}
        header["checksum"] = zlib.crc32(json.dumps(header).encode())
        text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        arrays = {"header": text[: len(text) * (comm.rank == 0)]} | arrays
        with _hdf5(self.path, comm):
            file = fd.CheckpointFile(str(scratch), "w", comm=comm)
        try:
            with _hdf5(self.path, comm):
                if len(self._problem.meshes) == 1:
                    _save_for_firedrake(file, u)
                for name, array in arrays.items():
                    self._append_in_rank_order(file.h5pyfile, f"{_GROUP}/{name}", array)
            with _hdf5(self.path, comm):
                file.close()
        except BaseException:
            leave_open(file)
            raise
        # MPI does not always report a failed write, so read the arrays back.
        for name, array in arrays.items():
            start = comm.exscan(len(array)) or 0
            with _hdf5(self.path, comm):
                stored = _dataset(scratch, name, slice(start, start + len(array)))
                if stored.tobytes() != array.tobytes():
                    raise OSError

    def _append_in_rank_order(self, file: h5py.File, name: str, array: NDArray) -> None:
        """Create a dataset with the rows of all ranks, in the order of the ranks.

        This is a separate function so that the dataset is closed on return. PETSc cannot close a
        file that has an open dataset.
        """
        start, total = self._comm.exscan(len(array)) or 0, self._comm.allreduce(len(array))
        stored = file.create_dataset(name, (total, *array.shape[1:]), array.dtype)
        if len(array):
            stored[start : start + len(array)] = array

    @contextmanager
    def reading(self) -> Iterator[None]:
        with shared_errors(self._comm):
            try:
                yield
            except _UNREADABLE as error:
                problem = (
                    "is damaged or is not a checkpoint" if self.path.exists() else "does not exist"
                )
                raise FeDDError(f"Cannot restart: {self.path} {problem}.") from error


def is_checkpoint(path: Path) -> bool:
    """Return whether fe_dd wrote a file, and not Firedrake alone or another program."""
    try:
        return any(read_seal(path)) or "version" in json.loads(_dataset(path, "header").tobytes())
    except _UNREADABLE:
        return False


def _save_for_firedrake(file: fd.CheckpointFile, u: fd.Function) -> None:
    """Save the mesh and u, unless Firedrake cannot, as for a trace. A restart reads neither."""
    try:
        file.save_function(u, name="u")
    except Exception as error:
        if isinstance(error, _UNWRITABLE) and not isinstance(error, NotImplementedError):
            raise


def _header(path: Path) -> dict[str, Any]:
    header = dict(json.loads(_dataset(path, "header").tobytes()))
    if header["version"] > VERSION:
        raise FeDDError(
            f"{path} has checkpoint format {header['version']}, and this fe_dd reads up to "
            f"{VERSION}. Unless the file is damaged, upgrade fe_dd."
        )
    if header["version"] == VERSION or "checksum" in header:
        stored = header.pop("checksum")
        if stored != zlib.crc32(json.dumps(header).encode()):
            raise ValueError("the checksum of the header does not match")
    return header


def _checksum(rows: NDArray, comm: MPI.Intracomm) -> int:
    """Return a checksum of the rows of all ranks that does not depend on how they are divided.

    It is the sum of a hash of each number and its position. The hash is that of SplitMix64.
    """
    words, start = rows.ravel().view(np.uint64), comm.exscan(rows.size) or 0
    words = words + np.arange(start, start + rows.size, dtype=np.uint64) * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ (words >> shift)) * factor
    return int(comm.allreduce(int(words.sum())) % 2**64)


@contextmanager
def _hdf5(path: Path, comm: MPI.Comm) -> Iterator[None]:
    """Raise any failure of HDF5 as a `FeDDError` on all ranks."""
    with writing(path, comm):
        try:
            yield
        except _UNWRITABLE as error:
            raise OSError("HDF5 failed; the disk may be full") from error


def _dataset(path: Path, name: str, rows: slice = slice(None)) -> NDArray:
    with h5py.File(path, "r") as file:
        return file[_GROUP][name][rows]


def _embedded_size(function: fd.Function, cell_count: int) -> int:
    """Return an upper estimate of the number of values that Firedrake stores per cell."""
    space = function.function_space()
    if is_real(space):
        return 0
    element, cell = space.ufl_element(), space.mesh().ufl_cell()
    if element.family() in ("Lagrange", "Q"):
        return -(-space.dim() // cell_count) + space.block_size
    degree, dimension = int(np.max(element.embedded_superdegree)), cell.topological_dimension
    nodes = (
        math.comb(degree + dimension, dimension) if cell.is_simplex else (degree + 1) ** dimension
    )
    return int(nodes * space.value_size)
