"""The derivative of an integral, or of an interpolated expression, by one coefficient."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Form, Interpolate, Zero

from fe_dd._internals.firedrake import unchecked
from fe_dd.errors import FeDDError
from fe_dd.problem.layout import is_real
from fe_dd.problem.symbolic import map_form, parts_of, substituted, terminals

Slope = Callable[[], NDArray]
"""Returns this rank's entries of a derivative, laid out like the coefficient's `dat.vec`."""


def entries(function: fd.Function | fd.Cofunction) -> NDArray:
    """Return a copy of this rank's entries of the function's vector."""
    with function.dat.vec_ro as values:
        return values.array_r.copy()


def of_integral(form: Form, control: fd.Function) -> list[Slope]:
    """Return the derivative of a functional by the control, as a list of parts to be summed.

    UFL loses terms that pass through an interpolation, so a `Function` replaces each interpolation
    and the chain rule is applied here.
    """
    form = Form([one for one in form.integrals() if control in terminals(one)])
    stand_ins = {one: fd.Function(one.target_space) for one in parts_of(form, Interpolate)}
    form = map_form(lambda integral: substituted(integral.integrand(), stand_ins), form)
    stand_ins = {one: value for one, value in stand_ins.items() if value in terminals(form)}
    interpolators = [(fd.get_interpolator(one), value) for one, value in stand_ins.items()]

    def part(function: fd.Function, operand: Expr | None) -> Slope | None:
        if not (assemble := _assembler(form, function)):
            return None
        dual = fd.Cofunction(function.function_space().dual())
        onward = of_interpolant(function if operand is None else operand, dual, control)

        def compute() -> NDArray:
            for interpolator, value in interpolators:
                interpolator.assemble(tensor=value)
            assemble(tensor=dual)
            return onward()

        return compute

    inner = [(v, one.ufl_operands[0]) for one, v in stand_ins.items() if control in terminals(one)]
    return [slope for pair in [(control, None), *inner] if (slope := part(*pair))]


def of_interpolant(expression: Expr, dual: fd.Cofunction, control: fd.Function) -> Slope:
    """Return the derivative by the control of `dual` applied to the interpolated expression.

    The result uses the values that `dual` has when it is called.
    """
    if any(control in terminals(one) for one in parts_of(expression, Interpolate)):
        raise FeDDError(
            f"The control {control.name()!r} lies inside two interpolations. Interpolate it into "
            "a Function of your own."
        )
    space, own = dual.function_space().dual(), control.function_space()
    if expression is control and space == own:
        return lambda: entries(dual)
    if all(map(is_real, own)):
        # Firedrake has no adjoint interpolation from R, so take its few directions one by one.
        slopes = [_interpolator(slope, space) for slope in uniform_slopes(expression, control)]
        return lambda: on_first_rank([dual.dat.inner(slope().dat) for slope in slopes], control)
    slope = expand_derivatives(ufl.derivative(expression, control, fd.TestFunction(own)))
    if isinstance(slope, Zero):
        return lambda: 0 * entries(control)
    transpose = fd.get_interpolator(fd.interpolate(slope, dual))
    return lambda: entries(transpose.assemble())


def uniform_slopes(expression: Expr, control: fd.Function) -> list[Expr]:
    """Return the derivative by each component of a `Function` in the space R."""
    units = np.eye(int(np.prod(control.ufl_shape))).reshape(-1, *control.ufl_shape)
    directions = (ufl.as_tensor(one.tolist()) if one.ndim else ufl.as_ufl(1.0) for one in units)
    return [expand_derivatives(ufl.derivative(expression, control, one)) for one in directions]


def on_first_rank(values: list[float], control: fd.Function) -> NDArray:
    """Return the local entries of a vector in the space R, all of which are on the first rank."""
    return np.array(values if control.comm.rank == 0 else [], dtype=float)


def _assembler(form: Form, function: fd.Function) -> Callable[..., fd.Cofunction] | None:
    """Return the assembler of the form's derivative by `function`, or None if that is zero."""
    if function not in terminals(form):
        return None
    test = fd.TestFunction(function.function_space())
    slope = expand_derivatives(ufl.derivative(form, function, test))
    return None if slope.empty() else unchecked(get_assembler(slope)).assemble


def _interpolator(expression: Expr, space: fd.FunctionSpace) -> Callable[[], fd.Function]:
    result = fd.Function(space)
    if isinstance(expression, Zero):
        return lambda: result
    interpolator = fd.get_interpolator(fd.interpolate(expression, space))
    return lambda: interpolator.assemble(tensor=result)
