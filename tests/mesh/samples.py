"""Small meshes for the tests to write, and the measures of what is read back."""

from contextlib import contextmanager

import gmsh
import meshio
import numpy as np
import pytest
from firedrake import COMM_WORLD, Constant, assemble, dS, ds, dx

from fe_dd.linalg.failures import shared_errors

# Two unit squares side by side: 3 4 5
#                                0 1 2
POINTS = np.array([[x, y, 0.0] for y in (0, 1) for x in (0, 1, 2)])
TRIANGLES = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])
CUBE = [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]


def on_rank_zero(write, path, *args, **kwargs):
    with shared_errors(COMM_WORLD):
        if COMM_WORLD.rank == 0:
            write(path, *args, **kwargs)
    return path


def write_text(path, text, encoding="utf-8"):
    return on_rank_zero(lambda path: path.write_bytes(text.encode(encoding)), path)


def write_meshio(path, points, cells, options=None, **data):
    mesh = meshio.Mesh(np.array(points, dtype=float), cells, **data)
    return on_rank_zero(meshio.write, path, mesh, **(options or {}))


@contextmanager
def gmsh_session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield
    finally:
        gmsh.finalize()


def write_gmsh(path, script, dim=3, **options):
    """Mesh a .geo script with the given Mesh.* options. The extension chooses the format."""

    def write(path):
        source = path.with_name("source.geo")
        source.write_text(script + "\n", encoding="utf-8")
        with gmsh_session():
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.merge(str(source))
            gmsh.model.mesh.generate(dim)
            if "NbPartitions" in options:
                gmsh.model.mesh.partition(options["NbPartitions"])
            gmsh.write(str(path))

    return on_rank_zero(write, path)


def msh2(points, elements, names=()):
    """MSH 2.2 text from (type, physical number, nodes) rows. Node numbers have gaps."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", str(len(names))]
    lines += [f'{dim} {number} "{name}"' for dim, number, name in names]
    lines += ["$EndPhysicalNames", "$Nodes", str(len(points))]
    lines += [f"{7 * i + 3} {x} {y} {z}" for i, (x, y, z) in reversed(list(enumerate(points)))]
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    for index, (kind, physical, nodes) in enumerate(elements, 1):
        lines.append(f"{index} {kind} 2 {physical} 1 " + " ".join(str(7 * n + 3) for n in nodes))
    return "\n".join([*lines, "$EndElements", ""])


def volume(mesh, number="everywhere"):
    return assemble(Constant(1) * dx(number, domain=mesh))


def boundary(mesh):
    return assemble(Constant(1) * ds(domain=mesh))


def assert_measures(read, total, cells=None, facets=None, interior=None, rel=1e-10):
    """The mesh has exactly these groups, with these measures. `interior` lists inner facets."""
    mesh, tags = read
    cells, facets, interior = cells or {}, facets or {}, interior or {}
    assert set(tags.cells) == set(cells)
    assert set(tags.facets) == {*facets, *interior}
    assert volume(mesh) == pytest.approx(total, rel=rel, abs=0)
    for expected, ids, measure in (
        (cells, tags.cells, dx),
        (facets, tags.facets, ds),
        (interior, tags.facets, dS),
    ):
        found = {name: assemble(Constant(1) * measure(ids[name], domain=mesh)) for name in expected}
        assert found == pytest.approx(expected, rel=rel, abs=0)


# A 1 x 1 and a 2 x 1 rectangle. Groups overlap, and number 1 is used in two dimensions.
PLATE = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {3, 0, 0};
Point(4) = {3, 1, 0}; Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {7, -4, -3, -2}; Plane Surface(2) = {2};
MeshSize{:} = 0.5;
"""
PLATE_GROUPS = """
Physical Surface("small", 1) = {1}; Physical Surface("all", 2) = {1, 2};
Physical Curve("left", 1) = {-6}; Physical Curve("ends", 2) = {3, 6};
Physical Curve("seam", 3) = {7};
"""
PLATE_MEASURES = (3, {"small": 1, "all": 3}, {"left": 1, "ends": 2}, {"seam": 1})


def sector(dim, recombine):
    """A quarter of the ring of radii 1 and 2, in 3D of height 1. Its area is 3 pi / 4."""
    script = """
    Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
    Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
    Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
    Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
    Transfinite Curve{1, 3} = 3; Transfinite Curve{2, 4} = 5; Transfinite Surface{1};
    """
    script += "Recombine Surface{1};" * recombine
    if dim == 2:
        return script + 'Physical Surface("body", 1) = {1}; Physical Curve("rim", 2) = {2};'
    layers = "Layers{2};" + "Recombine;" * recombine
    return (
        script + f"out[] = Extrude {{0, 0, 1}} {{ Surface{{1}}; {layers} }};"
        'Physical Volume("body", 1) = {out[1]}; Physical Surface("rim", 2) = {out[3]};'
    )


def quadratic_sector_volume():
    """Four parabolic arcs per quarter circle: a triangle plus 2/3 of chord times sagitta each."""
    half = np.pi / 16
    unit = 4 * (np.sin(half) * np.cos(half) + 4 / 3 * np.sin(half) * (1 - np.cos(half)))
    return (2**2 - 1**2) * unit
