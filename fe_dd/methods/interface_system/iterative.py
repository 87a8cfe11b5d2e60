"""GMRES on an interface system that is too large to form."""

from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy.sparse import csr_array

from fe_dd.discrete.system import System
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.sparse import fetch, from_rows, local_rows, row_numbers
from fe_dd.solvers.block_solver import BlockSolver
from fe_dd.solvers.newton import raising_python_errors

_TOLERANCE, _RESTART, _MOST_ITERATIONS = 1e-12, 100, 1000
_STRIP_LAYERS = 2


class IterativeInterface:
    """Each product is one local solve. The preconditioner solves on a strip around the interface.

    Parameters
    ----------
    home
        The subdomain of each interface unknown, and -1 for all others.
    """

    def __init__(
        self,
        system: System,
        matrix: PETSc.Mat,
        interface_rows: PETSc.Mat,
        local: BlockSolver,
        interface: Blocks,
        home: NDArray,
        free: NDArray,
    ) -> None:
        self._system, self._interface = system, interface
        self._rhs, self._x = interface.zeros(), interface.zeros()
        product = _Product(interface_rows, local, interface)
        self._ksp = ksp = PETSc.KSP().create(system.comm)
        ksp.setOperators(PETSc.Mat().createPython((self._x.sizes,) * 2, product, system.comm))
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setTolerances(rtol=_TOLERANCE, atol=0.0, max_it=_MOST_ITERATIONS)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Strips(system, matrix, interface, home, free))

    def solve(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        self._interface.restrict(rhs, self._rhs)
        with raising_python_errors():
            self._ksp.solve(self._rhs, self._x)
        self._system.stats.iterations += self._ksp.getIterationNumber()
        if self._ksp.getConvergedReason() < 0:
            if self._ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
                self._system.failures.append("GMRES did not solve the interface system")
            self._x.array[:] = np.nan
        self._interface.put_back(self._x, x)


class _Product:
    def __init__(self, rows: PETSc.Mat, local: BlockSolver, interface: Blocks) -> None:
        self._rows, self._local, self._interface = rows, local, interface
        self._zero, self._extended, self._product = (rows.createVecRight() for _ in range(3))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._interface.put_back(x, self._extended)
        self._local.solve(self._zero, self._extended)
        self._rows.mult(self._extended, self._product)
        self._interface.restrict(self._product, out)


class _Strips:
    """Restricted additive Schwarz, on each subdomain's interface unknowns and their neighbours."""

    def __init__(
        self, system: System, matrix: PETSc.Mat, interface: Blocks, home: NDArray, free: NDArray
    ) -> None:
        comm, (dofs,) = system.comm, np.nonzero(home >= 0)
        count = max(comm.allgather(home.max(initial=-1))) + 1
        members = csr_array((np.ones(len(dofs)), (dofs, home[dofs])), (len(home), count))
        strips = from_rows(members, comm)
        for _ in range(_STRIP_LAYERS):
            strips = matrix.matMult(strips)
        rows = local_rows(strips)
        is_free = free[row_numbers(rows)]
        self._whole, self._result = matrix.createVecs()
        self._blocks = Blocks(self._whole, row_numbers(rows)[is_free], rows.indices[is_free])
        self._is_home = fetch(home, self._blocks.dofs, comm) == self._blocks.numbers
        choice = replace(system.solver_choice, parameters={}, prefix=None)
        self._solver, self._interface = BlockSolver(system, self._blocks, matrix, choice), interface

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        self._interface.put_back(rhs, self._whole)
        self._blocks.restrict(self._whole, self._solver.rhs)
        self._solver.solve_stacked()
        self._solver.solution.array[:] *= self._is_home
        self._result.set(0)
        self._blocks.put_back(self._solver.solution, self._result, add=True)
        self._interface.restrict(self._result, x)
