"""The slab system when the matrices differ from one time point to the next."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.methods.sbp.schur import SchurSolver
from fe_dd.methods.sbp.slab import Slab
from fe_dd.solvers.newton import raising_python_errors

_RESTART = 60


class SlabMatrix:
    """W -> M_i (T W)_i + A_i W_i at each time point i, with zero rows for Dirichlet unknowns."""

    def __init__(self, system: System, points: int) -> None:
        self._dofs = system.boundary.dofs
        self._w, self._rate, self._product = (Slab(system, points) for _ in range(3))
        self.time: NDArray
        self.masses: Sequence[PETSc.Mat] = ()
        self.operators: Sequence[PETSc.Mat] = ()

    def times(self, w: NDArray) -> NDArray:
        """The product, which the next call overwrites."""
        self._w.values[:] = w
        np.matmul(self.time, w, out=self._rate.values)
        for i, out in enumerate(self._product.at):
            self.masses[i].mult(self._rate.at[i], out)
            self.operators[i].multAdd(self._w.at[i], out, out)
        self._product.values[:, self._dofs] = 0
        return self._product.values

    def mult(self, _: PETSc.Mat, w: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self.times(self._w.rows_of(w)).reshape(-1)


class VaryingSolver:
    """PETSc's flexible GMRES on `matrix`, preconditioned by a slab with frozen coefficients."""

    def __init__(self, system: System, points: int) -> None:
        self.matrix = SlabMatrix(system, points)
        self._rhs, self._x = Slab(system, points), Slab(system, points)
        self._frozen, self._details = _Frozen(self._x), system.stats.details
        sizes = self._x.whole.sizes
        self._ksp = ksp = PETSc.KSP().create(system.comm)
        ksp.setOperators(PETSc.Mat().createPython((sizes, sizes), self.matrix, system.comm))
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self._frozen)

    def solve(
        self, rhs: NDArray, x: NDArray, frozen: SchurSolver, tolerance: float, most: int
    ) -> int | None:
        """Add the solution to x and return the iterations, or None if `most` are not enough."""
        self._rhs.values[:] = rhs
        self._frozen.solver = frozen
        self._ksp.setTolerances(rtol=tolerance, atol=0.0, max_it=most)
        try:
            with raising_python_errors():
                self._ksp.solve(self._rhs.whole, self._x.whole)
        finally:
            self._frozen.solver = None
        count = self._ksp.getIterationNumber()
        self._details["slab iterations"] = self._details.get("slab iterations", 0) + count
        if self._ksp.getConvergedReason() < 0:
            return None
        x += self._x.values
        return count


class _Frozen:
    def __init__(self, like: Slab) -> None:
        self._like = like
        self.solver: SchurSolver | None = None

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self.solver
        x.set(0)
        self.solver.solve(self._like.rows_of(rhs), self._like.rows_of(x, writable=True))
