"""Calls of the Gmsh library, for a child process. A `size` or `dim` of 0 is left to the script.

A .geo script may mesh by itself, and Gmsh's size callback is the only way to step in when it does.
"""

import math
import os
import resource
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

import gmsh

_MAX_CELLS = 10**8
_TRIAL_BYTES = 2**32  # stops transfinite curves, whose counts cannot be asked for
_BOX_SHARE = 0.1  # the share of its bounding box that a region of unknown measure is taken to fill
_NO_SIZE = 1e22  # Gmsh's own default for the largest size
_OPTIONS = ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax", "Mesh.MeshSizeFactor")

gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)


def read(source: str, target: str) -> None:
    """Save a .unv file as MSH."""
    gmsh.option.setNumber("Mesh.ReadGroupsOfElements", 1)
    _checked(gmsh.merge, source)
    _save(target, 0)


def mesh(source: str, size: float, dim: int, target: str) -> None:
    """Mesh a .geo script, and save the result as MSH."""

    def imposing(*arguments: float) -> float:
        _impose(size)
        return arguments[-1]

    _run(source, size, imposing if size else None)
    gmsh.model.mesh.removeSizeCallback()
    _impose(size)
    dim = dim or max(gmsh.model.getDimension(), 1)
    if not len(gmsh.model.mesh.getElementTypes(dim)):
        _checked(gmsh.model.mesh.generate, dim)
    # Partitions and compounds take over the cells of other entities.
    kinds = {gmsh.model.getType(*entity).split()[0] for entity in gmsh.model.getEntities(dim)}
    for entity in [] if kinds & {"Discrete", "Partition"} else gmsh.model.getEntities(dim):
        if dim > 1 and not len(gmsh.model.mesh.getElementTypes(*entity)):
            sys.exit(f"its {('Surface', 'Volume')[dim - 2]} {entity[1]} was left without cells")
    _save(target, dim)


def refuse_too_many_cells(source: str, size: float, dim: int) -> None:
    """Mesh the curves of a .geo script coarsely, and fail if it asks for too small a size on them.

    Gmsh cannot undo a mesh completely, so this needs a process of its own.
    """
    options: list[float] = []
    largest: dict[int, float] = defaultdict(float)

    def lift_options() -> None:
        if not options:
            _impose(size)
            options.extend(map(gmsh.option.getNumber, _OPTIONS))
            gmsh.option.setNumber("Mesh.MeshSizeMax", _NO_SIZE)
            gmsh.option.setNumber("Mesh.MeshSizeFactor", max(options[2], 1))

    def noting(entity_dim: int, tag: int, x: float, y: float, z: float, wanted: float) -> float:
        lift_options()
        if entity_dim > 1:  # the script is making its own mesh, and has done the curves
            _exit_with_verdict(dim, largest, *options)
        if entity_dim == 1:
            largest[tag] = max(largest[tag], wanted)
        return _NO_SIZE

    _run(source, size, noting)
    if not options:
        lift_options()
        gmsh.option.setNumber("Mesh.MaxNumThreads1D", 1)
        with suppress(ValueError):  # a lower limit is in force
            resource.setrlimit(resource.RLIMIT_DATA, (_TRIAL_BYTES, _TRIAL_BYTES))
        _checked(gmsh.model.mesh.generate, 1)
    _exit_with_verdict(dim, largest, *options)


def _exit_with_verdict(
    dim: int, largest: dict[int, float], least: float, most: float, factor: float
) -> None:
    """Count the cells that each region needs at the largest size on its curves."""

    def size_on(curve: int) -> float:
        if curve in largest:
            return factor * min(max(largest[curve], least), most)
        # A transfinite or extruded curve asks for no size, and has its final number of cells.
        cells = sum(map(len, gmsh.model.mesh.getElements(1, curve)[1]))
        return math.hypot(*_extents(1, curve)) / max(cells, 1)

    dim, count = dim or gmsh.model.getDimension(), 0.0
    for entity in gmsh.model.getEntities(dim) if dim > 0 else []:
        curves = [entity]
        for _ in range(dim - 1):
            curves = gmsh.model.getBoundary(curves, combined=False, oriented=False)
        size = max((size_on(tag) for _, tag in curves), default=0) or most
        count += math.factorial(dim) * _measure(*entity) / max(size, 1 / _NO_SIZE) ** dim
    if count > _MAX_CELLS:
        sys.stderr.write(
            f"it asks for about {count:.0e} cells, and the limit is {_MAX_CELLS:,}. Check that "
            "size= and the sizes in the script are in the units of the geometry\n"
        )
    os._exit(count > _MAX_CELLS)  # an exception cannot leave a callback


def _run(source: str, size: float, callback: Callable[..., float] | None) -> None:
    if size:
        gmsh.parser.setNumber("size", [size])
    if callback:
        gmsh.model.mesh.setSizeCallback(callback)
    _checked(gmsh.merge, source)


def _checked(work: Callable[..., None], argument: object) -> None:
    try:
        work(argument)
    except Exception as error:  # Gmsh raises nothing more specific
        sys.exit(" ".join(str(error).split()) or "it asks for more cells than the memory can hold")


def _impose(size: float) -> None:
    if size:
        # Gmsh applies the factor after the limits.
        size /= max(gmsh.option.getNumber("Mesh.MeshSizeFactor"), 1)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        smallest = gmsh.option.getNumber("Mesh.MeshSizeMin")
        gmsh.option.setNumber("Mesh.MeshSizeMin", min(smallest, size))


def _save(target: str, dim: int) -> None:
    # Save the regions that are in no group too. On the boundary of a region, the groups choose.
    if dim in (0, gmsh.model.getDimension()):
        gmsh.option.setNumber("Mesh.SaveAll", 1)
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    _checked(gmsh.write, target)


def _measure(dim: int, tag: int) -> float:
    try:
        return gmsh.model.occ.getMass(dim, tag)
    except Exception:  # Gmsh's own kernel does not know it
        return _BOX_SHARE * math.prod(sorted(_extents(dim, tag))[-dim:])


def _extents(dim: int, tag: int) -> list[float]:
    box = gmsh.model.getBoundingBox(dim, tag)
    return [high - low for low, high in zip(box[:3], box[3:], strict=True)]
