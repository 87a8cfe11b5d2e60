"""Newton's method, on PETSc's SNES.

`equation` says what it solves, and `solver` lists its attempts. In each attempt, `iteration` gives
SNES its callbacks, and `convergence` decides when to stop and when to renew the Jacobian.
`steep` has what an infinite slope needs besides.
"""

from fe_dd.solvers.newton.convergence import jacobian_serves
from fe_dd.solvers.newton.equation import Equation, Linearisation, Solve
from fe_dd.solvers.newton.solver import Newton, linear_options

__all__ = ["Equation", "Linearisation", "Newton", "Solve", "jacobian_serves", "linear_options"]
