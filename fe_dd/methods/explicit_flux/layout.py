"""Finds which unknowns lie on an interface, and to which subdomain each of the others belongs."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from pyop2 import op2

from fe_dd.decomposition import Decomposition
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.patterns import absolute
from fe_dd.linalg.sparse import fetch, selection
from fe_dd.methods.explicit_flux.mixed_form import MixedForm, Species


class Faces:
    """The faces of all cells, for one species. Face f of global cell c is `c * per_cell + f`.

    Attributes
    ----------
    dofs
        The global flux unknown of each face of this rank's cells.
    across
        The same facet as a face of the neighbouring cell, or -1 on the boundary.
    owned, subdomain
        This rank's flux unknowns as a slice of its part of `u`, and their subdomains. The
        subdomain is -1 for an unknown that is prescribed or lies on an interface.
    interface, sides
        This rank's interface unknowns, as positions in its part of `u`, and their two faces.
    scalars
        The position of each cell's scalar in this rank's part of `u`.
    """

    def __init__(self, form: MixedForm, species: Species, parts: Decomposition) -> None:
        cells, self._space = parts.cells, form.space[species.flux]
        self._comm = cells.comm
        self._nodes = nodes = cells.nodes(self._space)
        self.per_cell = nodes.shape[1]
        self.owned = owned = slice(*form.starts[species.flux : species.flux + 2])
        self.scalars = form.starts[species.scalar] + cells.nodes(form.space[species.scalar])[:, 0]
        size, first = owned.stop - owned.start, cells.comm.exscan(len(form.field)) or 0
        self.dofs = self._shared(first + np.arange(owned.start, owned.stop))[nodes]

        faces = (cells.comm.exscan(nodes.size) or 0) + np.arange(nodes.size).reshape(nodes.shape)
        # A facet has at most two faces, so their sum minus one of them gives the other.
        total = self._summed(faces + 1)
        self.across = total[nodes] - faces - 2
        later = self._summed(np.where(faces > self.across, faces, 0))[:size]
        earlier = total[:size] - later - 2
        sides = np.stack([np.where(earlier < 0, later, earlier), later])
        numbers = fetch(parts.numbers, sides.ravel() // self.per_cell, cells.comm).reshape(2, -1)
        is_cut, is_free = numbers[0] != numbers[1], form.system.free[owned]
        self.subdomain = np.where(is_free & ~is_cut, numbers[0], -1)
        self.interface = owned.start + np.flatnonzero(is_free & is_cut)
        self.sides = sides[:, is_free & is_cut]

    def beside(self, values: NDArray) -> NDArray:
        """Return a value of each cell on the two sides of the interface facets, as two rows."""
        return fetch(values, self.sides.ravel() // self.per_cell, self._comm).reshape(2, -1)

    def _summed(self, values: NDArray) -> NDArray:
        """Return the sum of an integer over the faces of each flux unknown, halos included."""
        layout = self._space.dof_dset
        sums = np.bincount(self._nodes.ravel(), values.ravel(), layout.total_size)
        data = op2.Dat(layout, sums, dtype=float)
        data.local_to_global_begin(op2.INC)
        data.local_to_global_end(op2.INC)
        return data.data_ro_with_halos.astype(np.int64).ravel()

    def _shared(self, owned: NDArray) -> NDArray:
        """Return an integer for each flux unknown, halos included, from those of the owned ones."""
        function = fd.Function(self._space)
        function.dat.data_wo.reshape(-1)[:] = owned
        return function.dat.data_ro_with_halos.astype(np.int64).ravel()


class MixedLayout:
    """The unknowns of a mixed form, on a decomposition.

    Attributes
    ----------
    block_of
        The subdomain of each of this rank's unknowns, or -1 if it is prescribed or on an interface.
    interface
        This rank's interface unknowns, species after species.
    first, total
        The global number of this rank's first unknown, and the number of unknowns on all ranks.
    """

    def __init__(self, form: MixedForm, parts: Decomposition) -> None:
        self.form, self.parts, self.system = form, parts, form.system
        self.faces = [Faces(form, species, parts) for species in form.species]
        self.block_of = np.full(len(form.field), -1)
        for faces in self.faces:
            self.block_of[faces.owned] = faces.subdomain
            self.block_of[faces.scalars] = parts.numbers
        self.interface = np.concatenate([faces.interface for faces in self.faces])
        like = self.system.zeros()
        self.first, self.total = like.getOwnershipRange()[0], like.getSize()

    @cached_property
    def scalar_blocks(self) -> Blocks:
        return self._blocks(~self.form.is_flux)

    @cached_property
    def flux_blocks(self) -> Blocks:
        return self._blocks(self.form.is_flux)

    @cached_property
    def mixed_blocks(self) -> Blocks:
        return self._blocks(self.system.free)

    def rows(self, dofs: NDArray) -> PETSc.Mat:
        """Return the matrix that picks some global unknowns out of `u`."""
        return selection(dofs, self.total, self.system.comm, len(self.block_of))

    @cached_property
    def interface_rows(self) -> PETSc.Mat:
        return self.rows(self.first + self.interface)

    def cell_inflow(self, fluxes: NDArray, t: float) -> NDArray:
        """Return each cell's inflow, if every interface flux flowed into both of its cells."""
        columns = self.form.transport.at(t).matMult(self.interface_rows.transpose(PETSc.Mat()))
        sizes = absolute(columns)
        x, product = sizes.createVecs()
        x.array[:] = fluxes
        sizes.mult(x, product)
        return np.where(self.form.is_flux, 0, product.array_r)

    def _blocks(self, member: NDArray) -> Blocks:
        return Blocks.numbered(self.system.norm, np.where(member, self.block_of, -1))
