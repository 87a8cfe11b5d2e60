"""Backward differences of first and second order, for steps of any length."""

from firedrake.petsc import PETSc

from fe_dd.discrete.system import System
from fe_dd.methods.protocol import History


class TimeLevels:
    """Writes u'(t + dt) as (u1 - known) / shift.

    At first order, known = u0 and shift = dt. At second order, with r = dt / gap::

        known = u0 + r^2 / (1 + 2 r) (u0 - u_(-1)),      shift = dt (1 + r) / (1 + 2 r)

    Attributes
    ----------
    gap
        The time since the earlier level u_(-1), or 0 if there is none.
    """

    def __init__(self, system: System, order: int) -> None:
        # A step that is much longer than the last is of first order, unless error control checks
        # the result of the two-step formula.
        self._most_growth = 100 if system.options.rtol else 2.5
        self.gap = 0.0
        self._vectors = [system.zeros() for _ in range(3 if order == 2 else 0)]

    def advance(self, u: PETSc.Vec, dt: float) -> tuple[PETSc.Vec, PETSc.Vec, float]:
        """Return `known`, u extrapolated to t + dt, and `shift`, and record the step.

        Both vectors are u itself in a step of first order.
        """
        if not self._vectors:
            return u, u, dt
        before, known, extrapolated = self._vectors
        if self.gap < dt / self._most_growth:
            u.copy(before)
            self.gap = dt
            return u, u, dt
        ratio = dt / self.gap
        extrapolated.waxpy(-1.0, before, u)
        known.waxpy(ratio**2 / (1 + 2 * ratio), extrapolated, u)
        extrapolated.aypx(ratio, u)
        if ratio < 0.5:
            # Two levels this close would make the next difference noisy, so keep the older one.
            self.gap += dt
        else:
            u.copy(before)
            self.gap = dt
        return known, extrapolated, dt * (1 + ratio) / (1 + 2 * ratio)

    def history(self) -> History:
        return {"gap": self.gap, "before": self._vectors[0].copy()} if self._vectors else {}

    def restore(self, history: History) -> None:
        if self._vectors:
            self.gap = history["gap"]
            history["before"].copy(self._vectors[0])
