"""The reference cells, with their corners numbered as in Gmsh, VTK, Abaqus and Exodus."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray

Rows = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Shape:
    """A reference cell inside the unit cube."""

    name: str
    corners: Rows
    """The reference coordinates of the corners."""
    facets: Rows
    """The corners of each facet, anticlockwise when seen from outside."""
    mirror: tuple[int, ...]
    """The corner order that reverses the orientation."""

    @property
    def dim(self) -> int:
        return len(self.corners[0])

    @property
    def is_simplex(self) -> bool:
        return len(self.corners) == self.dim + 1

    @property
    def plural(self) -> str:
        return self.name[:-2] + "a" if self.name.endswith("on") else f"{self.name}s"

    def counted(self, count: int) -> str:
        """Return a phrase such as "1 wedge" or "3 hexahedra"."""
        return f"{count:,} {self.name if count == 1 else self.plural}"

    @property
    def faces(self) -> Rows:
        """The corners of each facet of a solid. Any other cell is its own single face."""
        return self.facets if self.dim == 3 else (tuple(range(len(self.corners))),)

    @cached_property
    def edges(self) -> list[tuple[int, int]]:
        """The two corners of each edge, in ascending order."""
        pairs = (pair for f in self.faces for pair in zip(f, f[1:] + f[:1], strict=True))
        return sorted({(min(pair), max(pair)) for pair in pairs})

    def lattice(self, degree: int) -> NDArray:
        """Return the points with integer coordinates in the cell after it is scaled by `degree`."""
        points = np.array(list(product(range(degree + 1), repeat=self.dim)), dtype=int)
        if self is WEDGE:
            return points[points[:, :2].sum(axis=1) <= degree]
        if self is PYRAMID:
            return points[points[:, :2].max(axis=1) + points[:, 2] <= degree]
        return points[points.sum(axis=1) <= degree] if self.is_simplex else points


POINT = Shape("point", ((),), (), (0,))
INTERVAL = Shape("interval", ((0,), (1,)), ((0,), (1,)), (1, 0))
TRIANGLE = Shape("triangle", ((0, 0), (1, 0), (0, 1)), ((0, 1), (1, 2), (2, 0)), (0, 2, 1))
QUADRILATERAL = Shape(
    "quadrilateral",
    ((0, 0), (1, 0), (1, 1), (0, 1)),
    ((0, 1), (1, 2), (2, 3), (3, 0)),
    (0, 3, 2, 1),
)
TETRAHEDRON = Shape(
    "tetrahedron",
    ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    ((0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2)),
    (1, 0, 2, 3),
)
HEXAHEDRON = Shape(
    "hexahedron",
    tuple((*corner, z) for z in (0, 1) for corner in QUADRILATERAL.corners),
    ((0, 3, 2, 1), (0, 1, 5, 4), (0, 4, 7, 3), (1, 2, 6, 5), (2, 3, 7, 6), (4, 5, 6, 7)),
    (0, 3, 2, 1, 4, 7, 6, 5),
)
WEDGE = Shape(
    "wedge",
    tuple((*corner, z) for z in (0, 1) for corner in TRIANGLE.corners),
    ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (0, 3, 5, 2), (1, 2, 5, 4)),
    (0, 2, 1, 3, 5, 4),
)
PYRAMID = Shape(
    "pyramid",
    (*HEXAHEDRON.corners[:4], (0, 0, 1)),
    ((0, 1, 4), (3, 0, 4), (1, 2, 4), (2, 3, 4), (0, 3, 2, 1)),
    (0, 3, 2, 1, 4),
)
SHAPES = {
    shape.name: shape
    for shape in (POINT, INTERVAL, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON, WEDGE, PYRAMID)
}


def facet_shape(corners: int) -> Shape:
    """Return the shape of a facet with this number of corners."""
    return (POINT, INTERVAL, TRIANGLE, QUADRILATERAL)[corners - 1]
