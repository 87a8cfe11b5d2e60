"""A workload as matrices and arrays, for the hand-written loops and for PETSc's TS.

All that is linear is assembled once, and what acts node by node is done in NumPy.
"""

import explicit_flux
import numpy as np
from firedrake import *
from firedrake.assemble import get_assembler
from scipy.sparse import csr_array, eye_array, kron

from fe_dd.linalg.sparse import local_rows


class Operators:
    """masses H(u)' + stiffness u + N(u) = b(t), on the memory of the workload's u."""

    def __init__(self, work):
        self._work, self.dofs = work, np.zeros(0, int)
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

    def rates(self, u):
        """Of the reaction."""
        return np.column_stack(self._work.rates(u[0::2], u[1::2])).ravel()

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

    def __init__(self, work, operators, rows=None, reacts=True):
        self._work, self._operators = work, operators
        self._reacts, size = bool(work.reaction and reacts), len(operators.masses)
        if work.enthalpy:
            self.matrix = operators.stiffness
            return
        stiffness, width = local_rows(operators.stiffness), 2 if self._reacts else 1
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
            operators.state.dat.data_wo[:] = u
            operators.slope_of.assemble(tensor=operators.slope)
            vector = PETSc.Vec().createWithArray(diagonal)
            self.matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
            return
        self._values[:] = self._constant
        self._values[self._diagonal] += diagonal
        for i, row in enumerate(self._work.slopes(u[0::2], u[1::2]) if self._reacts else ()):
            for j, slope in enumerate(row):
                self._values[self._places[:, i, j]] -= operators.masses[i::2] * slope
        if self._factors is not None:
            self._values *= self._factors
        self.matrix.stateIncrease()
