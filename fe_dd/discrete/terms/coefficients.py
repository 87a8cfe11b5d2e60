"""Reads diffusivity and velocity, cell by cell, out of the user's form."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import extract_type
from ufl.classes import Argument, Expr, Form, Grad, Integral

from fe_dd.discrete.system import System
from fe_dd.problem.measures import at_centres
from fe_dd.problem.symbolic import constants, map_form


def jet(form: Form, argument: Argument, value: Expr, gradient: Expr) -> dict[Expr, Expr]:
    """Return a substitution that gives an argument and its gradient independent values.

    Higher derivatives of the argument are replaced by zero.
    """
    derivatives = [d for d in extract_type(form, Grad) if argument in extract_type(d, Argument)]
    return {argument: value} | {
        d: gradient if d.ufl_operands[0] == argument else ufl.zero(*d.ufl_shape)
        for d in derivatives
    }


class CellCoefficients:
    """The coefficients c, K and b of c u' - div(K grad u) + b . grad u at this rank's cell centres.

    Parameters
    ----------
    component
        The equation and unknown of a system, as a position in the flattened value of `u`.
    """

    def __init__(self, system: System, t: float, component: int = 0) -> None:
        problem, self._terms, self._t = system.problem, system.terms, t
        self._mesh, self._clock = problem.mesh, problem.clock
        self._unit = np.eye(problem.space.value_size)[component]
        self._unit = self._unit.reshape(problem.u.ufl_shape)
        self._axes = np.eye(self._mesh.geometric_dimension)
        self._test = fd.TestFunction(fd.FunctionSpace(self._mesh, "DG", 0))
        self._volume = fd.assemble(self._test * fd.dx(degree=1)).dat.data_ro

    @cached_property
    def capacity(self) -> NDArray:
        """The factor c on the time derivative."""
        return self._probe(self._terms.total_mass, None, None)

    @cached_property
    def diffusion(self) -> NDArray:
        """The tensor K, with shape (cells, dimension, dimension)."""
        operator, axes = self._terms.linearised, self._axes
        return np.transpose([[self._probe(operator, a, b) for a in axes] for b in axes])

    @cached_property
    def velocity(self) -> NDArray:
        """The vector b, whether the form has the derivative on u or on the test function."""
        operator = self._terms.linearised
        return np.transpose(
            [self._probe(operator, None, a) - self._probe(operator, a, None) for a in self._axes]
        )

    @property
    def diffusivity(self) -> NDArray:
        """A bound on the largest eigenvalue of K / c."""
        return self._per_capacity(abs(self.diffusion).sum(axis=2).max(axis=1))

    @property
    def speed(self) -> NDArray:
        """The length of b / c."""
        return self._per_capacity(np.linalg.norm(self.velocity, axis=1))

    def _per_capacity(self, values: NDArray) -> NDArray:
        values = np.divide(values, self.capacity, out=0 * values, where=self.capacity > 0)
        return np.nan_to_num(values, posinf=0)

    def _probe(self, form: Form, test_axis: NDArray | None, trial_axis: NDArray | None) -> NDArray:
        """Return the integrand of a bilinear form in each cell, for unit arguments.

        An argument with an axis has value 0 and slope 1 along that axis. An argument without one
        has value 1 and slope 0.
        """
        replacement: dict[Expr, Expr] = {}
        for argument, axis in zip(form.arguments(), (test_axis, trial_axis), strict=False):
            # The values go in as Constants, so that all probes of a form share one kernel.
            slope = np.multiply.outer(self._unit, 0 * self._axes[0] if axis is None else axis)
            value = self._unit * (axis is None)
            replacement |= jet(form, argument, constants(value), constants(slope))

        def probed(integral: Integral) -> Expr:
            return ufl.replace(integral.integrand(), replacement) * self._test

        probe = map_form(probed, at_centres(form))
        if probe.empty():
            return 0 * self._volume
        self._clock.assign(self._t)
        return fd.assemble(probe).dat.data_ro / self._volume


class Reach:
    """The distance that diffusion and advection carry any component of u from each cell."""

    def __init__(self, system: System, t: float) -> None:
        size = system.problem.space.value_size
        components = (CellCoefficients(system, t, component) for component in range(size))
        self._rates = [(one.diffusivity, one.speed) for one in components]

    def over(self, duration: float) -> NDArray:
        """Return the distance for each cell, sqrt(diffusivity * duration) + speed * duration."""
        return np.max([np.sqrt(a * duration) + b * duration for a, b in self._rates], axis=0)
