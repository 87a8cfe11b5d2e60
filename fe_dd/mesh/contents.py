"""What a mesh file holds, in the one form that every format is read into."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fe_dd.errors import FeDDError
from fe_dd.mesh.element_type import ElementType, lagrange
from fe_dd.mesh.shapes import POINT


@dataclass
class Block:
    """Consecutive elements of one type."""

    type: ElementType
    nodes: NDArray
    """One row of indices into `Contents.points` per element."""
    start: int

    @property
    def elements(self) -> NDArray:
        return np.arange(self.start, self.start + len(self.nodes))

    @property
    def corners(self) -> NDArray:
        return self.nodes[:, self.type.corners]


@dataclass
class Group:
    """A set of elements, of any dimensions, with a name, a number or both."""

    name: str | None
    number: int | None
    elements: NDArray


@dataclass
class Field:
    """One value for each of some elements. It may turn out to hold region numbers."""

    name: str
    elements: NDArray
    values: NDArray


@dataclass
class Contents:
    """Nodes, elements of all dimensions, and their groups. Elements are counted across blocks."""

    points: NDArray
    blocks: list[Block] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    fields: list[Field] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    """Warnings for the user, to be given on every rank."""
    geometry_dim: int | None = None
    """The dimension of the geometry that was meshed, where the file records it."""
    only_groups_saved: bool = False
    """Whether the mesher may have left out the elements that are in no group."""

    @property
    def element_count(self) -> int:
        return self.blocks[-1].start + len(self.blocks[-1].nodes) if self.blocks else 0

    def add(self, element_type: ElementType, nodes: NDArray) -> NDArray:
        """Append elements, and return their indices."""
        if not len(nodes):
            return np.empty(0, dtype=int)
        if nodes.min() < 0 or nodes.max() >= len(self.points):
            raise damaged("an element refers to a node that the file does not define")
        rows = np.asarray(nodes, dtype=np.int64).reshape(len(nodes), len(element_type))
        self.blocks.append(Block(element_type, rows, self.element_count))
        return self.blocks[-1].elements

    def add_node_set(self, name: str | None, number: int | None, nodes: NDArray) -> None:
        """Nodes are the facets of a 1D mesh. In any other mesh the group has no effect."""
        self.groups.append(Group(name, number, self.add(lagrange(POINT, 1), nodes)))

    def blocks_of(self, dim: int) -> list[Block]:
        return [block for block in self.blocks if block.type.shape.dim == dim]


def damaged(cause: str) -> FeDDError:
    """The error for a file that contradicts itself or its format."""
    return FeDDError(f"it is truncated or damaged: {cause}. Export or copy it again.")


def unsupported_cells(kind: str) -> FeDDError:
    """The error for cells that Firedrake has no mesh of."""
    return FeDDError(
        f"it holds {kind}, which Firedrake cannot use. Mesh it again with only tetrahedra or "
        "only hexahedra, or in 2D with triangles or quadrilaterals."
    )
