"""Checks a system against Firedrake's own assembly of the form that it was taken from."""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from irksome.ufl.deriv import TimeDerivative
from numpy.typing import NDArray
from ufl.classes import BaseForm

from fe_dd.discrete.data.bounds import Bounds
from fe_dd.discrete.data.loads import Boundary
from fe_dd.discrete.expressions.factor import Factor
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError, explained
from fe_dd.linalg.norm import relative
from fe_dd.linalg.probing import noise
from fe_dd.problem import Problem
from fe_dd.problem.symbolic import map_form, parts_of, substituted, terminals
from fe_dd.problem.terms import partial_in_time, total_derivative

_RTOL = 1e-7  # of the largest term in a field's equations
_RIPPLE = 1e-4  # on u, so that no gradient is zero, and small, so that diffusion hides no source
_LATER = 0.618  # many loads are zero at the start
_VERIFIED = WeakKeyDictionary[Problem, set[bool]]()  # the kinds of system that a problem has passed


def verify(system: System) -> None:
    """Raise a `FeDDError` unless the system is what Firedrake makes of the problem. Collective."""
    assert isinstance(system.boundary, Boundary)
    _verify_boundary(system, system.boundary)
    if system.bounds:
        _verify_bounds(system, system.bounds)
    passed = _VERIFIED.setdefault(system.problem, set())
    if system.terms.is_conservative not in passed:
        _verify_residual(system)
        passed.add(system.terms.is_conservative)


def _verify_boundary(system: System, boundary: Boundary) -> None:
    problem, t = system.problem, system.start
    applied = fd.Function(problem.u.function_space())
    with explained("Firedrake cannot apply a DirichletBC"):
        for bc in problem.bcs:
            bc.apply(applied)
    ours, sizes = np.zeros((2, len(system.norm.fields)))
    ours[boundary.dofs] = boundary.values(t)
    for g, f in boundary.products:
        sizes[boundary.dofs] += max(abs(g(t)), 1) * abs(f.at(t))
    with problem.layout.reading(applied) as theirs, np.errstate(all="ignore"):
        gaps = _largest(system, [ours - theirs.array_r])
    for field in np.flatnonzero(gaps > _RTOL * _largest(system, [sizes]))[:1]:
        raise FeDDError(
            f"A DirichletBC of {problem.field_names[field]} applies other values than the "
            f"expression that it holds, by {gaps[field]:.1e}. A subclass may choose its nodes, but "
            "write its value in terms of t, or change it by set_value."
        )


def _verify_bounds(system: System, bounds: Bounds) -> None:
    boundary, t = system.boundary, system.start
    with system.problem.values() as u:
        bounds.require_dirichlet(u, boundary.dofs, boundary.values(t), FeDDError)
        bounds.require_initial(u, system.free & ~system.without_rate(t))


def _verify_residual(system: System) -> None:
    """Compare near the user's u, at rest and at a rate that makes the storage terms count."""
    problem, norm, t = system.problem, system.norm, system.start + _LATER
    with problem.values() as start:
        sizes = np.nan_to_num(norm.largest(start), posinf=0)
        ripple = noise(norm, np.where(sizes > 0, _RIPPLE * sizes, _LATER / 2)[norm.fields])
        u = start + ripple
    residual = _Residual(system, u)
    with np.errstate(all="ignore"):
        terms = _without_rate(system, u, t) + residual.of_time_in_storage(t)
        theirs, stored = residual(t, 0 * ripple), (system.total_mass(u, t) @ ripple).array_r.copy()

        def doubt() -> NDArray:  # a fast wave at a late time is uncertain by the round-off in t
            return 100 * _largest(system, [residual(t + math.ulp(t), 0 * ripple) - theirs])

        _require_equal(system, terms, theirs, doubt)
        speed = relative(_largest(system, terms), _largest(system, [stored])) or 1.0
        _require_equal(system, [*terms, speed * stored], residual(t, speed * ripple), doubt)


class _Residual:
    """The whole residual at one u, for any time and rate of u. UFL takes the time derivatives."""

    def __init__(self, system: System, u: PETSc.Vec) -> None:
        self._system, self._u, problem = system, u, system.problem
        self._state, self._rate = fd.Function(problem.space), fd.Function(problem.space)
        system.assembler.write(u, self._state)
        form = problem.integrals_of(problem.residual)
        rates = {
            one: total_derivative(one.ufl_operands[0], problem.u, self._rate, problem.t)
            for one in parts_of(form, TimeDerivative)
        }
        form = problem.measures.whole(map_form(lambda i: substituted(i.integrand(), rates), form))
        self._own = problem.own | dict.fromkeys((problem.u, problem.state), self._state)
        self._parts = [
            (Factor(ufl.replace(weight, self._own), problem.clock), self._assembler(one))
            for weight, one in [(ufl.as_ufl(1), form), *problem.residual.duals]
        ]

    def _assembler(self, form: BaseForm) -> Callable[[PETSc.Vec], PETSc.Vec]:
        return self._system.assembler.vector_assembler(ufl.replace(form, self._own))

    def __call__(self, t: float, rate: PETSc.Vec) -> NDArray:
        system, total = self._system, self._system.zeros()
        for contact in system.couplings:  # Firedrake cannot assemble these
            contact.add_to(total, 1.0, t, self._u)
        system.assembler.write(rate, self._rate)
        system.problem.clock.assign(t)
        for weight, assemble in self._parts:
            total.axpy(weight(t), assemble(system.zeros()))
        return total.array_r.copy()

    def of_time_in_storage(self, t: float) -> list[NDArray]:
        """Return the partial derivative of H by the time, which no method needs."""
        system, clock = self._system, self._system.problem.clock
        if clock not in terminals(system.terms.stored):
            return []
        form = map_form(lambda i: partial_in_time(i.integrand(), clock), system.terms.stored)
        clock.assign(t)
        return [] if form.empty() else [self._assembler(form)(system.zeros()).array_r.copy()]


def _without_rate(system: System, u: PETSc.Vec, t: float) -> list[NDArray]:
    """Return A u, N(u) and -b."""
    terms = [system.operator.at(t) @ u, system.zeros(), system.zeros()]
    if system.nonlinear:
        system.nonlinear.add_to(terms[1], 1.0, t, u)
    system.load.add_to(terms[2], [(-1.0, t)])
    return [one.array_r.copy() for one in terms]


def _largest(system: System, vectors: list[NDArray]) -> NDArray:
    """Return the largest finite entry of each field. A step reports the others."""
    return np.max([system.norm.largest(np.where(np.isfinite(v), v, 0)) for v in vectors], axis=0)


def _require_equal(
    system: System, terms: list[NDArray], whole: NDArray, doubt: Callable[[], NDArray]
) -> None:
    gaps, sizes = _largest(system, [sum(terms) - whole]), _largest(system, terms)
    allowed = _RTOL * (sizes + _RTOL * sizes.max())
    if (gaps > allowed).any():
        allowed += doubt()
    for field in np.flatnonzero(gaps > allowed)[:1]:
        raise FeDDError(
            f"fe_dd cannot take F apart: in the equation of {system.problem.field_names[field]}, "
            f"the terms that it found differ from Firedrake's assembly of F by {gaps[field]:.1e}, "
            f"beside a size of {sizes[field]:.1e}. Write each term as a plain integral of its own, "
            "with Dt around the stored quantity, and give its measure a degree, as in dx(degree=4)."
        )
