"""Newton's method, on PETSc's SNES."""

from fe_dd.solvers.newton.convergence import jacobian_serves
from fe_dd.solvers.newton.equation import Linearisation, Solve
from fe_dd.solvers.newton.solver import Newton

__all__ = ["Linearisation", "Newton", "Solve", "jacobian_serves"]
