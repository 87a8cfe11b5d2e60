"""Checks a weak form, and splits it into mass, operator and load."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

import firedrake as fd
import ufl
from irksome.ufl.deriv import TimeDerivative, expand_time_derivatives
from ufl.algorithms import expand_derivatives, extract_type
from ufl.classes import Condition, Expr, Form, Grad, Product, ScalarValue, Sum

from fe_dd.arguments import known_tag
from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import anywhere, warn
from fe_dd.mesh import tags_of
from fe_dd.problem.symbolic import (
    has_derivatives,
    is_uniform,
    map_form,
    terminals,
    with_fixed_quadrature,
)


@dataclass(frozen=True)
class Terms:
    """A form read as `mass(u') + operator(u) + nonlinear(u) = load`.

    `Problem.clock` stands for `t`. In `nonlinear` and its `jacobian`, `Problem.state` stands for
    `u`. A term that is absent is an empty form.
    """

    mass: Form
    operator: Form
    load: Form
    nonlinear: Form
    jacobian: Form

    @property
    def linearised(self) -> Form:
        return Form([*self.operator.integrals(), *self.jacobian.integrals()])

    @property
    def is_semilinear(self) -> bool:
        """Whether the nonlinear terms are free of derivatives."""
        return not has_derivatives(self.jacobian)

    @property
    def is_pointwise(self) -> bool:
        """Whether all terms are."""
        return not has_derivatives(self.linearised)


class Problem:
    """A time-dependent problem `F = 0`, first order in time.

    Parameters
    ----------
    F
        The residual: a form with one test function, in which `Dt(u)` stands for the time
        derivative.
    u
        The solution. It holds the initial value.
    t
        The time, as a `Constant` or a `Function` in the space R. It holds the start time.
    bcs
        One `DirichletBC` or several. Their values may depend on `t`.
    """

    def __init__(
        self,
        F: Form,
        u: fd.Function,
        t: fd.Constant | fd.Function,
        bcs: fd.DirichletBC | Iterable[fd.DirichletBC] | None = (),
    ) -> None:
        _check_kinds(F, u, t)
        self.F, self.u, self.t = F, u, t
        self.bcs = _checked_conditions(bcs, u.function_space())
        self.mesh = u.function_space().mesh().unique()
        check_tags(F, self.mesh)
        for bc in self.bcs:
            _check_boundary(bc.sub_domain, self.mesh)
        # Methods look at other times and states, and must leave the user's t and u alone.
        self.clock = fd.Constant(float(t))
        self.state = fd.Function(u.function_space()).assign(u)
        self.terms = self.split(F)
        if self.terms.mass.empty():
            raise FeDDError(
                f"F has no Dt(u) term for u = {u.name()!r}. Add one such as inner(Dt(u), v) * dx, "
                "or use firedrake.solve for a steady problem."
            )
        self._warn_of_other_rates()

    @property
    def fields(self) -> tuple[fd.Function, ...]:
        """`u`, or its parts if its space is mixed."""
        return self.u.subfunctions if len(self.u.subfunctions) > 1 else (self.u,)

    def _warn_of_other_rates(self) -> None:
        for rate in extract_type(self.F, TimeDerivative):
            inside = terminals(rate.ufl_operands[0])
            has_field = any(isinstance(one, fd.Function) for one in inside)
            if has_field and inside.isdisjoint({self.u, self.t}):
                warn("F takes Dt of a Function other than u, which gives zero.")

    def on_clock(self, item: Expr | Form) -> Expr | Form:
        """An expression or form of the user's with `Dt` expanded and `clock` in place of `t`."""
        expanded = expand_time_derivatives(item, t=self.t, timedep_coeffs=(self.u,))
        return ufl.replace(expanded, {self.t: self.clock})

    def split(self, form: Form) -> Terms:
        """The terms of `F`, or of a summand of it."""
        u = self.u
        form = self.on_clock(form)
        if any(rate.ufl_operands[0] != u for rate in extract_type(form, TimeDerivative)):
            raise FeDDError(
                "F has a second time derivative, and fe_dd solves problems of first order in "
                "time. Add w = Dt(u) as a second unknown, or use Irksome's Nystrom steppers."
            )
        rate = fd.Function(u.function_space())
        form = expand_derivatives(ufl.replace(form, {TimeDerivative(u): rate}))
        mass = _jacobian(form, rate)
        if rate in terminals(mass) or _switches_on(form, rate):
            raise FeDDError("F must be linear in Dt(u): solve the equation for Dt(u) first.")
        if u in terminals(mass):
            raise FeDDError(
                "The factor on Dt(u) depends on u. Divide the equation by it, or take the "
                "conserved quantity as the unknown. Irksome's TimeStepper takes the form as it is."
            )
        linear, nonlinear = _by_linearity(_without(form, rate), u)
        nonlinear = with_fixed_quadrature(nonlinear)
        return Terms(
            mass=with_fixed_quadrature(mass),
            operator=with_fixed_quadrature(_jacobian(linear, u)),
            load=with_fixed_quadrature(-_without(linear, u)),
            nonlinear=ufl.replace(nonlinear, {u: self.state}),
            jacobian=ufl.replace(_jacobian(nonlinear, u), {u: self.state}),
        )


def _by_linearity(form: Form, u: fd.Function) -> tuple[Form, Form]:
    def is_linear(part: Form) -> bool:
        return u not in terminals(_jacobian(part, u)) and not _switches_on(part, u)

    linear: list[ufl.Integral] = []
    nonlinear: list[ufl.Integral] = []
    for integral in form.integrals():
        if is_linear(Form([integral])):
            linear.append(integral)
            continue
        for part in map(integral.reconstruct, _summands(integral.integrand())):
            (linear if is_linear(Form([part])) else nonlinear).append(part)
    return Form(linear), Form(nonlinear)


def _summands(expression: Expr) -> list[Expr]:
    """The terms of a sum, also behind the minus sign or other number in front of it."""
    if isinstance(expression, Sum):
        return [term for operand in expression.ufl_operands for term in _summands(operand)]
    if isinstance(expression, Product) and isinstance(expression.ufl_operands[0], ScalarValue):
        number, rest = expression.ufl_operands
        return [number * term for term in _summands(rest)]
    return [expression]


def _jacobian(form: Form, function: fd.Function) -> Form:
    if function not in terminals(form):
        return Form([])
    trial = fd.TrialFunction(function.function_space())
    return expand_derivatives(ufl.derivative(form, function, trial))


def _without(form: Form, function: fd.Function) -> Form:
    zero = {function: ufl.zero(*function.ufl_shape)}
    # Derivatives of the zero have to go first: UFL cannot rebuild grad(0) without a mesh.
    zero |= {
        grad: ufl.zero(*grad.ufl_shape)
        for grad in extract_type(form, Grad)
        if function in terminals(grad)
    }
    return map_form(lambda integral: ufl.replace(integral.integrand(), zero), form)


def _switches_on(form: Form, function: fd.Function) -> bool:
    """A step in u is nonlinear although its derivative is zero."""
    return any(function in terminals(test) for test in extract_type(form, Condition))


def _check_kinds(F: Form, u: fd.Function, t: fd.Constant) -> None:
    if not isinstance(u, fd.Function):
        raise FeDDError(f"u must be a Function that holds the initial value, not {_kind(u)}.")
    if not is_uniform(t) or t.ufl_shape:
        raise FeDDError(f"t must be a scalar Constant, such as Constant(0.0), not {_kind(t)}.")
    if not isinstance(F, Form):
        raise FeDDError(
            f"F must be a UFL form, not {_kind(F)}. Write the residual as a sum of integrals, "
            "without `== 0`."
        )
    if len(F.arguments()) != 1:
        raise FeDDError(
            "F must have one test function and no trial function: write it with the Function u."
        )
    if F.arguments()[0].function_space() != u.function_space():
        raise FeDDError("The test function of F must come from the function space of u.")
    if any(part.ufl_element().family() == "Real" for part in u.subfunctions):
        raise FeDDError("Unknowns in the space R are not supported: they belong to no subdomain.")


def _kind(value: object) -> str:
    return f"a value of type {type(value).__name__}"


def _checked_conditions(
    bcs: fd.DirichletBC | Iterable[fd.DirichletBC] | None, space: fd.FunctionSpace
) -> tuple[fd.DirichletBC, ...]:
    conditions = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (bcs,)
    for bc in conditions:
        if not isinstance(bc, fd.DirichletBC):
            raise FeDDError(f"bcs must hold DirichletBC objects, not {_kind(bc)}.")
        if bc.function_space().finat_element.is_dg():
            raise FeDDError(
                "A DirichletBC on a discontinuous space has no effect. Impose the value weakly, "
                "by a term on ds."
            )
        if bc.parent_function_space != space:
            raise FeDDError("A DirichletBC belongs to another function space than u.")
    return conditions


def check_tags(F: Form, mesh: fd.MeshGeometry) -> None:
    """Firedrake integrates over an unknown cell tag without a word, and gets zero."""
    tags = tags_of(mesh)
    used = {(i.integral_type(), tag) for i in F.integrals() for tag in _numbers(i.subdomain_id())}
    for kind, tag in sorted(used):
        if kind == "cell":
            known_tag(tag, tags.cells, "cell")
            continue
        known_tag(tag, tags.facets, "facet")
        if not anywhere(mesh.comm, mesh.measure_set(kind, tag).size):
            wrong, right = ("ds", "dS") if kind.startswith("exterior") else ("dS", "ds")
            warn(f"{wrong}({tag}) covers no facet, so its term is zero. Use {right}({tag}).")


def _check_boundary(where: tuple, mesh: fd.MeshGeometry) -> None:
    for tag in _numbers(where):
        known_tag(tag, tags_of(mesh).facets, "facet")
    words = ("on_boundary", "top", "bottom") if mesh.extruded else ("on_boundary",)
    for word in where:
        if isinstance(word, str) and word not in words:
            raise FeDDError(
                f"A DirichletBC cannot be on {word!r}. Give {' or '.join(map(repr, words))}, or a "
                "number such as tags.facets[name]."
            )


def _numbers(tags: object) -> list[int]:
    if isinstance(tags, tuple | list):
        return [number for tag in tags for number in _numbers(tag)]
    return [int(tags)] if isinstance(tags, Integral) and tags != fd.UNMARKED else []
