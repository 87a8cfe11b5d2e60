"""Detects on a restart whether the coefficients differ from those at the checkpoint."""

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from fe_dd.discrete.assembly.caching import Input
from fe_dd.discrete.system import System
from fe_dd.linalg.parallel import reduced, warn
from fe_dd.problem.layout import is_real


class Fingerprints:
    """The mean and the root mean square of each coefficient, and of the boundary values."""

    def __init__(self, system: System, watched: list[Input]) -> None:
        self._system, self._inputs = system, watched

    def at(self, t: float) -> NDArray:
        """Return the two numbers for each coefficient, and last for the boundary. Collective."""
        system, rows = self._system, []
        for source in (one.source for one in self._inputs):
            is_constant = isinstance(source, fd.Constant)
            parts = [] if is_constant else source.subfunctions
            arrays = [p.dat.data_ro for p in parts if not (is_real(p) and system.comm.rank)]
            arrays += [source.dat.data_ro] * (is_constant and not system.comm.rank)
            rows.append(_sums(arrays, is_constant or _is_nodal(source.function_space())))
        rows.append(_sums([system.boundary.values(t)], _is_nodal(system.problem.space)))
        counts, sums, squares = reduced(system.comm, rows).T
        counts = np.maximum(counts, 1)
        return np.column_stack([sums / counts, np.sqrt(squares / counts)])

    def compare(self, saved: list | None, t: float) -> None:
        """Treat each difference from `saved` as a change that the script has just made."""
        now, system = self.at(t), self._system
        if saved is None or np.shape(saved) != now.shape:
            return
        gaps = abs(now - saved).max(axis=1)
        has_changed = gaps > 1e-10 * now[:, 1]
        system.assembler.inputs.edits += bool(has_changed.any())
        for one, gap, is_new in zip(self._inputs, gaps, has_changed, strict=False):
            one.total_change += gap * is_new
            if is_new and any(one.source is other for other in system.problem.storage.coefficients):
                warn(
                    "A coefficient inside Dt differs from its value at the checkpoint, so the "
                    "stored quantity jumps. To conserve it, make that change after restart()."
                )


def _is_nodal(space: fd.FunctionSpace) -> bool:
    """Return whether the unknowns are point values.

    The signs of other unknowns, and therefore their mean, depend on the number of ranks.
    """
    return all(part.ufl_element().mapping() == "identity" for part in space)


def _sums(arrays: list[NDArray], has_mean: bool) -> list[float]:
    values = np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])
    values = values[abs(values) < 1e150]  # drops NaN, and values whose squares would overflow
    return [len(values), values.sum() * has_mean, values @ values]
