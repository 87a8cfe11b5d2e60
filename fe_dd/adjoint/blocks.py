"""The blocks that fe_dd adds to the tape."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from pyadjoint import Block, get_working_tape, no_annotations
from pyadjoint.block_variable import BlockVariable

from fe_dd._internals.tape import as_checkpoint
from fe_dd.adjoint.gradients import Gradients
from fe_dd.adjoint.guard import Ban
from fe_dd.adjoint.operations import Operation, Past
from fe_dd.adjoint.replay import Replay, Setting
from fe_dd.adjoint.sensitivity import Operands, Sensitivity
from fe_dd.adjoint.values import Source, arrays_of
from fe_dd.errors import NOT_FINITE, FeDDError, StepError, explained
from fe_dd.linalg.garbage import clear_queue


class FirstOrder(Block):
    """A block with a first-order adjoint, but no tangent linear model and no Hessian."""

    def prepare_evaluate_tlm(self, *_: object) -> NoReturn:
        raise FeDDError(
            "fe_dd has gradients, but no Hessians and no tangent linear model. Use an optimiser "
            'that needs only gradients, such as minimize(..., method="L-BFGS-B").'
        )

    prepare_evaluate_hessian = prepare_evaluate_tlm


class Copy(FirstOrder):
    """Adds itself to the tape for a copy, which the caller has made, between `Function`s.

    Parameters
    ----------
    convert
        Copies its first argument into its second. It must work in both directions.
    """

    def __init__(
        self,
        source: fd.Function,
        target: fd.Function,
        convert: Callable[[fd.Function, fd.Function], None],
    ) -> None:
        super().__init__()
        self._convert = convert
        self.add_dependency(source)
        get_working_tape().add_block(self)
        self.add_output(target.create_block_variable())

    def recompute_component(self, _: object, variable: BlockVariable, *__: object) -> Any:
        copy = type(variable.output)(variable.output.function_space())
        self._convert(self.get_dependencies()[0].saved_output, copy)
        return as_checkpoint(copy)

    def evaluate_adj_component(
        self, _: object, slopes: list[Any], variable: BlockVariable, *__: object
    ) -> fd.Function | fd.Cofunction:
        self._convert(slopes[0], copy := _zero_slope(variable))
        return copy


def copy_values(source: fd.Function, target: fd.Function) -> None:
    source.dat.copy(target.dat)


class Adjoint:
    """The replay and the sensitivities, which all blocks of one stepper share."""

    def __init__(self, replay: Replay) -> None:
        self.replay, self.operands = replay, Operands(replay)
        self._sensitivities: dict[int, Sensitivity] = {}

    def sensitivity(self, control: fd.Function | fd.Cofunction) -> Sensitivity:
        if id(control) not in self._sensitivities:
            self._sensitivities[id(control)] = Sensitivity(self.operands, control)
        return self._sensitivities[id(control)]


class Step(FirstOrder):
    """The block of one operation. It depends on the past, the coefficients and the meshes.

    The dependencies are in that order. Every block depends on the whole past, used or not, because
    a checkpoint schedule discards a variable that a time step does not depend on.
    """

    def __init__(
        self,
        adjoint: Adjoint,
        operation: Operation,
        past: tuple[Sequence[fd.Function], Sequence[fd.Function]],
        functions: Sequence[fd.Function | fd.Cofunction],
        constants: Setting,
        bans: Sequence[Ban],
    ) -> None:
        super().__init__()
        self._adjoint, self._operation, self._constants = adjoint, operation, constants
        self.bans, self._functions = bans, functions
        self._counts, self._results = [len(one) for one in past], 0
        for one in (*past[0], *past[1], *functions, *adjoint.replay.problem.meshes):
            self.add_dependency(one)

    def add_results(self, u: Sequence[fd.Function], stored: Sequence[fd.Function]) -> None:
        self._results = len(u)
        for one in (*u, *stored):
            self.add_output(variable := one.create_block_variable())
            variable.save_output()  # the adjoint needs it, even if no later block does

    def results(self) -> Past:
        """Compute the results from the present values of the dependencies on the tape."""
        replay = self._adjoint.replay
        try:
            with replay.set_to(self._setting()):
                results = self._operation.forward(replay, self._past())
            if not all(np.isfinite(u.norm()) for u in results.u):
                raise StepError(NOT_FINITE)
        except StepError as error:
            error.args = (f"Replaying the step near t = {self._operation.t:g} failed: {error}",)
            raise
        clear_queue(replay.problem.mesh.comm)
        return results

    @no_annotations
    def recompute(self, markings: bool = False) -> None:
        u, stored = self.results()
        for variable, values in zip(self.get_outputs(), [*u, *stored], strict=True):
            with (function := fd.Function(variable.output.function_space())).dat.vec_wo as target:
                values.copy(target)
            variable.checkpoint = as_checkpoint(function)

    @no_annotations
    def evaluate_adj(self, markings: bool = False) -> None:
        outputs, adjoint = self.get_outputs(), self._adjoint
        if all(variable.adj_value is None for variable in outputs):
            return
        past, controls, _ = self._dependencies_by_kind()
        is_wanted = [one.is_control_dependent or not markings for one in (*past, *controls)]
        wanted = [i for i in range(len(controls)) if is_wanted[len(past) + i]]
        if not any(is_wanted):
            return
        results = self._split([_vector(one.saved_output) for one in outputs])
        slopes = self._split([_vector(one.adj_value, like=results.u[0]) for one in outputs])
        with adjoint.replay.set_to(self._setting()), explained("A gradient cannot be computed"):
            sensitivities = [adjoint.sensitivity(self._functions[i]) for i in wanted]
            gradients = Gradients(adjoint.operands, sensitivities, self._constants.boundary)
            shares = self._operation.adjoint(
                adjoint.replay, self._past(), results, slopes, gradients
            )
        for first, terms in zip((0, self._counts[0]), shares, strict=True):
            for weights, slope in terms:
                for index, weight in enumerate(weights, first):
                    if weight and is_wanted[index]:
                        _add_slope(past[index], weight * slope.array_r)
        for index, total in zip(wanted, gradients.totals, strict=True):
            _add_slope(controls[index], total)
        for variable in outputs:  # no other block reads these, so free the memory
            variable.adj_value = None
        clear_queue(adjoint.replay.problem.mesh.comm)

    def _dependencies_by_kind(self) -> list[list[BlockVariable]]:
        everything, past = self.get_dependencies(), sum(self._counts)
        meshes = past + len(self._functions)
        return [everything[:past], everything[past:meshes], everything[meshes:]]

    def _past(self) -> Past:
        vectors = [_vector(one.saved_output) for one in self._dependencies_by_kind()[0]]
        return Past(vectors[: self._counts[0]], vectors[self._counts[0] :])

    def _split(self, vectors: list[PETSc.Vec]) -> Past:
        return Past(vectors[: self._results], vectors[self._results :])

    def _setting(self) -> Setting:
        _, controls, meshes = self._dependencies_by_kind()
        pairs = zip(self._functions, controls, strict=True)
        values: list[tuple[Source, Sequence[NDArray]]] = [
            (function, arrays_of(variable.saved_output)) for function, variable in pairs
        ]
        # Read the checkpoint directly, since saved_output would move the mesh permanently.
        moved = (one for one in meshes if one.checkpoint is not None)
        values += [(one.output.coordinates, arrays_of(one.checkpoint)) for one in moved]
        return self._constants._replace(values=[*self._constants.values, *values])


def _vector(function: Any, like: PETSc.Vec | None = None) -> PETSc.Vec:
    """Return a copy of a function's values, or zeros if `function` is None."""
    if function is None:
        assert like is not None
        (zeros := like.duplicate()).set(0)
        return zeros
    with function.dat.vec_ro as values:
        return values.copy()


def _zero_slope(variable: BlockVariable) -> fd.Function | fd.Cofunction:
    kind = fd.Cofunction if isinstance(variable.output, fd.Function) else fd.Function
    return kind(variable.output.function_space().dual())


def _add_slope(variable: BlockVariable, entries: NDArray | float) -> None:
    if variable.adj_value is None:
        variable.adj_value = _zero_slope(variable)
    with variable.adj_value.dat.vec as values:
        values.array[:] += entries
