"""A form without derivatives, as one small system of ODEs at each node."""

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.classes import Form

from fe_dd.discrete.lumping import can_lump
from fe_dd.discrete.nodal_form import NodalForm, shared_element
from fe_dd.discrete.system import System


def is_nodal(system: System) -> bool:
    """Whether all components of u have the same nodes, and those make a quadrature rule."""
    return shared_element(system.problem) is not None and can_lump(system.terms.total_mass)


class Reaction:
    """du/dt = -(form with u at its nodal value) / (lumped mass).

    Attributes
    ----------
    index, mass
        The position in this rank's part of a vector and the lumped mass, as species by nodes.
    """

    def __init__(self, system: System, form: Form) -> None:
        problem, mass = system.problem, system.terms.total_mass
        form = ufl.replace(problem.on_clock(form), {problem.u: problem.state})
        self._form = NodalForm(system.assembler, form)
        self.index, self.has_clock, self._version = self._form.index, self._form.has_clock, -1
        trial = mass.arguments()[1]
        ones = ufl.as_tensor(np.ones(trial.ufl_shape).tolist()) if trial.ufl_shape else 1.0
        self._mass = system.assembler.vector(ufl.replace(mass, {trial: ones}))

    def freeze(self, t: float, t_mass: float) -> bool:
        """Take what varies in space at one time, and say whether it has changed."""
        mass, has_changed = self._mass.at(t_mass), self._form.freeze(t)
        if self._version == self._mass.version:
            return has_changed
        self._version, self.mass = self._mass.version, mass.array_r[self.index]
        with np.errstate(divide="ignore"):
            self._factors = -1 / self.mass
        return True

    def rates(self, u: NDArray, t: NDArray | float, nodes: NDArray | slice) -> NDArray:
        """du/dt at some nodes, as species by nodes."""
        return self._form.values(u, t, nodes) * self._factors[:, nodes]

    def jacobian(self, u: NDArray, t: NDArray | float, nodes: NDArray | slice) -> NDArray:
        """Its derivative, as species by species by nodes."""
        return self._form.jacobian(u, t, nodes) * self._factors[:, None, nodes]
