"""Notices a field that is too small beside another for an iteration to take care of it."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fe_dd.discrete.caching import Cached
from fe_dd.discrete.unknowns import species_count, species_of
from fe_dd.linalg.parallel import reduced, warn
from fe_dd.problem import Problem

_MARGIN = 1e3


class FieldScales:
    """The largest values so far of each field, or component, that has a time derivative.

    Attributes
    ----------
    are_unequal
        Whether one is far smaller than another, or has had no size yet.
    has_others
        Whether there are fields without a time derivative too, such as fluxes in other units.
    """

    def __init__(self, problem: Problem) -> None:
        space = problem.u.function_space()
        self._species = species_of(space)
        self._peaks = np.full(species_count(space), -1.0)  # as long as it has no Dt
        self._problem, self._is_settled, self.are_unequal = problem, len(self._peaks) == 1, False
        self.has_others = False

    def check(self, u: PETSc.Vec, mass: Cached[PETSc.Mat], tolerances: dict[str, float]) -> None:
        """Warns at most once. Collective."""
        if self._is_settled:
            return
        evolves = mass.at(float(self._problem.t)).getDiagonal().array_r != 0
        sizes = abs(u.array_r)
        for species, peak in enumerate(self._peaks):
            mine = evolves & (self._species == species)
            self._peaks[species] = (sizes * mine).max(initial=max(peak, 0)) if mine.any() else peak
        peaks = reduced(self._problem.mesh.comm, self._peaks, MPI.MAX)
        self.has_others, peaks = bool((peaks < 0).any()), peaks[peaks >= 0]
        small, large = peaks[peaks > 0].min(initial=np.inf), peaks.max(initial=0)
        self.are_unequal = len(peaks) > 1 and not large < _MARGIN * peaks.min()
        name, tolerance = max(tolerances.items(), key=lambda item: item[1], default=("", 0.0))
        if small < min(_MARGIN * tolerance, 1 / _MARGIN) * large:
            self._is_settled = True
            warn(
                f"One field has the size {small:.1e} and another {large:.1e}. The tolerance "
                f"{tolerance:g} of {name} is relative to the larger, so the smaller may be "
                "inaccurate. Choose units in which their sizes are alike."
            )
