"""Puts the operations of a stepper on the tape."""

from collections.abc import Iterable, Sequence
from itertools import takewhile, zip_longest
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from pyadjoint import Tape, get_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.checkpointing import CheckpointError
from ufl.classes import Action, Form

from fe_dd._internals.firedrake import boundary_value
from fe_dd._internals.tape import has_schedule, owner_on_tape
from fe_dd.adjoint.blocks import Adjoint, Copy, Step, copy_values
from fe_dd.adjoint.guard import CONSTANT, Ban
from fe_dd.adjoint.operations import Operation, Resample, Restart, Sample, TapeEntry
from fe_dd.adjoint.replay import Replay, Setting
from fe_dd.adjoint.values import present_values
from fe_dd.adjoint.watch import watch_of
from fe_dd.discrete.system import System
from fe_dd.discrete.terms.storage import Switch
from fe_dd.errors import FeDDError
from fe_dd.problem.symbolic import coefficients

_SHAPE = "fe_dd cannot differentiate with respect to the shape of the mesh. Control a coefficient."
_TIME = "The time t cannot be a control, or depend on one."
_MATRIX = "A control is in an assembled matrix, which the tape cannot follow. Write it as a form."
_MIDWAY = (
    "u cannot become a control between two steps under rtol, since the method also uses earlier "
    "values of u. Make a copy with m = u.copy(deepcopy=True), call u.assign(m), and control m."
)


class _Value(NamedTuple):
    """One value of the past."""

    u: fd.Function
    stored: fd.Function | None = None
    is_inner: bool = False


class Recorder:
    """Adds a block to the working tape for each operation of one stepper.

    The past values are held in a few `Function`s that are reused in turn, like `u_old` in a
    hand-written loop. So the tape holds each value once, and a checkpoint schedule can drop it.
    """

    def __init__(self, system: System, is_one_step: bool) -> None:
        self._problem, self._inputs = (problem := system.problem), system.assembler.inputs
        self._replay = Replay(problem, system.options)
        self._adjoint = Adjoint(self._replay)
        self._reads_u = is_one_step and problem.space == problem.u.function_space()
        self._switches = {
            flag: Switch(ufl.replace(test, {problem.t: problem.clock}), problem.clock)
            for test, flag in problem.storage.flags.items()
        }
        self._tape: Tape | None = None
        self._blocks: object = None
        self._slots: list[fd.Function] = []
        self._past: list[_Value] = []
        self._present = problem.u
        self._boundary: list[ufl.classes.Expr] | None = None
        self._forget()

    def note_restart(self) -> None:
        """Record that u was read from a checkpoint file, which the tape does not see."""
        self._is_restarted = True

    def _forget(self) -> None:
        self._is_restarted, self._blocks, self._past = False, None, []
        self._variables: dict[int, tuple[BlockVariable, object]] = {}  # each with its version
        self._remembered: dict[int, BlockVariable] = {}
        self._bans: list[Ban] = []
        self._of_u: BlockVariable | None = None

    def sync_from_user(self, has_new_u: bool, is_new: bool) -> bool:
        """Tape the script's changes, and return whether the method must restart. Collective.

        `has_new_u` tells whether the values of u have changed, and `is_new` whether the method must
        restart from u in any case.
        """
        tape, problem = get_working_tape(), self._problem
        if tape.get_blocks() is not self._blocks:  # it is another tape, or was cleared
            self._forget()
            self._tape, self._blocks = tape, tape.get_blocks()
            watch_of(tape).begin_steps(tape)
        watch = watch_of(tape)
        self._find_sources()
        for source in (*self._functions, *(mesh.coordinates for mesh in problem.meshes)):
            variable, own = watch.variable_of(owner_on_tape(source)), self._inputs.of(source)
            before, version = self._variables.get(id(source), (variable, None))
            if variable is not before and version == own.version:
                self._inputs.touch(source)  # the same values may come from another control
            self._variables[id(source)] = variable, own.version
        variable = watch.variable_of(owner_on_tape(problem.u), self._is_restarted)
        is_new |= variable is not self._of_u
        self._of_u, self._is_restarted = variable, False
        if is_new:
            self._past = []
        elif self._past and not self._reads_u:
            self._bans.append(Ban(problem.u.block_variable, _MIDWAY, may_depend=True))
        return is_new

    def record(self, operations: Iterable[TapeEntry]) -> None:
        """Add the operations since the last call. The coefficients must not have changed since."""
        if not self._past:
            self._start()
        for done in operations:
            if isinstance(done.operation, Restart):
                self._past = [_Value(self._present)]
            else:
                self._add(done.operation, done)

    def show(self) -> None:
        """Tape the copy of the present state to the user's u and t, which the stepper has made."""
        problem = self._problem
        self._copy(self._present, problem.u)
        self._of_u = owner_on_tape(problem.u).block_variable
        if self._reads_u:
            self._past = [_Value(problem.u)]

    def end_time_step(self) -> None:
        """End a time step of the tape's checkpoint schedule, if it has one."""
        assert self._tape is not None
        try:
            if has_schedule(self._tape):
                self._tape.end_timestep()
        except CheckpointError as error:
            raise FeDDError(
                f"The run does not fit the checkpoint schedule: {error} run() uses one time step "
                "of the schedule for each of its `times`, or for each step if `times` is not "
                "given. Inside tape.timestepper, call run(..., times=1)."
            ) from error

    def _start(self) -> None:
        """Begin the past with the user's u."""
        self._present = self._problem.u
        if not self._reads_u:
            self._problem.layout.copy(self._problem.u, slot := self._free_slots(1)[0])
            self._copy(self._problem.u, slot)
            self._present = slot
        self._past = [_Value(self._present)]
        self._remember_storage(float(self._problem.t))

    def _add(self, operation: Operation, done: TapeEntry) -> None:
        assert self._tape is not None
        past, earlier = self._past, self._replay.earlier.values()
        stored = [one.stored for one in takewhile(lambda one: one.stored is not None, past)]
        functions = [*self._functions, *(one for one in earlier if isinstance(one, fd.Function))]
        block = Step(
            self._adjoint,
            operation,
            ([one.u for one in past], stored),
            functions,
            self._setting(operation.t),
            self._bans + self._standing_bans(),
        )
        self._bans = list[Ban]()
        self._tape.add_block(block)
        values: list[Sequence[NDArray]] = [done.results[:1], done.results[1:]]
        if not done.results:
            values = [[vector.array_r.copy() for vector in some] for some in block.results()]
        slots = self._free_slots(sum(map(len, values)))
        for slot, array in zip(slots, [*values[0], *values[1]], strict=True):
            with slot.dat.vec_wo as target:
                target.array[:] = array
        u, stored = slots[: len(values[0])], slots[len(values[0]) :]
        block.add_results(u, stored)

        self._present, new = u[0], [_Value(*pair, done.is_inner) for pair in zip_longest(u, stored)]
        if isinstance(operation, Resample):
            self._past = new
        elif not isinstance(operation, Sample):
            self._past = [*new, *(one for one in past if not one.is_inner)][
                : done.keeps + done.is_inner
            ]
        self._remember_storage(operation.t)

    def _free_slots(self, count: int) -> list[fd.Function]:
        used = {id(one) for value in self._past for one in value[:2]} | {id(self._present)}
        free = [slot for slot in self._slots if id(slot) not in used]
        more = [fd.Function(self._problem.space) for _ in range(count - len(free))]
        self._slots += more
        return (free + more)[:count]

    def _find_sources(self) -> None:
        """List the problem's coefficients, at first and after each `DirichletBC.set_value`."""
        problem, boundary = self._problem, [boundary_value(bc) for bc in self._problem.bcs]
        if self._boundary is None or list(map(id, boundary)) != list(map(id, self._boundary)):
            items, own = [*problem.residual.items, *problem.contact_items, *boundary], problem.own
            sources = [s for s in coefficients(items) if s not in own and s is not problem.clock]
            self._constants = [one for one in sources if isinstance(one, fd.Constant)]
            self._functions = [one for one in sources if not isinstance(one, fd.Constant)]
            actions = (one.form for one in problem.residual.duals if isinstance(one.form, Action))
            forms = (getattr(one.left(), "a", None) for one in actions)
            self._in_matrices = coefficients(one for one in forms if isinstance(one, Form))
            self._boundary = boundary

    def _setting(self, t: float) -> Setting:
        """Return the values of the `Constant`s for a block, since the tape does not hold them."""
        earlier = [one for one in self._replay.earlier.values() if isinstance(one, fd.Constant)]
        values = list(present_values([*self._constants, *earlier]))
        values += [(flag, [np.array([switch(t)])]) for flag, switch in self._switches.items()]
        return Setting(values, self._boundary or [])

    def _standing_bans(self) -> list[Ban]:
        """Return the bans that hold for every block."""
        problem = self._problem
        return [
            Ban(problem.t.block_variable, _TIME),
            *(Ban(one.block_variable, CONSTANT) for one in self._constants),
            *(Ban(one.block_variable, _MATRIX) for one in self._in_matrices),
            *(Ban(mesh.block_variable, _SHAPE) for mesh in problem.meshes),
            *(Ban(mesh.coordinates.block_variable, _SHAPE) for mesh in problem.meshes),
        ]

    def _remember_storage(self, t: float) -> None:
        """Copy the coefficients inside `Dt` for which the present value of u was computed."""
        for source, copy in self._replay.earlier.items():
            if isinstance(source, fd.Constant):
                copy.assign(self._switches[source](t) if source in self._switches else source)
            elif self._remembered.get(id(source)) is not (
                variable := self._variables[id(source)][0]
            ):
                self._remembered[id(source)] = variable
                copy_values(source, copy)
                Copy(source, copy, copy_values)

    def _copy(self, source: fd.Function, target: fd.Function) -> None:
        Copy(source, target, self._problem.layout.copy)
