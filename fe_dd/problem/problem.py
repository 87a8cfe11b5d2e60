"""The equations, as the user states them."""

from collections.abc import Iterable
from contextlib import AbstractContextManager

import firedrake as fd
import ufl
from firedrake.petsc import PETSc
from irksome.ufl.deriv import TimeDerivative
from pyadjoint import no_annotations
from ufl.algorithms import extract_type
from ufl.classes import BaseForm, Expr, Form

from fe_dd.errors import FeDDError, explained
from fe_dd.linalg.parallel import warn
from fe_dd.problem.checks import (
    check_boundary,
    check_kinds,
    check_pairs,
    check_tags,
    checked_conditions,
    checked_contacts,
    held_boundaries,
    null_vectors,
)
from fe_dd.problem.contact import Contact
from fe_dd.problem.contact_law import ContactLaw
from fe_dd.problem.layout import Layout, meshes_of
from fe_dd.problem.residual import Residual, residual_of
from fe_dd.problem.storage import Storage
from fe_dd.problem.symbolic import Unknown, terminals
from fe_dd.problem.terms import Terms, split, with_rates_expanded


class Problem:
    """A time-dependent problem `F = 0`, first order in time.

    Parameters
    ----------
    F
        The residual: a form with one test function, in which `Dt(u)` stands for the time
        derivative. `Dt(H(u))` conserves H, and equations may have no `Dt` at all. It may have
        `Cofunction` terms and Irksome's labels, and a trial function stands for `u`.
    u
        The solution. It holds the initial value.
    t
        The time, as a `Constant` or a `Function` in the space R. It holds the start time.
    bcs
        One `DirichletBC` or several. Their values may depend on `t`.
    nullspace
        Firedrake's basis of what the equations leave open, such as a constant in the pressure.
    contacts
        A `Contact` for each pair of cell groups that touch without sharing nodes.
    """

    @no_annotations
    def __init__(
        self,
        F: BaseForm,
        u: fd.Function,
        t: fd.Constant | fd.Function,
        bcs: fd.DirichletBC | Iterable[fd.DirichletBC] | None = (),
        *,
        nullspace: fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None = None,
        contacts: Contact | Iterable[Contact] | None = (),
    ) -> None:
        check_kinds(u, t)
        self.F, self.u, self.t, self.nullspace = F, u, t, nullspace
        self.layout = Layout(u.function_space())
        self.space, self.meshes = self.layout.space, meshes_of(self.layout.space)
        self.mesh = max(self.meshes, key=lambda mesh: mesh.topological_dimension)
        self.null_vectors = null_vectors(nullspace, self.space)
        self.bcs = checked_conditions(bcs, u.function_space())
        self.bcs = (*held_boundaries(u, self.bcs), *self.bcs)
        for bc in self.bcs:
            check_boundary(bc.sub_domain, bc.function_space().mesh())
        self.contacts = checked_contacts(contacts, self.space)
        # Methods look at other times and states, and must leave the user's t and u alone.
        self.clock = fd.Constant(float(t))
        self.state = Unknown(self.space).assign(self.layout.unrestricted(u))
        self.own = {u: self.state, t: self.clock}
        if self.space != u.function_space():
            self.own |= {
                fd.Argument(u.function_space(), n): fd.Argument(self.space, n) for n in (0, 1)
            }
        with explained("UFL cannot process F"):
            self.residual = residual_of(F, u, t)._replace(has_contacts=bool(self.contacts))
            check_tags(self.residual.integrals)
            self.storage = Storage(self.residual.integrals, u, t)
            self.terms = self.split(self.residual)
            self.laws = [ContactLaw(one, self.terms, u, t, self.own) for one in self.contacts]
        check_pairs([law.tags for law in self.laws], self.contacts)
        if self.terms.total_mass.empty():
            raise FeDDError(
                f"F has no Dt(u) term for u = {u.name()!r}. Add one such as inner(Dt(u), v) * dx, "
                "or use firedrake.solve for a steady problem."
            )
        self._warn_of_other_rates()

    @property
    def fields(self) -> tuple[fd.Function, ...]:
        """`u`, or its parts if its space is mixed."""
        return self.u.subfunctions if len(self.u.subfunctions) > 1 else (self.u,)

    @property
    def contact_items(self) -> list[Expr]:
        """All the UFL that the contacts are made of."""
        return [item for law in self.laws for item in law.items]

    @property
    def field_names(self) -> list[str]:
        """For messages: one for each part of `u`, or for each component of one that has several."""
        return [
            f"component {index} of {part.name()!r}" if size > 1 else repr(part.name())
            for part in self.fields
            for size in [part.function_space().block_size]
            for index in range(size)
        ]

    def _warn_of_other_rates(self) -> None:
        for rate in extract_type(self.residual.integrals, TimeDerivative):
            inside = terminals(rate.ufl_operands[0])
            has_field = any(isinstance(one, fd.Function) for one in inside)
            if has_field and inside.isdisjoint({self.u, self.t}):
                warn("F takes Dt of a Function other than u, which gives zero.")

    def on_clock(self, item: Expr | Form) -> Expr | Form:
        """An expression or form of the user's with `Dt` expanded and `clock` in place of `t`."""
        return ufl.replace(with_rates_expanded(item, self.u, self.t), {self.t: self.clock})

    def split(self, residual: Residual, is_conservative: bool = True) -> Terms:
        """The terms of `F`, or of a summand of it."""
        residual = residual._replace(integrals=self.storage.with_flags(residual.integrals))
        return split(residual, self.u, self.t, self.own, is_conservative)

    def values(self) -> AbstractContextManager[PETSc.Vec]:
        """Those of `u`, to be read."""
        return self.layout.reading(self.u)
