"""The public `Decomposition`."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Self

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from fe_dd.arguments import whole
from fe_dd.decomposition.cells import Cells
from fe_dd.decomposition.colouring import alternating_colours, greedy_colours
from fe_dd.decomposition.geometric import box_numbers, layer_numbers
from fe_dd.decomposition.partitioner import partition_numbers
from fe_dd.decomposition.submesh import region_mesh
from fe_dd.decomposition.tagged import Group, tag_numbers
from fe_dd.decomposition.weights import layered_weights
from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import reduced
from fe_dd.linalg.sparse import from_rows, local_rows, selection


class Decomposition:
    """A division of the cells of a mesh into subdomains that do not overlap.

    Create a decomposition with `from_tags`, `boxes`, `layers` or `partition`, and not by calling
    the class. All four give the same subdomains on any number of ranks. Pass the result to a
    `TimeStepper`, whose method adds any overlap that it needs.

    `len(decomposition)` is the number of subdomains. All methods of this class are collective.

    Attributes
    ----------
    mesh : firedrake.MeshGeometry
        The mesh that is divided.
    labels : firedrake.Function
        A DG0 function named "subdomain" that holds each cell's subdomain number, counted from 0.

    Examples
    --------
    >>> parts = Decomposition.layers(mesh, 4)
    >>> stepper = TimeStepper(problem, DouglasKim(), parts, dt=0.01)
    """

    def __init__(self, cells: Cells, numbers: NDArray, groups: Sequence[Group] = ()) -> None:
        used = np.unique(np.concatenate(cells.comm.allgather(np.unique(numbers))))
        self.mesh, self.cells = cells.mesh, cells
        self.numbers = np.searchsorted(used, numbers)
        self.sizes = reduced(cells.comm, np.bincount(self.numbers, minlength=len(used)))
        self.groups = [groups[number] for number in used] if groups else []
        self.labels = cells.cell_function(self.numbers, "subdomain")

    @classmethod
    def from_tags(
        cls, mesh: fd.MeshGeometry, ids: Iterable[int | str | Iterable[int | str]] | None = None
    ) -> Self:
        """Create one subdomain for each cell tag.

        Every cell must be in one of the groups. If groups are nested, a cell belongs to the
        smallest group that contains it, and a larger group keeps only its remaining cells.

        Parameters
        ----------
        mesh : firedrake.MeshGeometry
            A mesh with cell tags.
        ids : iterable of int, str or tuple, optional
            The tags, by id or name, in the order of their subdomain numbers. An entry that is a
            tuple joins its tags into one subdomain. The default is all tags in increasing order of
            id, without any group that has no cells left.

        Returns
        -------
        Decomposition
            One subdomain for each entry of `ids`.

        Raises
        ------
        FeDDError
            If a tag is unknown, a cell is in none of the groups, two groups partly overlap, or an
            entry of `ids` has no cells left.
        """
        cells = Cells(mesh)
        return cls(cells, *tag_numbers(cells, ids))

    @classmethod
    def boxes(cls, mesh: fd.MeshGeometry, counts: int | Sequence[int]) -> Self:
        """Divide the bounding box of the mesh into a grid of equal boxes.

        A cell belongs to the box that holds its centre. Boxes without cells are left out.

        Parameters
        ----------
        mesh : firedrake.MeshGeometry
            The mesh to divide.
        counts : int or sequence of int
            The number of boxes along each coordinate, such as `(4, 2)`. A single number is allowed
            in one dimension.

        Returns
        -------
        Decomposition
            The boxes that hold cells, numbered along x first, then y, then z.

        Raises
        ------
        FeDDError
            If `counts` does not have one positive integer for each coordinate, or asks for more
            boxes than the mesh has cells.
        """
        cells = Cells(mesh)
        return cls(cells, box_numbers(cells, counts))

    @classmethod
    def layers(cls, mesh: fd.MeshGeometry, n: int) -> Self:
        """Divide the mesh into layers, each of which touches only the previous and the next.

        The layers have about equal numbers of cells. They are flat slabs across the longest side of
        the mesh if possible, and otherwise follow the layers of cells from one end.

        Parameters
        ----------
        mesh : firedrake.MeshGeometry
            The mesh to divide.
        n : int
            The number of layers.

        Returns
        -------
        Decomposition
            The `n` layers, numbered from one end of the mesh to the other.

        Raises
        ------
        FeDDError
            If the mesh is fewer than `n` cells deep.
        """
        cells = Cells(mesh)
        return cls(cells, layer_numbers(cells, n))

    @classmethod
    def partition(cls, mesh: fd.MeshGeometry, n: int) -> Self:
        """Divide the mesh into compact subdomains with METIS.

        The subdomains have about equal numbers of cells. One rank gathers the connectivity of all
        cells and runs METIS. The other three constructors gather no cells.

        Parameters
        ----------
        mesh : firedrake.MeshGeometry
            The mesh to divide.
        n : int
            The number of subdomains.

        Returns
        -------
        Decomposition
            The `n` subdomains, none of which is empty.

        Raises
        ------
        FeDDError
            If the mesh has fewer than `n` cells.
        """
        cells = Cells(mesh)
        return cls(cells, partition_numbers(cells, n))

    def __len__(self) -> int:
        return len(self.sizes)

    def __repr__(self) -> str:
        return f"<Decomposition of {self.cells.count} cells into {len(self)} subdomains>"

    def partition_of_unity(self, overlap: int) -> list[fd.Function]:
        """Return a partition of unity with one weight function for each subdomain.

        The weights are non-negative, and their sum is one everywhere.

        Parameters
        ----------
        overlap : int
            The number of cell layers by which a weight extends beyond its subdomain. The weight is
            zero further away. `overlap` may be 0.

        Returns
        -------
        list of firedrake.Function
            The weights, in the order of the subdomains. They are CG1 functions, or DG0 indicator
            functions if `overlap` is 0.
        """
        regions = [self.numbers == number for number in range(len(self))]
        return layered_weights(self.cells, regions, whole("overlap", overlap, 0))

    def colours(self, most: int | None = None) -> NDArray:
        """Colour the subdomains so that any two that share a vertex differ in colour.

        Parameters
        ----------
        most : int, optional
            The largest number of colours to use. If that is too few, some neighbours get the same
            colour. With `most=2`, the colours alternate in bands. By default there is no limit.

        Returns
        -------
        numpy.ndarray of int
            The colour of each subdomain, counted from 0. All ranks get the whole array.
        """
        most = len(self) if most is None else whole("most", most, 1, math.inf)
        touching = self._touching
        return alternating_colours(touching) if most == 2 else greedy_colours(touching, most)

    def submesh(self, i: int) -> fd.MeshGeometry:
        """Return one subdomain as a Firedrake mesh.

        Parameters
        ----------
        i : int
            The number of the subdomain, counted from 0.

        Returns
        -------
        firedrake.MeshGeometry
            The cells of the subdomain, with the tags and the curved geometry of the parent mesh.

        Raises
        ------
        FeDDError
            If there is no subdomain `i`, or if the mesh is extruded.
        """
        if whole("The subdomain number", i, 0) >= len(self):
            raise FeDDError(f"There is no subdomain {i}: they are numbered 0 to {len(self) - 1}.")
        return region_mesh(self.cells.cell_function(self.numbers == i))

    def grown(self, overlap: int) -> PETSc.Mat:
        """Return the membership matrix of the subdomains, each grown by `overlap` cell layers.

        Entry (c, s) is 1 if the grown subdomain s contains cell c.
        """
        cells, count = self.cells, len(self)
        members = selection(self.numbers, count, cells.comm)
        if not overlap:
            return members
        # Only a band of cells around the interfaces can change, so the products use only those.
        band = self.on_interface[cells.vertices].any(axis=1)
        for _ in range(overlap - 1):
            band = cells.touched(band)[cells.vertices].any(axis=1)
        incidence, near = cells.incidence_of(band), selection(self.numbers[band], count, cells.comm)
        for _ in range(overlap):
            rows = local_rows(incidence.matMult(incidence.transposeMatMult(near)))
            rows.data[:] = 1
            near = from_rows(rows, cells.comm)
        order = np.argsort(np.argsort(band, kind="stable"))
        return from_rows(vstack([local_rows(members)[~band], rows], "csr")[order], cells.comm)

    @cached_property
    def on_interface(self) -> NDArray:
        """The mask of the vertices that several subdomains share."""
        lowest = self.cells.least_at_vertices(self.numbers)
        highest = -self.cells.least_at_vertices(-self.numbers)
        return lowest != highest

    def touching(self, members: PETSc.Mat) -> csr_array:
        """Return the adjacency matrix of subdomains that share a vertex, on every rank.

        `members` is a membership matrix from `grown`.
        """
        at_vertices = self.cells.incidence.transposeMatMult(members)
        rows = local_rows(at_vertices.transposeMatMult(at_vertices))
        return vstack(self.cells.comm.allgather(rows), "csr")

    @cached_property
    def _touching(self) -> csr_array:
        return self.touching(self.grown(0))
