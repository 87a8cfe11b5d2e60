"""Recovers the unknowns of index 2, such as a pressure, from the other unknowns."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.solvers.stage import Stage, StageSolver

# The length of the three steps as a fraction of dt, which balances truncation and round-off.
_LENGTH_FRACTION = 1e-4
_GOLDEN = (1 + 5**0.5) / 2  # with steps in this ratio, BDF2 has the matrix of backward Euler


class Multipliers:
    """Computes the unknowns of index 2 from the time derivative of the constraints.

    A time-stepping scheme gives these unknowns at a lower order than the others, or with an error
    that never decays. But the time derivative of the constraints determines them at every instant.

    That derivative is approximated by three tiny steps that end at the present time: two of
    backward Euler and one of BDF2. Their initial value is found by shooting, so that they end at u.

    Parameters
    ----------
    member
        The mask of the unknowns of index 2.
    shots
        The number of shooting iterations.
    """

    def __init__(self, system: System, member: NDArray, shots: int) -> None:
        self._system, self._member, self._shots = system, member, shots
        self._solver = StageSolver(replace(system, options=system.options.defaults()))

    def recovered(
        self, u: PETSc.Vec, t: float, dt: float, change: PETSc.Vec, rates: NDArray | float
    ) -> PETSc.Vec:
        """Return u with new unknowns of index 2, unless the data have just jumped.

        `change` is that of u in the last step, of length dt, and gives the shooting its first
        guess. `rates` are those at which a script is changing the Dirichlet values.
        """
        length, norm = _LENGTH_FRACTION * dt, self._system.norm
        if self._system.signals.jump_within(t - length, length) is not None:
            return u
        start = norm.vector(u.array_r - _LENGTH_FRACTION * ~self._member * change.array_r)
        for _ in range(self._shots):
            end = self._stepped(start, t, length, rates)
            start.array[:] += ~self._member * (u.array_r - end.array_r)
        return norm.vector(np.where(self._member, end.array_r, u.array_r))

    def _stepped(
        self, start: PETSc.Vec, end: float, length: float, rates: NDArray | float
    ) -> PETSc.Vec:
        system, u, h = self._solver.system, start.copy(), length / (2 + _GOLDEN)
        dofs, known = system.boundary.dofs, None
        times = [end - length, end - length + h, end - _GOLDEN * h, end]
        for number, (before, t) in enumerate(pairwise(times)):
            stage, change = Stage(system, u, before, h, end=t, rhs=known), system.zeros()
            change.array[dofs] = system.boundary.values(t) + (t - end) * rates - u.array_r[dofs]
            self._solver.solve(stage, change)
            if number == 1:
                stage.add_storage(known := system.zeros(), _GOLDEN**2 / (1 + 2 * _GOLDEN), change)
            u.axpy(1.0, change)
        return u
