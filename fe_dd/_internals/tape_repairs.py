"""Tapes the writes that Firedrake leaves out or differentiates wrongly."""

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.blocks import FunctionAssignBlock
from pyadjoint import AdjFloat, Block, annotate_tape, get_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_coefficients

from fe_dd._internals.firedrake import boundary_value, constrained_part
from fe_dd._internals.tape import as_checkpoint
from fe_dd._internals.tape_hooks import patch


class Overwrite(Block):
    """Replaces some values of a function, or of its field or component `part(function)`.

    `write` sets those values in any function of the same space, and `new` has them in the space of
    the part.
    """

    def __init__(
        self, function: fd.Function, new: fd.Function, write: Callable, part: Callable = lambda f: f
    ) -> None:
        super().__init__()
        self.add_dependency(function)
        self.add_dependency(new)
        with stop_annotating():
            write(probe := fd.Function(function.function_space()).assign(np.inf))
            write(function)
        self._part, self._masks = part, [one.data_ro != np.inf for one in part(probe).dat]

    def add_to_tape(self) -> fd.Function:
        function = self.get_dependencies()[0].output
        get_working_tape().add_block(self)
        self.add_output(function.create_block_variable())
        return function

    def _copy(self, source: Any, target: Any) -> None:
        for given, written, mask in zip(source.dat, target.dat, self._masks, strict=True):
            written.data[mask] = given.data_ro[mask]

    def _merged(self, inputs: list[Any]) -> fd.Function:
        old, new = (
            fd.Function(one.output.function_space()).assign(0 if values is None else values)
            for one, values in zip(self.get_dependencies(), inputs, strict=True)
        )
        self._copy(new, self._part(old))
        return old

    def _share(self, slope: fd.Cofunction, index: int) -> fd.Cofunction:
        of_new = fd.Cofunction(self.get_dependencies()[1].output.function_space().dual())
        if index:
            self._copy(self._part(slope), of_new)
            return of_new
        self._copy(of_new, self._part(of_old := slope.copy()))
        return of_old

    def recompute_component(self, inputs: list[Any], *_: Any) -> Any:
        return as_checkpoint(self._merged(inputs))

    def evaluate_tlm_component(self, _: Any, tangents: list[Any], *__: Any) -> fd.Function:
        return self._merged(tangents)

    def evaluate_adj_component(self, _: Any, slopes: Any, __: Any, index: int, *___: Any) -> Any:
        return self._share(slopes[0], index)

    def evaluate_hessian_component(self, _: Any, seconds: Any, *others: Any) -> Any:
        return self._share(seconds[0], others[2])


@patch(fd.DirichletBC, "apply")  # Firedrake does not tape it
def _(usual: Callable, bc: fd.DirichletBC, r: Any, u: Any = None, **options: Any) -> None:
    if not (annotate_tape(dict(options)) and isinstance(r, fd.Function) and u is None):
        return usual(bc, r, u, **options)
    value, new = boundary_value(bc), fd.Function(bc.function_space().collapse())
    if value is bc.function_arg and isinstance(value, fd.Function):
        new = value
    elif extract_coefficients(value):
        new.interpolate(value)
    else:
        new.assign(bc.function_arg, annotate=False)
    Overwrite(r, new, partial(usual, bc), partial(constrained_part, bc)).add_to_tape()


@patch(fd.Function, "assign")  # Firedrake tapes it as if there were no subset
def _(
    usual: Callable, function: Any, expr: Any, subset: Any = None, *rest: Any, **options: Any
) -> Any:
    if subset is None or not annotate_tape(dict(options)):
        return usual(function, expr, subset, *rest, **options)
    new = usual(fd.Function(function.function_space()), expr, None, *rest, **options)
    return Overwrite(function, new, lambda target: usual(target, new, subset)).add_to_tape()


@patch(fd.Function, "interpolate")  # Firedrake replays it with zeros outside the subset
def _(usual: Callable, function: Any, expression: Any, *rest: Any, **options: Any) -> Any:
    if options.get("subset") is None or not annotate_tape():
        return usual(function, expression, *rest, **options)
    new = usual(fd.Function(function.function_space()), expression, *rest, **options)
    write = partial(usual, expression=expression, **options)
    return Overwrite(function, new, write).add_to_tape()


@patch(FunctionAssignBlock, "evaluate_adj_component")  # Firedrake sums over one rank only
def _(
    usual: Callable, block: Any, inputs: Any, slopes: Any, variable: BlockVariable, *rest: Any
) -> Any:
    number = variable.output
    is_real = isinstance(number, fd.Function) and number.ufl_element().family() == "Real"
    is_number = isinstance(number, AdjFloat) or (is_real and not number.ufl_shape)
    if block.expr is not None or not is_number or not hasattr(slopes[0], "dat"):
        return usual(block, inputs, slopes, variable, *rest)
    with slopes[0].dat.vec_ro as entries:
        total = entries.sum()
    if not is_real:
        return total
    (slope := fd.Cofunction(number.function_space().dual())).dat.data[:] = total
    return slope
