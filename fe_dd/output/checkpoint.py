"""Checkpoints: a Firedrake `CheckpointFile` with the mesh and u, and a group of our own."""

import ctypes
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.decomposition import Decomposition
from fe_dd.decomposition.cells import Cells
from fe_dd.discrete.caching import Input
from fe_dd.errors import FeDDError
from fe_dd.linalg.failures import shared_errors
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.sparse import fetch
from fe_dd.methods.protocol import Method, Scheme, description
from fe_dd.output.files import File, scratch_for, writing
from fe_dd.output.moments import landmarks, positions_in
from fe_dd.problem import Problem
from fe_dd.problem.layout import is_real

VERSION = 3
_GROUP, _MOMENTS = "fe_dd", "landmarks"  # as format 1 names them
_MOVED = " If the run moved its mesh, move this one to the same place before restart()."


class Checkpoints:
    """Saves and loads nested dictionaries of numbers, vectors laid out like u, and Functions."""

    def __init__(self, problem: Problem, parts: Decomposition | None) -> None:
        self._problem, self._parts, self._comm = problem, parts, problem.mesh.comm
        self._moments: dict[fd.FunctionSpace, tuple[NDArray, NDArray, bool]] = {}
        self._geometry: list[Input] = []

    def save(self, file: File, method: Method, scheme: Scheme, state: dict[str, Any]) -> None:
        """The old file stays whole until the new one is on the disk."""
        path, arrays = Path(file).expanduser(), dict[str, NDArray]()
        self._follow_mesh()
        packed = self._packed(state, self._spaces(scheme), arrays)
        header = {"version": VERSION, **self._identity(method), "state": packed}
        scratch = scratch_for(path)
        try:
            self._require_room(path, scratch, arrays)
            self._write(path, scratch, header, arrays)
            with writing(path, self._comm):
                if self._comm.rank == 0:
                    with scratch.open("rb") as written:
                        os.fsync(written.fileno())
                    scratch.replace(path)
        except BaseException:
            with suppress(OSError):
                os.truncate(scratch, 0)  # an open file would keep its room
                scratch.unlink()
            raise

    def method_of(self, file: File) -> str:
        return str(self._header(Path(file).expanduser())["method"])

    def load(self, file: File, method: Method | None, scheme: Scheme) -> dict[str, Any]:
        """Without a method, the checkpoint may be of any, and its history is left out."""
        path, comm, spaces = Path(file).expanduser(), self._comm, self._spaces(scheme)
        header = self._header(path)
        self._follow_mesh()
        for name in () if method else ("history", "control"):
            header["state"]["entries"].pop(name, None)
        for what, ours in self._identity(method).items():
            if header[what] != ours:
                raise FeDDError(
                    f"{path} is a checkpoint of another {what}: it has {header[what]}, and this "
                    f"stepper has {ours}.{_MOVED if what == 'mesh' else ''}"
                )
        places: dict[int, tuple[NDArray, NDArray]] = {}

        def unpacked(entry: Any) -> Any:
            if not isinstance(entry, dict):
                return entry
            if "array" not in entry:
                return {name: unpacked(value) for name, value in entry["entries"].items()}
            number = entry["space"]
            if number not in places:
                places[number] = self._places(path, header["version"], number, spaces[number])
            found, signs = places[number]
            values = signs * fetch(self._read(path, entry["array"], len(found)), found, comm)
            with (function := fd.Function(spaces[number])).dat.vec_wo as vector:
                vector.array[:] = values
                return function if number else vector.copy()

        return unpacked(header["state"])

    def _places(
        self, path: Path, version: int, number: int, space: fd.FunctionSpace
    ) -> tuple[NDArray, NDArray]:
        """Where this rank's unknowns are in a stored array, and their signs there."""
        comm, is_current = self._comm, version == VERSION
        rows, signs, is_doubtful = (
            self._moments_of(space) if is_current else landmarks(space, version)
        )
        found = positions_in(self._read(path, f"{_MOMENTS} {number}", len(rows)), rows, comm)
        if found is None and all(part.ufl_element().mapping() == "identity" for part in space):
            raise FeDDError(f"{path} is a checkpoint of another mesh: the nodes differ.{_MOVED}")
        own = (comm.exscan(len(rows)) or 0) + np.arange(len(rows))
        if found is None or (is_doubtful and anywhere(comm, (found != own).any())):
            raise FeDDError(
                f"The unknowns in {path} cannot be matched. This element needs a restart on the "
                "same number of ranks, or else the file is a checkpoint of another mesh."
            )
        return found, signs

    def _follow_mesh(self) -> None:
        """What is known of the mesh is forgotten if it has moved."""
        if not self._geometry or anywhere(
            self._comm, any(one.has_changed() for one in self._geometry)
        ):
            self._geometry = [Input(mesh.coordinates) for mesh in self._problem.meshes]
            self._moments.clear()
            vars(self).pop("_discretisation", None)

    def _header(self, path: Path) -> dict[str, Any]:
        with self._reading(path):
            text = None if self._comm.rank else json.loads(_dataset(path, "header").tobytes())
        header: dict[str, Any] = self._comm.bcast(text)
        if header["version"] > VERSION:
            raise FeDDError(
                f"{path} has checkpoint format {header['version']}, and this fe_dd reads up to "
                f"{VERSION}. Upgrade fe_dd."
            )
        return header

    def _spaces(self, scheme: Scheme) -> list[fd.FunctionSpace]:
        return [self._problem.space, *scheme.spaces]

    def _identity(self, method: Method | None) -> dict[str, str]:
        split = "none"
        if self._parts and not getattr(method, "is_unsplit", False):
            split = f"subdomains of {', '.join(map(str, self._parts.sizes))} cells"
        of_method = {"method": description(method), "decomposition": split} if method else {}
        return self._discretisation | of_method

    @cached_property
    def _discretisation(self) -> dict[str, str]:
        return {
            "mesh": " and ".join(map(_mesh_name, self._problem.meshes)),
            "space": " x ".join(_space_name(one.function_space()) for one in self._problem.fields),
        }

    def _packed(self, value: Any, spaces: list, arrays: dict[str, NDArray]) -> Any:
        if isinstance(value, dict):
            return {"entries": {key: self._packed(value[key], spaces, arrays) for key in value}}
        if isinstance(value, fd.Function):
            number = spaces.index(value.function_space(), 1)
            with value.dat.vec_ro as vector:
                values = vector.array_r.copy()
        elif isinstance(value, PETSc.Vec):
            number, values = 0, value.array_r
        else:
            return np.asarray(value).tolist()
        arrays[f"{_MOMENTS} {number}"], signs, _ = self._moments_of(spaces[number])
        arrays[key := f"array {len(arrays)}"] = signs * values
        return {"array": key, "space": number}

    def _moments_of(self, space: fd.FunctionSpace) -> tuple[NDArray, NDArray, bool]:
        if space not in self._moments:
            self._moments[space] = landmarks(space, VERSION)
        return self._moments[space]

    def _require_room(self, path: Path, scratch: Path, arrays: dict[str, NDArray]) -> None:
        """HDF5 recovers badly from a full disk, above all in parallel, so claim the room first."""
        mesh, mine = self._problem.mesh, sum(a.nbytes for a in arrays.values())
        if len(self._problem.meshes) == 1:
            # Firedrake stores some functions cell by cell, in a space of the full degree.
            in_cells = sum(map(_embedded_size, (mesh.coordinates, *self._problem.fields)))
            mine += 8 * in_cells * len(Cells(mesh)) + 120 * mesh.topology_dm.getChart()[1]
        size = self._comm.allreduce(mine) + 2**18
        with writing(path, self._comm):
            if self._comm.rank == 0 and hasattr(os, "posix_fallocate"):
                with scratch.open("wb") as claim:
                    os.posix_fallocate(claim.fileno(), 0, size)

    def _write(
        self, path: Path, scratch: Path, header: dict[str, Any], arrays: dict[str, NDArray]
    ) -> None:
        comm, u = self._comm, self._problem.layout.unrestricted(self._problem.u)
        text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        arrays = {"header": text[: len(text) * (comm.rank == 0)]} | arrays
        with _hdf5(path, comm):
            file = fd.CheckpointFile(str(scratch), "w", comm=comm)
        try:
            with _hdf5(path, comm):
                if len(self._problem.meshes) == 1:
                    file.save_function(u, name="u")
                for name, array in arrays.items():
                    self._append_in_rank_order(file.h5pyfile, f"{_GROUP}/{name}", array)
            with _hdf5(path, comm):
                file.close()
        except BaseException:
            # Python must never close it: that would wait for ranks that are stuck, or fail again.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(file))
            raise
        # MPI does not always report a write that has failed.
        for name, array in arrays.items():
            start = comm.exscan(len(array)) or 0
            with _hdf5(path, comm):
                stored = _dataset(scratch, name, slice(start, start + len(array)))
                if stored.tobytes() != array.tobytes():
                    raise OSError

    def _append_in_rank_order(self, file: h5py.File, name: str, array: NDArray) -> None:
        """A function of its own, because PETSc cannot close a file with a dataset still open."""
        start, total = self._comm.exscan(len(array)) or 0, self._comm.allreduce(len(array))
        stored = file.create_dataset(name, (total, *array.shape[1:]), array.dtype)
        if len(array):
            stored[start : start + len(array)] = array

    def _read(self, path: Path, name: str, count: int) -> NDArray:
        """Some rows for each rank, in their order."""
        start = self._comm.exscan(count) or 0
        with self._reading(path):
            rows = _dataset(path, name, slice(start, start + count))
            if len(rows) < count:
                raise KeyError(name)
        return rows

    @contextmanager
    def _reading(self, path: Path) -> Iterator[None]:
        with shared_errors(self._comm):
            try:
                yield
            except (OSError, KeyError, ValueError) as error:
                problem = "is damaged, or no checkpoint" if path.exists() else "does not exist"
                raise FeDDError(f"Cannot restart: {path} {problem}.") from error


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


def _mesh_name(mesh: fd.MeshGeometry) -> str:
    cells = Cells(mesh)
    box = " to ".join(f"({', '.join(f'{x:.6g}' for x in corner)})" for corner in cells.bounds)
    return f"{cells.count} {mesh.ufl_cell().cellname} cells from {box}"


def _space_name(space: fd.FunctionSpace) -> str:
    element = space.ufl_element()
    return f"{element.family()} of degree {element.degree()} with {space.dim()} unknowns"
