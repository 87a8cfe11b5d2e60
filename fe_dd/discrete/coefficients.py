"""Reads diffusivity and velocity, cell by cell, out of the user's form."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import extract_type
from ufl.classes import Argument, Expr, Form, Grad, Integral

from fe_dd.discrete.system import System
from fe_dd.problem.symbolic import constants, map_form


def jet(form: Form, argument: Argument, value: Expr, gradient: Expr) -> dict[Expr, Expr]:
    """A replacement that sets an argument and its gradient apart, and drops higher derivatives."""
    derivatives = [d for d in extract_type(form, Grad) if argument in extract_type(d, Argument)]
    return {argument: value} | {
        d: gradient if d.ufl_operands[0] == argument else ufl.zero(*d.ufl_shape)
        for d in derivatives
    }


class CellCoefficients:
    """c, K and b of c u' - div(K grad u) + b . grad u, at the centres of this rank's cells.

    Parameters
    ----------
    component
        Which equation and unknown of a system, by its position in the flattened value of `u`.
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
        return self._probe(self._terms.total_mass, None, None)

    @cached_property
    def diffusion(self) -> NDArray:
        """The tensor K, with shape (cells, dimension, dimension)."""
        operator, axes = self._terms.linearised, self._axes
        return np.transpose([[self._probe(operator, a, b) for a in axes] for b in axes])

    @cached_property
    def velocity(self) -> NDArray:
        """b, whether the form has the derivative on u or on the test function."""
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
        return self._per_capacity(np.linalg.norm(self.velocity, axis=1))

    def _per_capacity(self, values: NDArray) -> NDArray:
        values = np.divide(values, self.capacity, out=0 * values, where=self.capacity > 0)
        return np.nan_to_num(values, posinf=0)

    def _probe(self, form: Form, test_axis: NDArray | None, trial_axis: NDArray | None) -> NDArray:
        """The integrand for arguments with a unit slope along an axis, or else a unit value."""
        replacement: dict[Expr, Expr] = {}
        for argument, axis in zip(form.arguments(), (test_axis, trial_axis), strict=False):
            # Constants, so that all probes of a form share one kernel.
            slope = np.multiply.outer(self._unit, 0 * self._axes[0] if axis is None else axis)
            value = self._unit * (axis is None)
            replacement |= jet(form, argument, constants(value), constants(slope))

        def probed(integral: Integral) -> Expr:
            return ufl.replace(integral.integrand(), replacement) * self._test

        in_cells = [i.reconstruct(metadata={"quadrature_degree": 1}) for i in form.integrals()]
        probe = map_form(probed, Form([i for i in in_cells if i.integral_type() == "cell"]))
        if probe.empty():
            return 0 * self._volume
        self._clock.assign(self._t)
        return fd.assemble(probe).dat.data_ro / self._volume


class Reach:
    """How far diffusion and advection carry any component of u, from each cell."""

    def __init__(self, system: System, t: float) -> None:
        size = system.problem.space.value_size
        components = (CellCoefficients(system, t, component) for component in range(size))
        self._rates = [(one.diffusivity, one.speed) for one in components]

    def over(self, duration: float) -> NDArray:
        return np.max([np.sqrt(a * duration) + b * duration for a, b in self._rates], axis=0)
