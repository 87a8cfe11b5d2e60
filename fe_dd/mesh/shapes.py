"""The reference cells. Corners are numbered as Gmsh, VTK, Abaqus and Exodus all number them."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

Rows = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Shape:
    """A reference cell inside the unit cube."""

    name: str
    corners: Rows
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

    def lattice(self, degree: int) -> NDArray:
        """The integer points of the cell after scaling it by `degree`."""
        points = np.array(list(product(range(degree + 1), repeat=self.dim)), dtype=int)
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
SHAPES = {s.name: s for s in (POINT, INTERVAL, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON)}


def shape_with(dim: int, corners: int) -> Shape | None:
    """The shape of that dimension and number of corners, if there is one."""
    return next((s for s in SHAPES.values() if (s.dim, len(s.corners)) == (dim, corners)), None)
