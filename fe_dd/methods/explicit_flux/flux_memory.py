"""The state that the corrected interface flux carries from step to step, and its start."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.linalg.parallel import anywhere, reduced
from fe_dd.methods.explicit_flux.correction import Correction
from fe_dd.methods.explicit_flux.layout import MixedLayout
from fe_dd.methods.protocol import History
from fe_dd.solvers.constraints import Constraints

_SUDDEN_CHANGE = 1.5  # If a resistance changes by this factor, the last flux is a poor guess.
_START_SWEEPS = 6  # corrections in a step that starts without an earlier flux
_MASS_SOLVER = {"ksp_type": "gmres", "ksp_rtol": 1e-14}


class FluxMemory:
    """Holds the resistances and the jumps of the last step. The last flux itself is a part of u."""

    def __init__(self, layout: MixedLayout, time_order: int) -> None:
        self._system, self._interface = layout.system, layout.interface
        self._resistance, self._jump = np.zeros((2, len(layout.interface)))
        # The two-step difference factors as (1 - 1/z) (3/2 - 1/(2 z)). Applying the second factor
        # to the jump makes the interface as stable as it is under backward Euler.
        self._lead = (time_order - 1) / 2
        options = self._system.options.defaults(**_MASS_SOLVER)
        self.flux_equations = Constraints(
            replace(self._system, options=options), self._system.start
        )

    def must_start(self, rule: Correction) -> bool:
        """Return whether u lacks a flux worth correcting, and record the new resistances."""
        # Ignore signs, since a restart flips the values on facets whose orientation has changed.
        ratio = abs(self._resistance / rule.resistance)
        self._resistance[:] = rule.resistance
        return anywhere(
            self._system.comm, ((ratio > _SUDDEN_CHANGE) | (ratio < 1 / _SUDDEN_CHANGE)).any()
        )

    def start(
        self, rule: Correction, u: PETSc.Vec, t: float, solve: Callable[[NDArray], None]
    ) -> None:
        """Take a step without an earlier flux. `solve` repeats the step with a given Q.

        The flux that follows from the scalars in u is right for smooth data. For rough data it is
        far too large to hold for a whole step. It is therefore scaled so that it leaves no mean
        jump, and then corrected a few times.
        """
        self.flux_equations.restore(u, t)
        guess, moments = u.array_r[self._interface], []
        for scale in (0.0, 1.0):
            solve(scale * guess)
            moments.append((guess * np.sign(rule.resistance)) @ rule.jump(u, t))
        closed, opened = reduced(self._system.comm, moments)
        if opened < 0 and closed > opened:
            solve(max(closed, 0) / (closed - opened) * guess)
        for _ in range(_START_SWEEPS):
            self._jump[:] = rule.jump(u, t)
            solve(u.array_r[self._interface] + self._jump / rule.resistance)

    def corrected(self, rule: Correction, u: PETSc.Vec, t: float, share: float) -> NDArray:
        """Return the corrected Q, for a step that is `share` times as long as the usual one."""
        jump = rule.jump(u, t)
        change = share * (jump + self._lead * (jump - self._jump))
        self._jump[:] = jump
        return u.array_r[self._interface] + change / rule.resistance

    def forget(self) -> None:
        """Make the next step start without an earlier flux."""
        self._resistance[:] = 0

    def history(self) -> History:
        vectors = {"resistance": self._system.zeros(), "jump": self._system.zeros()}
        vectors["resistance"].array[self._interface] = self._resistance
        vectors["jump"].array[self._interface] = self._jump
        return vectors

    def restore(self, history: History) -> None:
        self._resistance[:] = history["resistance"].array_r[self._interface]
        self._jump[:] = history["jump"].array_r[self._interface]
