"""The headers and the landmarks of earlier checkpoints."""

import re
from functools import partial
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
from ufl import AbstractFiniteElement as Element

from fe_dd.decomposition.cells import Cells
from fe_dd.methods.protocol import Method, description
from fe_dd.output.checkpoint import OpenCheckpoint, mesh_name
from fe_dd.output.checkpoint_file import VERSION
from fe_dd.output.moments import Landmarks, bounds, is_nodal, landmarks
from fe_dd.problem import Problem


def migrated_file(
    checkpoint: OpenCheckpoint, problem: Problem, method: Method | None
) -> OpenCheckpoint:
    """Return the checkpoint with a header of the present format, and its own kind of landmarks."""
    archive, old, _ = checkpoint
    if old["version"] == VERSION:
        return checkpoint
    with archive.reading():
        # The name of the mesh holds its box, so the comparison of the names covers that.
        is_same_mesh = old["mesh"] == " and ".join(map(_mesh_name, problem.meshes))
        header = {key: old[key] for key in ("version", "space", "method", "decomposition", "state")}
        header |= {
            "mesh": " and ".join(map(mesh_name, problem.meshes)) if is_same_mesh else old["mesh"],
            "method": _method_name(old["method"], method),
            "box": np.array(bounds(problem.space)).tolist(),
            "ranks": _ranks(archive.path) or problem.mesh.comm.size,
            "checksums": None,
        }
    return OpenCheckpoint(archive, header, partial(_landmarks, old["version"]))


def _method_name(old: str, method: Method | None) -> str:
    """Return the name of the stepper's method if it only adds the former default `damping=0`."""
    name = description(method) if method else old
    former = re.sub(r"(Theta\((?:theta=[^,)]+)?)(?:, )?damping=0", r"\1", name)
    return name if former == old else old


def _mesh_name(mesh: fd.MeshGeometry) -> str:
    corners = (f"({', '.join(f'{x:.6g}' for x in corner)})" for corner in Cells(mesh).bounds)
    return f"{mesh_name(mesh)} from {' to '.join(corners)}"


def _ranks(path: Path) -> int | None:
    """Return the number of ranks that Firedrake has recorded with the mesh.

    A problem on several meshes has none, but the order of its unknowns shows a change of ranks.
    """
    with h5py.File(path, "r") as file:
        return file.visititems(lambda name, one: len(one) if "chart_sizes" in name else None)


def _landmarks(version: int, space: fd.FunctionSpace) -> Landmarks:
    """Only mapped elements have signs. Up to format 2 these come from a constant, and no column."""

    def degree_of(element: Element) -> int | None:
        if element.mapping() == "identity" or (element.mapping() == "symmetries" and version > 2):
            return None
        return int(np.max(element.embedded_superdegree)) if version > 2 else 0

    def is_identified(element: Element) -> bool:
        if degree_of(element) is None:
            return is_nodal(element)
        return version > 2 or np.max(element.embedded_superdegree) == 1 or is_nodal(element)

    elements = [part.ufl_element() for part in space]
    rows, signs, is_ambiguous = landmarks(space, degree_of)
    rows = rows[:, :-1] if version <= 2 and 0 in map(degree_of, elements) else rows
    return Landmarks(rows, signs, is_ambiguous or not all(map(is_identified, elements)))
