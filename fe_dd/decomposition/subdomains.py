"""The public `Decomposition`."""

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
    """A split of a mesh's cells into subdomains, without overlap.

    Build one with `from_tags`, `boxes`, `layers` or `partition`. All four give the same
    subdomains on any number of ranks. Every method of this class is collective.

    Attributes
    ----------
    mesh
        The mesh that is split.
    labels
        A DG0 `Function` of subdomain numbers, from 0.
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
        """One subdomain for each cell tag.

        Parameters
        ----------
        ids
            The tags, by id or name, in the order of their subdomain numbers. A tuple among them
            joins its tags into one subdomain. The default is every tag, by rising id. Where one
            group lies inside another, the larger keeps only the remaining cells, if any.
        """
        cells = Cells(mesh)
        return cls(cells, *tag_numbers(cells, ids))

    @classmethod
    def boxes(cls, mesh: fd.MeshGeometry, counts: int | Sequence[int]) -> Self:
        """Cut the bounding box evenly, `counts[i]` times along coordinate i.

        Numbers rise along x first. Boxes that hold no cell's centre are left out.
        """
        cells = Cells(mesh)
        return cls(cells, box_numbers(cells, counts))

    @classmethod
    def layers(cls, mesh: fd.MeshGeometry, n: int) -> Self:
        """`n` bands of about equal cell count, each touching only the two next to it."""
        cells = Cells(mesh)
        return cls(cells, layer_numbers(cells, n))

    @classmethod
    def partition(cls, mesh: fd.MeshGeometry, n: int) -> Self:
        """`n` compact subdomains of about equal cell count, from METIS."""
        cells = Cells(mesh)
        return cls(cells, partition_numbers(cells, n))

    def __len__(self) -> int:
        return len(self.sizes)

    def __repr__(self) -> str:
        return f"<Decomposition of {self.cells.count} cells into {len(self)} subdomains>"

    def partition_of_unity(self, overlap: int) -> list[fd.Function]:
        """One weight for each subdomain: non-negative, and summing to one.

        A weight is zero beyond `overlap` cell layers around its subdomain. The weights are CG1,
        or DG0 indicators when `overlap` is 0.
        """
        regions = [self.numbers == number for number in range(len(self))]
        return layered_weights(self.cells, regions, whole("overlap", overlap, 0))

    def colours(self, most: int | None = None) -> NDArray:
        """A colour for each subdomain, from 0. Subdomains that share a vertex differ in colour.

        With `most`, no more colours than that are used, and some neighbours may share one.
        """
        most = len(self) if most is None else whole("most", most, 1)
        touching = self._touching
        return alternating_colours(touching) if most == 2 else greedy_colours(touching, most)

    def submesh(self, i: int) -> fd.MeshGeometry:
        """Subdomain `i` as a Firedrake mesh, with the tags of its parent."""
        if whole("The subdomain number", i, 0) >= len(self):
            raise FeDDError(f"There is no subdomain {i}: they are numbered 0 to {len(self) - 1}.")
        return region_mesh(self.cells.cell_function(self.numbers == i))

    def grown(self, overlap: int) -> PETSc.Mat:
        """The matrix of cells by subdomains, with an entry where a grown subdomain has a cell."""
        cells, count = self.cells, len(self)
        members = selection(self.numbers, count, cells.comm)
        if not overlap:
            return members
        # Nothing changes further from an interface, and that is most of the mesh.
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
        cells = self.cells
        numbers = np.repeat(self.numbers.astype(float), cells.vertices.shape[1])
        lowest, highest = cells.vertex_array(np.inf), cells.vertex_array(np.inf)
        np.minimum.at(lowest, cells.vertices.ravel(), numbers)
        np.minimum.at(highest, cells.vertices.ravel(), -numbers)
        return cells.least_over_ranks(lowest) != -cells.least_over_ranks(highest)

    def touching(self, members: PETSc.Mat) -> csr_array:
        """Which of the grown subdomains share a vertex."""
        at_vertices = self.cells.incidence.transposeMatMult(members)
        rows = local_rows(at_vertices.transposeMatMult(at_vertices))
        return vstack(self.cells.comm.allgather(rows), "csr")

    @cached_property
    def _touching(self) -> csr_array:
        return self.touching(self.grown(0))
