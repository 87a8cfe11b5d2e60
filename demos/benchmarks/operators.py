"""A workload as matrices and arrays, for the hand-written loops and for PETSc's TS.

All that is linear is assembled once, and what acts node by node is done in NumPy.
"""

import explicit_flux
import numpy as np
from firedrake import *
from firedrake.assemble import get_assembler
from scipy.sparse import csr_array, eye_array, kron

from fe_dd.linalg.sparse import local_rows


class NearBeam:
    """Assembles a moving load on the cells that it reaches in the next sixty-fourth of the run."""

    def __init__(self, work):
        self._beam, self._mesh, self._span = work.beam, work.mesh, work.beam.duration / 64
        self._v, self._clock = TestFunction(V := work.u.function_space()), Constant(0.0)
        self._load, self._part, self._t = Cofunction(V.dual()), None, -np.inf
        self._cell_nodes, self._reach = V.cell_node_map().values, 3.5 * work.beam.radius
        corners = work.mesh.coordinates.dat.data_ro[self._cell_nodes[:, 0]]
        (self._shallow,) = np.nonzero(corners[:, 2] < self._reach)
        self._corners = corners[self._shallow]

    def add_to(self, out, scale, t):
        if (part := int(t / self._span)) != self._part:
            self._follow(part)
        if abs(t - self._t) > 1e-6 * self._span:
            self._clock.assign(t)
            self._values = self._assembler.assemble(tensor=self._load).dat.data_ro[self._nodes]
            self._t = t
        out[self._nodes] += scale * self._values

    def _follow(self, part):
        path = [self._beam.centre(t) for t in self._span * (part + np.linspace(0, 1, 9))]
        low, high = np.min(path, axis=0) - self._reach, np.max(path, axis=0) + self._reach
        cells = self._shallow[((low < self._corners) & (self._corners < high)).all(axis=1)]
        measure = dx(subdomain_data=op2.Subset(self._mesh.cell_set, cells))
        self._assembler = get_assembler(self._beam.load(self._v, self._clock, measure))
        self._part, self._t, self._nodes = part, -np.inf, np.unique(self._cell_nodes[cells])


class Operators:
    """masses H(u)' + stiffness u + N(u) = b(t), on the memory of the workload's u."""

    def __init__(self, work):
        self._work, self.dofs = work, np.zeros(0, int)
        self._beam = NearBeam(work) if getattr(work, "beam", None) else None
        if hasattr(work, "cube"):  # its flux is eliminated
            equations, self.unknown = explicit_flux.BlockCentered.of(work.cube), work.u.sub(1)
            self.masses, self.stiffness = equations.capacity.array, equations.stiffness
            self._loads = [(lambda t: np.exp(-explicit_flux.DECAY * t), equations.load.array)]
            return
        self.unknown, self.masses = work.u, assemble(work.mass, diagonal=True).dat.data.ravel()
        self._loads = [(g, assemble(form).dat.data.ravel()) for g, form in work.loads]
        self.dofs = np.concatenate([self.dofs, *(bc.nodes for bc in work.bcs)])
        for _, load in self._loads:
            load[self.dofs] = 0
        if work.enthalpy:
            self.state = Function(work.u.function_space())
            form = replace(work.conduction, {work.u: self.state})
            self._flux, self._flux_of = assemble(form), get_assembler(form)
            self.slope_of = get_assembler(derivative(form, self.state), mat_type="aij")
            self.slope = self.slope_of.assemble()
            self.stiffness = self.slope.petscmat
            return
        self.stiffness = assemble(work.operator, bcs=work.bcs, mat_type="aij").petscmat
        if work.reaction:  # the stored zeros between species would double the work
            self.stiffness = explicit_flux.without_zeros(self.stiffness)

    def add_loads(self, out, scale, *times):
        for g, load in self._loads:
            out += scale * sum(map(g, times)) * load
        for t in times if self._beam else ():
            self._beam.add_to(out, scale, t)

    def rates(self, u):
        """Of the reaction."""
        return np.column_stack(self._work.rates(*self.species(u))).ravel()

    def species(self, u):
        return u.reshape(-1, self.unknown.dat.cdim).T

    def stored(self, u, order=0):
        """masses H(u), or a derivative."""
        if self._work.enthalpy:
            return self.masses * self._work.enthalpy(u, np.tanh)[order]
        return self.masses if order else self.masses * u

    def losses(self, t, u, out, reacts=True):
        """out = stiffness u + N(u) - b(t)."""
        if self._work.enthalpy:
            self.state.dat.data_wo[:] = u.array_r
            out.array[:] = self._flux_of.assemble(tensor=self._flux).dat.data_ro
        else:
            self.stiffness.mult(u, out)
        if self._work.reaction and reacts:
            out.array[:] -= self.masses * self.rates(u.array_r)
        self.add_loads(out.array, -1.0, t)


class Jacobian:
    """rows (diagonal + stiffness + N'(u)), in one matrix whose entries are overwritten."""

    def __init__(self, work, operators, rows=None, reacts=True, lag=1):
        self._work, self._operators, self._lag, self._updates = work, operators, lag, 0
        self._reacts, size = bool(work.reaction and reacts), len(operators.masses)
        if work.enthalpy:
            self.matrix = operators.stiffness
            return
        stiffness, width = local_rows(operators.stiffness), work.u.dat.cdim if self._reacts else 1
        nodal = csr_array(kron(eye_array(size // width), np.ones((width, width))))
        nodal.eliminate_zeros()
        # The imaginary part marks where the nodal entries lie in the sum.
        both = csr_array(stiffness + 1j * nodal)
        both.sort_indices()
        self._constant, self._values = both.data.real.copy(), both.data.real.copy()
        self._places = np.flatnonzero(both.data.imag).reshape(-1, width, width)
        self._diagonal = np.diagonal(self._places, axis1=1, axis2=2).ravel()
        self._factors = rows if rows is None else np.repeat(rows, np.diff(both.indptr))
        arrays = both.indptr.astype(PETSc.IntType), both.indices.astype(PETSc.IntType)
        self.matrix = PETSc.Mat().createAIJWithArrays(both.shape, (*arrays, self._values))
        self.matrix.setOption(PETSc.Mat.Option.SPD, work.is_symmetric and not self._reacts)

    def update(self, u, diagonal):
        operators = self._operators
        if self._work.enthalpy:
            if self._updates % self._lag == 0:
                operators.state.dat.data_wo[:] = u
                operators.slope_of.assemble(tensor=operators.slope)
                self._own_diagonal = self.matrix.getDiagonal().array
            self._updates += 1
            self.matrix.setDiagonal(PETSc.Vec().createWithArray(self._own_diagonal + diagonal))
            return
        self._values[:] = self._constant
        self._values[self._diagonal] += diagonal
        for i, row in enumerate(self._work.slopes(*operators.species(u)) if self._reacts else ()):
            for j, slope in enumerate(row):
                self._values[self._places[:, i, j]] -= (
                    operators.species(operators.masses)[i] * slope
                )
        if self._factors is not None:
            self._values *= self._factors
        self.matrix.stateIncrease()
