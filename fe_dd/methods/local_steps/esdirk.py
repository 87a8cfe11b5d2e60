"""The plain steps of smooth problems, by Kennedy and Carpenter's ESDIRK4(3)6L[2]SA.

With a_ij the tableau and R_j = b - A U_j - N(U_j) at the time of stage j, the stages solve::

    M (U_i - u0) = dt (a_i1 R_1 + ... + a_ii R_i)

The last stage is the new u. An embedded formula of third order gives the truncation error.
"""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.linalg.tolerance import InnerTolerance
from fe_dd.methods.local_steps.runge_kutta import FluxRegister, RungeKuttaStep, last_factors
from fe_dd.solvers.stage import Stage, StageSolver

_GAMMA = 1 / 4
TABLEAU = np.array([
    [0, 0, 0, 0, 0, 0],
    [1/4, _GAMMA, 0, 0, 0, 0],
    [8611/62500, -1743/31250, _GAMMA, 0, 0, 0],
    [5012029/34652500, -654441/2922500, 174375/388108, _GAMMA, 0, 0],
    [15267082809/155376265600, -71443401/120774400, 730878875/902184768, 2285395/8070912,
     _GAMMA, 0],
    [82889/524892, 0, 15625/83664, 69875/102672, -2260/8211, _GAMMA],
])  # fmt: skip
EMBEDDED = np.array([
    4586570599/29645900160, 0, 178811875/945068544, 814220225/1159782912, -3700637/11593932,
    61727/225920,
])  # fmt: skip
STAGES = np.array([0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1])
_CAUTION = 3.0  # a safety factor, since the embedded formula underestimates a long step's error
# Right after a jump, the error in a stiff mode is up to this many times the estimate.
AFTER_JUMP = 5.3
_KNOTS = np.linspace(0, 1, 4)


def _cubic() -> NDArray:
    """Return the weights of the stages in u at the knots.

    The values are of third order in both the stiff and the non-stiff modes.
    """
    powers = np.arange(4)[:, None]
    conditions = np.vstack([STAGES**powers, 3 * TABLEAU @ STAGES**2])
    inner = np.linalg.pinv(conditions) @ _KNOTS[1:-1] ** np.vstack([powers, [3]])
    return np.vstack([np.eye(6)[0], inner.T, np.eye(6)[-1]])


_AT_KNOTS = _cubic()


def esdirk(
    solver: StageSolver,
    loads: NDArray,
    u: PETSc.Vec,
    t: float,
    dt: float,
    tolerance: InnerTolerance | None,
) -> RungeKuttaStep:
    """Move u by one step, in place. All storage must be in a constant mass matrix.

    The solver's system has no load. `loads` has a row for the load at each of the `STAGES`.
    """
    system, (values, rates) = solver.system, np.empty((2, len(STAGES), u.local_size))
    times, work, lead = (t + dt * STAGES).tolist(), system.zeros(), system.zeros()
    solver.linear.cache.expire()
    for i, time in enumerate(times):
        if i:
            work.array[:] = dt * TABLEAU[i, :i] @ rates[:i] + dt * _GAMMA * loads[i]
            u.array[:] = _GUESSES[i] @ values[:i]
            np.subtract(u.array_r, values[0], out=lead.array)
            stage = Stage(system, u, t, dt * _GAMMA, end=time, rhs=work, lead=lead)
            solver.move(stage, u, tolerance)
        system.rate(u, time, work)
        values[i], rates[i] = u.array_r, work.array_r + loads[i]
    weights = dt * TABLEAU[-1]
    gains, stored = weights @ loads, system.mass.at(t) @ system.norm.vector(values[-1] - values[0])
    totals = FluxRegister(weights @ values, gains, stored.array_r + gains - weights @ rates)
    truncation = _CAUTION * dt * (TABLEAU[-1] - EMBEDDED) @ rates
    return RungeKuttaStep(
        _KNOTS, _AT_KNOTS @ values, totals, truncation, last_factors(solver, stage)
    )


def _guess(stage: int) -> NDArray:
    """Return the weights that extrapolate the earlier stages to this one, by degree two at most."""
    powers = np.arange(min(stage, 3))
    return np.linalg.pinv(STAGES[:stage] ** powers[:, None]) @ STAGES[stage] ** powers


_GUESSES = {stage: _guess(stage) for stage in range(1, len(STAGES))}
