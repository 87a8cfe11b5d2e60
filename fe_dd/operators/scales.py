"""Warns of a field that is too small beside another for an iteration to notice it."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fe_dd.operators.system import System
from fe_dd.operators.unknowns import species_count, species_of
from fe_dd.parallel import reduced, warn
from fe_dd.problem import Problem

_MARGIN = 1e3


class FieldScales:
    """The largest values so far of each field, or component, that has a time derivative."""

    def __init__(self, problem: Problem) -> None:
        space = problem.u.function_space()
        self._species = species_of(space)
        self._peaks = np.zeros(species_count(space))
        self._is_settled = len(self._peaks) == 1

    def check(self, system: System, u: PETSc.Vec) -> None:
        """Warns at most once. Collective."""
        if self._is_settled or not system.tolerances:
            return
        evolves = system.mass.at(float(system.problem.t)).getDiagonal().array_r != 0
        sizes = abs(u.array_r) * evolves
        for species, peak in enumerate(self._peaks):
            self._peaks[species] = (sizes * (self._species == species)).max(initial=peak)
        peaks = reduced(system.comm, self._peaks, MPI.MAX)
        name, tolerance = max(system.tolerances.items(), key=lambda item: item[1])
        small, large = peaks[peaks > 0].min(initial=np.inf), peaks.max()
        if small < min(_MARGIN * tolerance, 1 / _MARGIN) * large:
            self._is_settled = True
            warn(
                f"One field has the size {small:.1e} and another {large:.1e}. The tolerance "
                f"{tolerance:g} of {name} is relative to the larger, so the smaller may be "
                "inaccurate. Choose units in which their sizes are alike."
            )
