"""Checkpoints: a Firedrake `CheckpointFile` with the mesh and u, and a group of our own."""

import json
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.decomposition import Decomposition
from fe_dd.decomposition.cells import Cells
from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import shared_errors
from fe_dd.linalg.sparse import fetch
from fe_dd.methods.protocol import Method, Scheme, description
from fe_dd.output.files import File, scratch_for, writing
from fe_dd.output.moments import basis_moments, positions_in
from fe_dd.problem import Problem

VERSION = 2
_GROUP, _MOMENTS = "fe_dd", "landmarks"  # as format 1 names them


class Checkpoints:
    """Saves and loads nested dictionaries of numbers, vectors laid out like u, and Functions."""

    def __init__(self, problem: Problem, parts: Decomposition | None) -> None:
        self._problem, self._parts, self._comm = problem, parts, problem.mesh.comm
        self._moments: dict[fd.FunctionSpace, tuple[NDArray, NDArray]] = {}

    def save(self, file: File, method: Method, scheme: Scheme, state: dict[str, Any]) -> None:
        """The old file stays whole until the new one is on the disk."""
        path, arrays = Path(file).expanduser(), dict[str, NDArray]()
        packed = self._packed(state, self._spaces(scheme), arrays)
        header = {"version": VERSION, **self._identity(method), "state": packed}
        scratch = scratch_for(path)
        try:
            self._require_room(path, scratch, arrays)
            with writing(path, self._comm):
                try:
                    self._write(scratch, header, arrays)
                except (PETSc.Error, RuntimeError) as error:
                    raise OSError("HDF5 failed; the disk may be full") from error
            with writing(path, self._comm):
                if self._comm.rank == 0:
                    with scratch.open("rb") as written:
                        os.fsync(written.fileno())
                    scratch.replace(path)
        finally:
            if self._comm.rank == 0:
                scratch.unlink(missing_ok=True)

    def method_of(self, file: File) -> str:
        return str(self._header(Path(file).expanduser())["method"])

    def load(self, file: File, method: Method | None, scheme: Scheme) -> dict[str, Any]:
        """Without a method, the checkpoint may be of any, and its history is left out."""
        path, comm, spaces = Path(file).expanduser(), self._comm, self._spaces(scheme)
        header = self._header(path)
        for name in () if method else ("history", "control"):
            header["state"]["entries"].pop(name, None)
        for what, ours in self._identity(method).items():
            if header[what] != ours:
                raise FeDDError(
                    f"{path} is a checkpoint of another {what}: it has {header[what]}, and this "
                    f"stepper has {ours}."
                )
        places: dict[int, NDArray] = {}

        def unpacked(entry: Any) -> Any:
            if not isinstance(entry, dict):
                return entry
            if "array" not in entry:
                return {name: unpacked(value) for name, value in entry["entries"].items()}
            number = entry["space"]
            rows, signs = self._moments_of(spaces[number])
            if number not in places:
                found = positions_in(self._read(path, f"{_MOMENTS} {number}"), rows, comm)
                if found is None:
                    raise FeDDError(f"{path} is a checkpoint of another mesh: the nodes differ.")
                places[number] = found
            stored = self._read(path, entry["array"])
            values = signs * fetch(np.zeros(0) if stored is None else stored, places[number], comm)
            with (function := fd.Function(spaces[number])).dat.vec_wo as vector:
                vector.array[:] = values
                return function if number else vector.copy()

        return unpacked(header["state"])

    def _header(self, path: Path) -> dict[str, Any]:
        header = json.loads(self._comm.bcast(self._read(path, "header")).tobytes())
        if header["version"] > VERSION:
            raise FeDDError(
                f"{path} has checkpoint format {header['version']}, and this fe_dd reads up to "
                f"{VERSION}. Upgrade fe_dd."
            )
        return header

    def _spaces(self, scheme: Scheme) -> list[fd.FunctionSpace]:
        return [self._problem.u.function_space(), *scheme.spaces]

    def _identity(self, method: Method | None) -> dict[str, str]:
        split = "none"
        if self._parts and not getattr(method, "is_unsplit", False):
            split = f"subdomains of {', '.join(map(str, self._parts.sizes))} cells"
        of_method = {"method": description(method), "decomposition": split} if method else {}
        return self._discretisation | of_method

    @cached_property
    def _discretisation(self) -> dict[str, str]:
        cells = Cells(mesh := self._problem.mesh)
        box = " to ".join(f"({', '.join(f'{x:.6g}' for x in corner)})" for corner in cells.bounds)
        return {
            "mesh": f"{cells.count} {mesh.ufl_cell().cellname} cells from {box}",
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
        arrays[f"{_MOMENTS} {number}"], signs = self._moments_of(spaces[number])
        arrays[key := f"array {len(arrays)}"] = signs * values
        return {"array": key, "space": number}

    def _moments_of(self, space: fd.FunctionSpace) -> tuple[NDArray, NDArray]:
        if space not in self._moments:
            self._moments[space] = basis_moments(space)
        return self._moments[space]

    def _require_room(self, path: Path, scratch: Path, arrays: dict[str, NDArray]) -> None:
        """HDF5 recovers badly from a full disk, above all in parallel, so claim the room first."""
        mesh = self._problem.mesh
        mine = 3 * sum(a.nbytes for a in arrays.values()) + 80 * mesh.topology_dm.getChart()[1]
        size = self._comm.allreduce(mine) + 2**18
        with writing(path, self._comm):
            if self._comm.rank == 0 and hasattr(os, "posix_fallocate"):
                with scratch.open("wb") as claim:
                    os.posix_fallocate(claim.fileno(), 0, size)

    def _write(self, path: Path, header: dict[str, Any], arrays: dict[str, NDArray]) -> None:
        comm, u = self._comm, self._problem.u
        text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        with fd.CheckpointFile(str(path), "w", comm=comm) as file:
            file.save_function(u, name="u")
            for name, array in ({"header": text[: len(text) * (comm.rank == 0)]} | arrays).items():
                self._append_in_rank_order(file.h5pyfile, f"{_GROUP}/{name}", array)

    def _append_in_rank_order(self, file: h5py.File, name: str, array: NDArray) -> None:
        """A function of its own, because PETSc cannot close a file with a dataset still open."""
        start, total = self._comm.exscan(len(array)) or 0, self._comm.allreduce(len(array))
        stored = file.create_dataset(name, (total, *array.shape[1:]), array.dtype)
        if len(array):
            stored[start : start + len(array)] = array

    def _read(self, path: Path, name: str) -> Any:
        """On rank 0. The others get None."""
        with shared_errors(self._comm):
            try:
                if self._comm.rank > 0:
                    return None
                with h5py.File(path, "r") as file:
                    return file[_GROUP][name][...]
            except (OSError, KeyError) as error:
                problem = "is damaged, or no checkpoint" if path.exists() else "does not exist"
                raise FeDDError(f"Cannot restart: {path} {problem}.") from error


def _space_name(space: fd.FunctionSpace) -> str:
    element = space.ufl_element()
    return f"{element.family()} of degree {element.degree()} with {space.dim()} unknowns"
