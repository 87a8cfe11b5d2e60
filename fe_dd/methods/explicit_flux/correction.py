"""The interface flux for meshes without grid lines, which extends Dawson and Dupont's method."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.decomposition.distance import Distances
from fe_dd.discrete.data.loads import MappedLoad
from fe_dd.linalg.parallel import reduced
from fe_dd.linalg.patterns import absolute
from fe_dd.methods.explicit_flux.layout import Faces, MixedLayout
from fe_dd.methods.explicit_flux.material import Material
from fe_dd.methods.explicit_flux.subdomain_steps import SubdomainSteps
from fe_dd.methods.explicit_flux.width import Fit, Width


class Correction:
    """Corrects the last flux on each interface facet::

        Q1 = Q0 + r / R

    r is the residual of the facet's own flux equation, which is the jump of p that the subdomain
    solves have left there. R is the resistance of the cells within about H of the facet. One solve
    measures it, as the jump that an equal inflow on both sides of all interfaces causes in a step.
    R is thus a row sum of the matrix from fluxes to jumps, so it bounds that matrix whatever the
    shape of the interface. A steady solution of the unsplit equations has r = 0, and is kept
    exactly.

    Attributes
    ----------
    resistance
        R, with the sign of its equation.
    widest
        The largest H on this rank.
    """

    name = "correction"

    def __init__(
        self, steps: SubdomainSteps, materials: list[Material], width: Width, t: float
    ) -> None:
        self._layout = layout = steps.layout
        self._system, self._width, self.widest = layout.system, width, 0.0
        rooms = [_room(layout, material, width) for material in materials]
        factors = [self._width_factor(*pair) for pair in zip(layout.faces, materials, strict=True)]
        width.check_subdomains(Fit(min(rooms)))

        self._equations = layout.interface_rows.matMult(layout.form.transport.at(t))
        self._sizes = absolute(self._equations)
        rows = layout.interface_rows
        self._load = MappedLoad(layout.system.load, rows.mult, rows.createVecLeft)
        self._jump, self._work = self._equations.createVecLeft(), layout.system.zeros()
        measured = [self._measure(steps, faces, t) for faces in layout.faces]
        self.resistance = np.concatenate(measured) * np.concatenate(factors)

    def jump(self, u: PETSc.Vec, t: float) -> NDArray:
        """Return r on this rank's interface facets, from both fields of u."""
        if self._layout.form.has_nonlinear_flux:
            self._system.rate(u, t, self._work)
            return self._work.array_r[self._layout.interface]
        self._equations.mult(u, self._jump)
        self._jump.scale(-1)
        self._load.add_to(self._jump, [(1.0, t)])
        return self._jump.array_r

    def _measure(self, steps: SubdomainSteps, faces: Faces, t: float) -> NDArray:
        """Return R for one species, from the response of the subdomains to an inflow."""
        layout, system, shift = self._layout, self._system, self._width.shift
        own = layout.form.transport.at(t).getDiagonal().array_r[faces.interface]
        capacity = system.mass.at(t).getDiagonal().array_r.copy()
        beside = faces.beside(capacity[faces.scalars])
        # An inflow in proportion to area * sqrt(K c) raises p equally in all materials.
        inflow = np.sqrt(abs(beside).min(axis=0) / abs(own))
        mine = (layout.interface >= faces.owned.start) & (layout.interface < faces.owned.stop)
        fluxes = np.zeros(len(mine))
        fluxes[mine] = inflow

        self._work.array[:] = shift * layout.cell_inflow(fluxes, t) * np.sign(capacity)
        response = system.zeros()
        steps.transport.solver(shift, t).solve(self._work, response)
        self._work.set(0)
        self._work.array[faces.scalars] = abs(response.array_r[faces.scalars])
        self._sizes.mult(self._work, self._jump)
        # The two-step difference doubles the effect of an alternating jump, so the facet's own
        # resistance then counts twice.
        return self._width.time_order * own + np.sign(own) * self._jump.array_r[mine] / inflow

    def _width_factor(self, faces: Faces, material: Material) -> NDArray:
        """Return the factor by which a given H scales R, and check H against the stability bound.

        The factor is the given H over the default H, where each counts as at least one cell.
        """
        width, cells, comm = self._width, self._layout.parts.cells, self._system.comm
        a = faces.beside(material.largest_diffusivity).max(axis=0)
        width.check_bound(comm.allreduce(a.max(initial=0), op=MPI.MAX))
        H = np.sqrt(a * width.diffusion_time)
        self.widest = max(self.widest, width.given or H.max(initial=0))
        if not width.given:
            return np.ones_like(H)
        cell = faces.beside(cells.diameters).min(axis=0)
        return np.hypot(width.given, cell) / np.hypot(H, cell)


def _room(layout: MixedLayout, material: Material, width: Width) -> float:
    """Return the thickness of the thinnest subdomain in units of H, but at most 1.

    The thickness of a subdomain is twice the largest distance from its interfaces.
    """
    parts, cells = layout.parts, layout.parts.cells
    unit = np.full(cells.spokes.shape, width.given or 1.0)
    if not width.given:
        spokes = cells.corners - cells.centres[:, None]
        crossing_times = np.einsum("cvi,cij,cvj->cv", spokes, material.inverse_diffusivity, spokes)
        unit = cells.spokes * np.sqrt(width.diffusion_time / crossing_times)
    of_vertices = Distances(cells, unit).to(parts.on_interface, limit=0.5)[cells.vertices]
    of_centres = (of_vertices + cells.spokes / unit).min(axis=1)
    depth = np.zeros(len(parts))
    np.maximum.at(depth, parts.numbers, np.maximum(of_centres, of_vertices.max(axis=1)))
    return min(1.0, 2 * float(reduced(cells.comm, depth, MPI.MAX).min()))
