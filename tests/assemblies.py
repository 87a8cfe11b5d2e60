"""Meshes of parts that share no nodes."""

import tempfile
from functools import cache
from pathlib import Path

from firedrake import *

import fe_dd as dd

_PARTS = {
    # Each has the parts, the sizes of their cells, and the pairs that touch.
    "1D": (["Point(1) = {0,0,0}; Point(2) = {.5,0,0}; Line(1) = {1, 2};",
            "Point(3) = {.5,0,0}; Point(4) = {1,0,0}; Line(2) = {3, 4};"], [1, 0.7]),
    "2D": (["Rectangle(1) = {0, 0, 0, .5, 1};", "Rectangle(2) = {.5, 0, 0, .5, 1};"], [1, 0.7]),
    "3D": (["Box(1) = {0, 0, 0, .5, 1, 1};", "Box(2) = {.5, 0, 0, .5, 1, 1};"], [1, 0.7]),
    "three": (["Rectangle(1) = {0, 0, 0, .5, 1};", "Rectangle(2) = {.5, 0, 0, .5, .43};",
               "Rectangle(3) = {.5, .43, 0, .5, .57};"], [1, 0.7, 0.55]),
    "shifted": (["Box(1) = {0, 0, 0, .5, 1, 1};", "Box(2) = {.5, .37, .2, .5, 1, 1};"], [1, 0.7]),
    "apart": (["Rectangle(1) = {0, 0, 0, .49, 1};", "Rectangle(2) = {.5, 0, 0, .5, 1};"], [1, 0.7]),
    "rolling": (["Rectangle(1) = {0, 0, 0, .5, 1};", "Disk(2) = {.75, .5, 0, .25};"], [1, 0.4]),
    "disc": (["Disk(1) = {.5, .5, 0, .3};",
             "Rectangle(2) = {0, 0, 0, 1, 1}; Disk(9) = {.5, .5, 0, .3};"
              "BooleanDifference{Surface{2}; Delete;}{Surface{9}; Delete;}"], [0.7, 1]),
    "ball": (["Sphere(1) = {.5, .5, .5, .3};",
             "Box(2) = {0, 0, 0, 1, 1, 1}; Sphere(9) = {.5, .5, .5, .3};"
              "BooleanDifference{Volume{2}; Delete;}{Volume{9}; Delete;}"], [0.6, 0.8]),
}  # fmt: skip
_KINDS = ["Point", "Curve", "Surface", "Volume"]
WEST, EAST, OUTSIDE = 11, 12, 13


@cache
def assembly(name, size, order=1, boxes=False, conforming=False, split=True):
    """The groups are "a", "b" and "c". With `boxes`, the cells are quadrilaterals or hexahedra."""
    shapes, sizes = _PARTS[name]
    dimension = 1 if name == "1D" else 3 if "Box" in shapes[1] else 2
    cell, facet, names = _KINDS[dimension], _KINDS[dimension - 1], "abc"[: len(shapes)]
    lines = ['SetFactory("OpenCASCADE");', *shapes, f"Mesh.ElementOrder = {order};"]
    if conforming:
        lines.append(f"BooleanFragments{{ {cell}{{:}}; Delete; }}{{}}")
    if boxes:
        lines.append(f"Mesh.SubdivisionAlgorithm = {dimension - 1};")
    for number, (group, factor) in enumerate(zip(names, sizes, strict=True), 1):
        lines.append(f'Physical {cell}("{group}", {number}) = {{{number}}};')
        # Gmsh would give two points in one place the same size, so it comes from a field.
        field = f"Field[{number}]"
        lines.append(f"{field} = Constant; {field}.VIn = {factor * size};")
        lines.append(f"{field}.{cell}sList = {{{number}}};")
    lines.append(f"Field[9] = Min; Field[9].FieldsList = {{1:{len(names)}}}; Background Field = 9;")
    lines.append("Mesh.MeshSizeFromPoints = 0; Mesh.MeshSizeMax = 9; Mesh.HighOrderOptimize = 1;")
    walls = []
    for axis, at in [(axis, at) for axis in range(dimension) for at in (0, 1)]:
        low, high = [-1] * 3, [2] * 3
        low[axis], high[axis] = at - 1e-3, at + 1e-3
        walls.append(f"{facet} In BoundingBox{{{', '.join(map(str, low + high))}}}")
    for tag, some in ((WEST, walls[:1]), (EAST, walls[1:2]), (OUTSIDE, walls)):
        lines.append(f"Physical {facet}({tag}) = {{{', '.join(some)}}};")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "parts.geo")).write_text("\n".join(lines) + "\n")
        return dd.read_mesh(path, split=pairs(name) if split else ())[0]


def pairs(name):
    return [("a", "b"), ("a", "c"), ("b", "c")][: 3 if name == "three" else 1]


def on_parts(V, *values):
    """A function with a value on each part."""
    function = Function(V)
    for tag, value in enumerate(values, 1):
        function.interpolate(value, subset=V.mesh().cell_subset(tag))
    return function
