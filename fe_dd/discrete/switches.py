"""Finds the jumps in the data of a problem."""

import numpy as np
import ufl
from firedrake import Constant
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.algorithms import extract_type
from ufl.classes import Conditional, Expr

from fe_dd.discrete.assembly import Assembler
from fe_dd.discrete.data import Boundary, Factor
from fe_dd.firedrake_internals import boundary_value
from fe_dd.linalg.parallel import reduced
from fe_dd.problem.symbolic import coefficients, is_of_time, switches_in

_SLACK = 1e-9  # of a step. The end of one and the start of the next differ by round-off.
_SUDDEN = 4.0  # a change that is this many times the last ones is no smooth function's


class Switch:
    """A condition on the time alone."""

    def __init__(self, test: Expr, clock: Constant) -> None:
        self._value = Factor(ufl.conditional(test, 1, 0), clock)

    def __call__(self, t: float) -> bool:
        return bool(self._value(t))

    def time(self, before: float, after: float) -> float:
        """When it takes the value that it has at `after`, to round-off."""
        value, resolution = self(after), 1e-17 * (after - before)
        while before < (middle := (before + after) / 2) < after and after - before > resolution:
            before, after = (before, middle) if self(middle) == value else (middle, after)
        return after


class Jumps:
    """Those of a `conditional` in the time, and those that a script makes between steps.

    A script that changes a value in every step, by similar amounts, is following a smooth function.

    Attributes
    ----------
    boundary_rates
        How fast a script is moving the Dirichlet values, if it does so smoothly.
    """

    def __init__(self, assembler: Assembler, boundary: Boundary) -> None:
        self._inputs, self._norm, self._boundary = assembler.inputs, assembler.norm, boundary
        problem = assembler.problem
        sources = [one for one in coefficients([problem.F]) if one not in (problem.u, problem.t)]
        self._watched = [self._inputs.of(one) for one in (*sources, problem.mesh.coordinates)]
        self._values: list[Expr] | None = None
        self.reset()

    def reset(self) -> None:
        self._edits, self._last = self._inputs.edits, np.nan
        self._totals = self._total_changes()
        self._recent = np.zeros((2, len(self._watched) + self._norm.count))
        self._saved = 0 * self._recent[0]
        self.boundary_rates: NDArray | float = 0.0
        self._find_switches()

    def begin_step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        """Look at what the script has changed since the last step. Collective."""
        gaps, changes = self._changes(u, t)
        is_smooth = (self._recent > 0).all(axis=0) & (changes <= _SUDDEN * self._recent.max(axis=0))
        has_jumped = bool(changes[~is_smooth].any())
        self._last, self.boundary_rates = (t, 0.0) if has_jumped else (np.nan, gaps / dt)
        self._recent, self._saved = np.array([self._recent[1], changes]), 0 * changes
        if self._edits != self._inputs.edits:
            self._edits, self._totals = self._inputs.edits, self._total_changes()
            self._find_switches()

    def within(self, t: float, dt: float) -> float | None:
        """Where in a step the last jump is, as a share of the step, if there is one."""
        times = self._switched(t - _SLACK * dt, t + dt, dt)
        times += [self._last] if abs(self._last - t) <= _SLACK * dt else []
        return (max(times) - t) / dt if times else None

    def inside(self, t: float, dt: float) -> tuple[float, float]:
        """The ends of a step, each moved just past a switch that lies on it.

        Data at those times are those of the step itself, whether a condition has > or >=.
        """
        start, end, slack = t, t + dt, _SLACK * dt
        margin = 1e-14 * max(abs(start), abs(end))
        first = [at + margin for at in self._switched(start - slack, start + slack, dt)]
        last = [at - margin for at in self._switched(end - slack, end + slack, dt)]
        return max([start, *first]), min([end, *last])

    def _switched(self, start: float, end: float, dt: float) -> list[float]:
        flipped = (pair for pair in self._switches if pair[0](start) != pair[0](end))
        times = ((switch.time(start, end), values) for switch, values in flipped)
        return [at for at, values in times if any(not g or _jumps(g, at, dt) for g in values)]

    def history(self, u: PETSc.Vec, t: float) -> list[list[float]]:
        return [*self._recent.tolist(), self._changes(u, t)[1].tolist()]

    def restore(self, history: list[list[float]]) -> None:
        self.reset()
        if np.shape(history) == (3, self._recent.shape[1]):
            self._recent, last = np.array(history[:2]), np.array(history[2])
            # The script may set its next values before the restart, where no change is seen.
            self._saved = np.where(last > 0, last, self._recent.min(axis=0))

    def _total_changes(self) -> NDArray:
        return np.array([one.total_change for one in self._watched])

    def _changes(self, u: PETSc.Vec, t: float) -> tuple[NDArray | float, NDArray]:
        """In the Dirichlet values, and the size of that in each coefficient and in each field."""
        if self._edits == self._inputs.edits:
            return 0.0, self._saved
        dofs, values = self._boundary.dofs, self._boundary.values(t)
        gaps, of_fields = values - u.array_r[dofs], np.zeros(self._norm.count)
        np.maximum.at(
            of_fields, self._norm.fields[dofs], abs(gaps) * (abs(gaps) > 1e-12 * abs(values))
        )
        sizes = np.nan_to_num([*(self._total_changes() - self._totals), *of_fields])
        return gaps, np.maximum(self._saved, reduced(self._norm.comm, sizes, MPI.MAX))

    def _find_switches(self) -> None:
        """Each with the values of its conditionals, or None for one that varies in space."""
        problem = self._inputs.problem
        values = [boundary_value(bc) for bc in problem.bcs]
        if self._values is not None and list(map(id, values)) == list(map(id, self._values)):
            return
        found: dict[Expr, list[Factor | None]] = {}
        on_clock = {problem.t: problem.clock}
        for item in (problem.F, *values):
            for part in extract_type(item, Conditional):
                for test in switches_in(part.ufl_operands[0], problem.t):
                    value = ufl.replace(part, on_clock)
                    factor = Factor(value, problem.clock) if is_of_time(value) else None
                    found.setdefault(ufl.replace(test, on_clock), []).append(factor)
        self._values = values
        self._switches = [(Switch(test, problem.clock), found[test]) for test in found]


def _jumps(value: Factor, t: float, dt: float) -> bool:
    """A ramp that starts or ends has only a kink."""
    near = 1e-9 * dt + 1e-15 * abs(t)
    earlier, before, after, later = (value(t + gap) for gap in (-1e3 * near, -near, 0, 1e3 * near))
    slopes = abs(later - after) + abs(before - earlier)
    return not abs(after - before) <= slopes + 1e-12 * abs(after)
