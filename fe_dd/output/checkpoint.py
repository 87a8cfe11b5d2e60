"""Saves and loads the state of a run, in a form that does not depend on the number of ranks."""

import math
from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.values import Nodal, Value
from fe_dd.decomposition import Decomposition
from fe_dd.decomposition.cells import Cells
from fe_dd.discrete.assembly.caching import Input
from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.sparse import fetch
from fe_dd.methods.protocol import Method, description
from fe_dd.output.checkpoint_file import Archive, is_checkpoint
from fe_dd.output.continuation import log_backup
from fe_dd.output.files import File, Stamp, on_first_rank, require_writable, stamp, target
from fe_dd.output.matching import positions_in
from fe_dd.output.moments import landmarks
from fe_dd.output.ownership import back_up, foreign
from fe_dd.problem import Problem

VERSION = 4
_LANDMARKS = "landmarks"
_MOVED_MESH_ADVICE = " If the run moved its mesh, move this one to the same place before restart()."


class Checkpoints:
    """Saves and loads nested dictionaries of numbers, `Function`s and vectors laid out like u.

    Each array is stored with the landmarks of its space (see `moments`), which identify the
    unknowns when the checkpoint is loaded. All methods are collective.

    A checkpoint replaces an earlier one of the same run. That of any other run gets a backup.
    """

    def __init__(self, problem: Problem, parts: Decomposition | None) -> None:
        self._problem, self._parts, self._comm = problem, parts, problem.mesh.comm
        self._landmarks: dict[fd.FunctionSpace, tuple[NDArray, NDArray, bool]] = {}
        self._geometry: list[Input] = []
        self._of_this_run: dict[Path, Stamp | None] = {}

    def require_replaceable(self, file: File) -> None:
        """Check that a checkpoint may be written to this path."""
        path = require_writable(file, self._comm)
        on_first_rank(path, self._comm, lambda: self._is_of_another_run(target(path)))

    def start_over(self) -> None:
        """Count the checkpoints so far as those of another run."""
        self._of_this_run.clear()

    def adopt(self, file: File) -> None:
        """Count a checkpoint as one of this run, for as long as nothing else changes it."""
        path = target(file)
        self._of_this_run[path] = on_first_rank(path, self._comm, lambda: stamp(path))

    def save(self, file: File, method: Method, spaces: Sequence, state: dict[str, Any]) -> None:
        path, arrays = Path(file).expanduser(), dict[str, NDArray]()
        self._forget_moved_mesh()
        packed = self._packed(state, [self._problem.space, *spaces], arrays)
        header = {"version": VERSION, **self._identity(method), "state": packed}
        Archive(path, self._problem).write(header, arrays, self._make_room)
        self.adopt(path)

    def method_of(self, file: File) -> str:
        """Return the description of the method that wrote a checkpoint."""
        return str(self._header(Path(file).expanduser())["method"])

    def load(
        self, file: File, method: Method | None, spaces: Sequence
    ) -> tuple[int, dict[str, Any]]:
        """Return the format and the saved state, which must belong to this problem and method.

        If `method` is None, a checkpoint of any method is accepted, and `Function`s are left out.
        """
        path, comm, spaces = Path(file).expanduser(), self._comm, [self._problem.space, *spaces]
        header = self._header(path)
        self._forget_moved_mesh()
        for what, ours in self._identity(method).items():
            if header[what] != ours:
                raise FeDDError(
                    f"{path} is a checkpoint of another {what}: it has {header[what]}, and this "
                    f"stepper has {ours}.{_MOVED_MESH_ADVICE if what == 'mesh' else ''}"
                )
        indices: dict[int, tuple[NDArray, NDArray]] = {}

        def unpacked(entry: Any) -> Any:
            if not isinstance(entry, dict):
                return entry
            if "entries" in entry:
                found = {name: unpacked(value) for name, value in entry["entries"].items()}
                return Value.kinds[entry["kind"]](**found) if "kind" in entry else found
            if "items" in entry:
                return tuple(map(unpacked, entry["items"]))
            if "numbers" in entry:
                return np.array(entry["numbers"])
            if "rows" in entry:
                rows = [unpacked(row).array_r for row in entry["rows"]]
                return np.reshape(rows, (*entry["shape"], len(rows[0])))
            if (number := entry["space"]) and not method:
                return None
            if number not in indices:
                indices[number] = self._indices(path, header["version"], number, spaces[number])
            found, signs = indices[number]
            values = signs * fetch(
                Archive(path, self._problem).read(entry["array"], len(found)), found, comm
            )
            with (function := fd.Function(spaces[number])).dat.vec_wo as vector:
                vector.array[:] = values
                return function if number else vector.copy()

        return header["version"], unpacked(header["state"])

    def _is_of_another_run(self, path: Path) -> bool:
        if stamp(path) in (None, self._of_this_run.get(path)):
            return False
        if not is_checkpoint(path):
            raise foreign(path, "a checkpoint")
        return True

    def _make_room(self, path: Path) -> None:
        if self._is_of_another_run(path):
            log_backup(f"{path}, which is the checkpoint of another run", back_up(path))

    def _indices(
        self, path: Path, version: int, number: int, space: fd.FunctionSpace
    ) -> tuple[NDArray, NDArray]:
        """Return the index of each of this rank's unknowns in a stored array, and its sign."""
        comm, is_current = self._comm, version >= 3
        rows, signs, is_ambiguous = (
            self._landmarks_of(space) if is_current else landmarks(space, version)
        )
        found = positions_in(
            Archive(path, self._problem).read(f"{_LANDMARKS} {number}", len(rows)), rows, comm
        )
        if found is None and all(part.ufl_element().mapping() == "identity" for part in space):
            raise FeDDError(
                f"{path} is a checkpoint of another mesh: the nodes differ.{_MOVED_MESH_ADVICE}"
            )
        own = (comm.exscan(len(rows)) or 0) + np.arange(len(rows))
        if found is None or (is_ambiguous and anywhere(comm, (found != own).any())):
            raise FeDDError(
                f"The unknowns in {path} cannot be matched. This element needs a restart on the "
                "same number of ranks, or else the file is a checkpoint of another mesh."
            )
        return found, signs

    def _forget_moved_mesh(self) -> None:
        """Clear the cached landmarks and the cached description of the mesh if it has moved."""
        if not self._geometry or anywhere(
            self._comm, any(one.has_changed() for one in self._geometry)
        ):
            self._geometry = [Input(mesh.coordinates) for mesh in self._problem.meshes]
            self._landmarks.clear()
            vars(self).pop("_discretisation", None)

    def _header(self, path: Path) -> dict[str, Any]:
        header = Archive(path, self._problem).header()
        if header["version"] > VERSION:
            raise FeDDError(
                f"{path} has checkpoint format {header['version']}, and this fe_dd reads up to "
                f"{VERSION}. Upgrade fe_dd."
            )
        return header

    def _identity(self, method: Method | None) -> dict[str, str]:
        """Return the descriptions that must be equal in the checkpoint and in the stepper."""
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
        """Return `value` in a form for JSON. Its vectors are moved into `arrays`."""
        if isinstance(value, Value):
            entries, value = {}, value.for_checkpoint()
            for field in (one for one in fields(value) if not one.metadata):
                part = getattr(value, field.name)
                if field.type in (Nodal, Nodal | None) and part is not None:
                    rows = part.reshape(math.prod(part.shape[:-1]), part.shape[-1])
                    rows = [self._array(0, row, spaces, arrays) for row in rows]
                    entries[field.name] = {"rows": rows, "shape": part.shape[:-1]}
                else:
                    entries[field.name] = self._packed(part, spaces, arrays)
            return {"kind": type(value).__name__, "entries": entries}
        if isinstance(value, tuple):
            return {"items": [self._packed(one, spaces, arrays) for one in value]}
        if isinstance(value, np.ndarray):
            return {"numbers": value.tolist()}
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
        return self._array(number, values, spaces, arrays)

    def _array(self, number: int, values: NDArray, spaces: list, arrays: dict[str, NDArray]) -> Any:
        arrays[f"{_LANDMARKS} {number}"], signs, _ = self._landmarks_of(spaces[number])
        arrays[key := f"array {len(arrays)}"] = signs * values
        return {"array": key, "space": number}

    def _landmarks_of(self, space: fd.FunctionSpace) -> tuple[NDArray, NDArray, bool]:
        if space not in self._landmarks:
            self._landmarks[space] = landmarks(space, VERSION)
        return self._landmarks[space]


def _mesh_name(mesh: fd.MeshGeometry) -> str:
    cells = Cells(mesh)
    box = " to ".join(f"({', '.join(f'{x:.6g}' for x in corner)})" for corner in cells.bounds)
    return f"{cells.count} {mesh.ufl_cell().cellname} cells from {box}"


def _space_name(space: fd.FunctionSpace) -> str:
    element = space.ufl_element()
    return f"{element.family()} of degree {element.degree()} with {space.dim()} unknowns"
