"""TR-BDF2 with Hosea and Shampine's error estimate, which is the method of the long steps.

With d = 1 - sqrt(1/2), w = sqrt(2) / 4, and R_i = b - A u_i - N(u_i) at the three nodes t,
t + 2 d dt and t + dt, a step is::

    M (u1 - u0) = d dt (R0 + R1)                    trapezoidal rule
    M (u2 - u0) = dt (w R0 + w R1 + d R2)           BDF2

The second stage takes R0 + R1 from the first equation. Nonlinear storage takes the place of M u.
The method also takes the plain steps if the storage is nonlinear or changes in time.
"""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.linalg.tolerance import InnerTolerance
from fe_dd.methods.local_steps.runge_kutta import FluxRegister, RungeKuttaStep, last_factors
from fe_dd.solvers.stage import Stage, StageSolver

_D, _W = 1 - np.sqrt(0.5), np.sqrt(2) / 4
NODES, WEIGHTS = np.array([0, 2 * _D, 1]), np.array([_W, _W, _D])
_ESTIMATE = np.array([4 * _W - 1, -1, 2 * _D]) / 3  # the weights of R_i in the truncation error


def tr_bdf2(
    solver: StageSolver,
    loads: NDArray,
    u: PETSc.Vec,
    t: float,
    dt: float,
    tolerance: InnerTolerance | None,
) -> RungeKuttaStep:
    """Move u by one step, in place.

    The solver's system has no load. `loads` has a row for the load at each of the `NODES`.
    """
    system, (values, rates) = solver.system, np.empty((2, 3, u.local_size))
    times, work, stored = (t + dt * NODES).tolist(), system.zeros(), system.zeros()
    shift = 0.5 * (times[1] - t)

    def record(node: int) -> None:
        system.rate(u, times[node], work)
        values[node], rates[node] = u.array_r, work.array_r

    def solve(stage: Stage, share: float) -> None:
        solver.move(stage, u, tolerance)
        stage.add_storage(stored, share, u - stage.start)

    solver.linear.cache.expire()
    record(0)
    work.array[:] = shift * (loads[0] + loads[1])
    solve(Stage(system, start := u.copy(), t, times[1] - t, 0.5, rhs=work), _W / _D)
    record(1)
    # The BDF2 stage starts from a linear extrapolation of u0 and u1.
    change, known = u - start, None
    if system.stored:
        system.stored.add_to(known := system.zeros(), _W / _D, times[1], u)
        system.stored.add_to(known, 1 - _W / _D, t, start)
    u.waxpy(1 / NODES[1], change, start)
    change.scale(1 / NODES[1] - _W / _D)
    work.array[:] = shift * loads[2]
    last = Stage(system, u.copy(), t, shift, end=times[2], rhs=work, lead=change, stored=known)
    solve(last, 1.0)
    record(2)
    weights, estimate = dt * WEIGHTS, dt * _ESTIMATE
    totals = FluxRegister(weights @ values, weights @ loads, stored.array_r - weights @ rates)
    truncation = estimate @ rates + estimate @ loads
    return RungeKuttaStep(NODES, values, totals, truncation, last_factors(solver, last))
