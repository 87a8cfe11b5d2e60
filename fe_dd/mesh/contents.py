"""The format-independent description of a mesh file that every reader returns.

An element is anything that the file lists with its nodes: a cell, a facet, an edge or a point.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.element_type import ElementType, lagrange
from fe_dd.mesh.file_errors import damaged
from fe_dd.mesh.shapes import facet_shape

ALL_NODES = slice(None)


@dataclass(eq=False)
class ElementBlock:
    """Consecutive elements of one type."""

    type: ElementType
    nodes: NDArray
    """One row of indices into `Contents.points` per element."""
    start: int
    """The index of the first element of the block."""

    @property
    def elements(self) -> NDArray:
        """The indices of the elements."""
        return np.arange(self.start, self.start + len(self.nodes))

    @property
    def corners(self) -> NDArray:
        """The corner nodes, with one row per element."""
        return self.nodes[:, self.type.corners]


@dataclass
class ElementSet:
    """A set of elements, of any dimensions, with a name, a number or both."""

    name: str | None
    number: int | None
    elements: NDArray
    is_secondary: bool = False
    """Whether the group gets its id and name after all others, so that it cannot change theirs."""
    is_node_set: bool = False
    only_boundary: bool = False
    """Whether the group keeps only those of its facets that lie on the boundary."""


@dataclass
class NodeSet:
    """A set of nodes, with a name, a number or both."""

    name: str | None
    number: int | None
    nodes: NDArray


@dataclass
class Field:
    """A value for each of some elements. The values may turn out to be region numbers."""

    name: str
    elements: NDArray
    values: NDArray
    holds_tags: bool = False
    """Whether the file presents the values as tags, even if they are stored as real numbers."""


@dataclass
class Constraint:
    """Something by which a file couples nodes that its cells do not join, such as a tie.

    It couples either the `nodes` to one another, or one of the `surfaces` to another.
    """

    name: str
    nodes: NDArray | slice = field(default_factory=lambda: ALL_NODES)
    surfaces: Sequence[NDArray | slice] = ()
    """The nodes of each surface."""


@dataclass
class Contents:
    """The nodes, the elements of all dimensions and the groups of a file.

    Elements are indexed from 0, consecutively across the blocks.
    """

    points: NDArray
    """The coordinates, with one row per node."""
    blocks: list[ElementBlock] = field(default_factory=list)
    groups: list[ElementSet] = field(default_factory=list)
    node_sets: list[NodeSet] = field(default_factory=list)
    fields: list[Field] = field(default_factory=list)
    periodic_links: list[NDArray] = field(default_factory=list)
    """For each periodic map, rows of two nodes that are images of each other."""
    constraints: list[Constraint] = field(default_factory=list)
    encoding: str = "utf-8"
    """The encoding of the names, which the readers leave undecoded unless they are UTF-8."""
    notices: list[str] = field(default_factory=list)
    """Warnings for the user, which `read_mesh` issues on every rank."""
    geometry_dim: int | None = None
    """The dimension of the geometry that was meshed, where the file records it."""
    only_groups_saved: bool = False
    """Whether the mesher may have left out the elements that are in no group."""
    element_count: int = 0
    """The number of element indices in use, including those of split or dropped elements."""

    def add(self, element_type: ElementType, nodes: NDArray) -> NDArray:
        """Append elements, given as rows of indices into `points`, and return their indices."""
        if not len(nodes):
            return np.empty(0, dtype=int)
        if nodes.min() < 0 or nodes.max() >= len(self.points):
            raise damaged("an element refers to a node that the file does not define")
        rows = np.asarray(nodes, dtype=np.int64).reshape(len(nodes), len(element_type))
        self.blocks.append(ElementBlock(element_type, rows, self.element_count))
        self.element_count += len(rows)
        return self.blocks[-1].elements

    def add_facets(self, corners: NDArray) -> NDArray:
        """Append straight elements with one to four corners each, and return their indices."""
        return self.add(lagrange(facet_shape(corners.shape[1]), 1), corners)

    def add_runs(self, runs: Iterable[tuple[ElementType, NDArray]]) -> NDArray:
        """Append runs of elements as one block for each type, and return their indices in order."""
        by_type, count = defaultdict(list), 0
        for element_type, nodes in runs:
            by_type[element_type].append((count + np.arange(len(nodes)), nodes))
            count += len(nodes)
        elements = np.empty(count, dtype=int)
        for element_type, parts in by_type.items():
            places, nodes = map(np.concatenate, zip(*parts, strict=True))
            elements[places] = self.add(element_type, nodes)
        return elements

    def add_node_set(
        self, name: str | None, number: int | None, nodes: NDArray, is_secondary: bool = False
    ) -> None:
        """Append a node set.

        Unless the set is secondary, it is also added as a group of point elements, because the
        facets of a 1D mesh are points.
        """
        if ((nodes < 0) | (nodes >= len(self.points))).any():
            raise damaged("a node set refers to a node that the file does not define")
        self.node_sets.append(NodeSet(name, number, np.asarray(nodes, dtype=np.int64)))
        if not is_secondary:
            self.groups.append(ElementSet(name, number, self.add_facets(nodes[:, None])))

    @property
    def dim(self) -> int:
        """The highest dimension of any element."""
        return max((block.type.shape.dim for block in self.blocks), default=0)

    def blocks_of(self, dim: int) -> list[ElementBlock]:
        """Return the blocks whose elements have this dimension."""
        return [block for block in self.blocks if block.type.shape.dim == dim]
