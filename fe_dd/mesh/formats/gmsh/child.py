"""A script that saves a .geo or .unv file as MSH. Arguments: source, target, size, dimension.

A .geo script may mesh by itself, and Gmsh's size callback is the only way to step in when it does.
"""

import math
import os
import resource
import sys
from collections import defaultdict
from contextlib import suppress

import gmsh

_MAX_CELLS = 10**8
_TRIAL_BYTES = 2**32  # stops transfinite curves, whose counts cannot be asked for
_BOX_SHARE = 0.1  # the share of its bounding box that a region of unknown measure is taken to fill
_NO_SIZE = 1e22  # Gmsh's own default for the largest size
_CHECKED = "checked"  # a further argument, which says that the sizes need no trial
_OPTIONS = ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax", "Mesh.MeshSizeFactor")


def convert(source: str, target: str, size: float, dim: int) -> None:
    """Write the mesh as binary MSH 4.1. If `size` or `dim` is 0, the source file determines it."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if source.endswith(".unv"):
        gmsh.option.setNumber("Mesh.ReadGroupsOfElements", 1)
        gmsh.merge(source)
    else:
        mesh_geometry(source, size, dim)
    # Save the regions that are in no group too. On the boundary of a region, the groups choose.
    if dim in (0, gmsh.model.getDimension()):
        gmsh.option.setNumber("Mesh.SaveAll", 1)
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(target)


def mesh_geometry(source: str, size: float, dim: int) -> None:
    def imposing(*arguments: float) -> float:
        impose(size)
        return arguments[-1]

    if size:
        gmsh.parser.setNumber("size", [size])
    trial = None if _CHECKED in sys.argv else SizeTrial(size, dim)
    if trial or size:
        gmsh.model.mesh.setSizeCallback(trial or imposing)
    gmsh.merge(source)
    dim = dim or max(gmsh.model.getDimension(), 1)
    if trial:
        trial.finish()
    gmsh.model.mesh.removeSizeCallback()
    impose(size)
    if not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)
    # Partitions and compounds take over the cells of other entities.
    kinds = {gmsh.model.getType(*entity).split()[0] for entity in gmsh.model.getEntities(dim)}
    for entity in [] if kinds & {"Discrete", "Partition"} else gmsh.model.getEntities(dim):
        if dim > 1 and not len(gmsh.model.mesh.getElementTypes(*entity)):
            sys.exit(f"its {('Surface', 'Volume')[dim - 2]} {entity[1]} was left without cells")


def impose(size: float) -> None:
    if size:
        # Gmsh applies the factor after the limits.
        size /= max(gmsh.option.getNumber("Mesh.MeshSizeFactor"), 1)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        smallest = gmsh.option.getNumber("Mesh.MeshSizeMin")
        gmsh.option.setNumber("Mesh.MeshSizeMin", min(smallest, size))


class SizeTrial:
    """A size callback that meshes the curves coarsely, and notes the sizes that they ask for."""

    def __init__(self, size: float, dim: int) -> None:
        self._size, self._dim = size, dim
        self._options: list[float] = []
        self._largest: dict[int, float] = defaultdict(float)

    def __call__(self, dim: int, tag: int, x: float, y: float, z: float, size: float) -> float:
        self._lift_options()
        if dim > 1:  # the script is making its own mesh, and has done the curves
            self._check()
            _start_again()
        if dim == 1:
            self._largest[tag] = max(self._largest[tag], size)
        return _NO_SIZE

    def finish(self) -> None:
        """Check the sizes after the script has run, and leave no trace of the trial."""
        if self._options:  # the script's own mesh is spoilt
            self._check()
            _start_again()
        # Gmsh cannot undo a mesh completely, so a copy of this process makes the trial.
        if not (copy := os.fork()):
            self._lift_options()
            gmsh.option.setNumber("Mesh.MaxNumThreads1D", 1)
            with suppress(ValueError):  # a lower limit is in force
                resource.setrlimit(resource.RLIMIT_DATA, (_TRIAL_BYTES, _TRIAL_BYTES))
            gmsh.model.mesh.generate(1)
            self._check()
            os._exit(0)
        if os.waitpid(copy, 0)[1]:
            sys.exit(1)

    def _lift_options(self) -> None:
        if not self._options:
            impose(self._size)
            self._options = [gmsh.option.getNumber(name) for name in _OPTIONS]
            gmsh.option.setNumber("Mesh.MeshSizeMax", _NO_SIZE)
            gmsh.option.setNumber("Mesh.MeshSizeFactor", max(self._options[2], 1))

    def _check(self) -> None:
        """Stop if cells of the largest size on the curves of each region would be too many."""
        dim, count = self._dim or gmsh.model.getDimension(), 0.0
        for entity in gmsh.model.getEntities(dim) if dim > 0 else []:
            curves = [entity]
            for _ in range(dim - 1):
                curves = gmsh.model.getBoundary(curves, combined=False, oriented=False)
            size = max((self._size_on(tag) for _, tag in curves), default=0) or self._options[1]
            count += math.factorial(dim) * _measure(*entity) / max(size, 1 / _NO_SIZE) ** dim
        if count > _MAX_CELLS:
            sys.stderr.write(
                f"it asks for about {count:.0e} cells, and the limit is {_MAX_CELLS:,}. Check that "
                "size= and the sizes in the script are in the units of the geometry"
            )
            sys.stderr.flush()
            os._exit(1)  # an exception cannot leave a callback

    def _size_on(self, curve: int) -> float:
        if curve in self._largest:
            smallest, largest, factor = self._options
            return factor * min(max(self._largest[curve], smallest), largest)
        # A transfinite or extruded curve asks for no size, and has its final number of cells.
        count = sum(map(len, gmsh.model.mesh.getElements(1, curve)[1]))
        return math.hypot(*_extents(1, curve)) / max(count, 1)


def _measure(dim: int, tag: int) -> float:
    try:
        return gmsh.model.occ.getMass(dim, tag)
    except Exception:  # Gmsh's own kernel does not know it
        return _BOX_SHARE * math.prod(sorted(_extents(dim, tag))[-dim:])


def _extents(dim: int, tag: int) -> list[float]:
    box = gmsh.model.getBoundingBox(dim, tag)
    return [high - low for low, high in zip(box[:3], box[3:], strict=True)]


def _start_again() -> None:
    os.execv(sys.executable, [*sys.orig_argv, _CHECKED])


if __name__ == "__main__":
    try:
        convert(sys.argv[1], sys.argv[2], float(sys.argv[3]), int(sys.argv[4]))
    except Exception as error:  # Gmsh raises nothing more specific
        sys.exit(" ".join(str(error).split()) or "it asks for more cells than the memory can hold")
