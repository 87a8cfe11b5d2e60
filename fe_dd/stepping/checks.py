"""Checks the arguments of the stepper."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.classes import Condition

from fe_dd.arguments import as_number, real, whole
from fe_dd.decomposition import Decomposition
from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import require_same
from fe_dd.methods.protocol import Method, description, is_conservative
from fe_dd.output.files import File
from fe_dd.output.probes import Probes
from fe_dd.problem import Problem
from fe_dd.problem.symbolic import parts_of, terminals
from fe_dd.results.event import Event

_DEFAULT_RTOL = 1e-4


class RunArguments(NamedTuple):
    """The arguments of `TimeStepper.run`."""

    t_end: float
    output: File | None
    every: int
    callback: Callable[[float], object] | None
    times: int | Sequence[float] | None
    until: Callable[[float], object] | None
    checkpoint: File | None
    checkpoint_every: int | None
    probes: Probes | None
    fields: Mapping[str, Any] | None
    events: Any

    def checked(self, comm: MPI.Comm) -> "RunArguments":
        """Return the arguments with `t_end` as a number, or refuse them on all ranks."""
        given = {
            f"Whether {name} is given": one is not None for name, one in self._asdict().items()
        }
        counts = {"every": self.every, "checkpoint_every": self.checkpoint_every}
        require_same(comm, given | counts | {"t_end": as_number(self.t_end)})
        t_end, probes = real("t_end", self.t_end), self.probes
        whole("every", self.every, 1, math.inf)
        for name, function in (("callback", self.callback), ("until", self.until)):
            if function is not None and not callable(function):
                raise FeDDError(f"{name} must be a function of the time, not {function!r}.")
        if probes is not None and not isinstance(probes, Probes):
            raise FeDDError(f"probes must be made by Probes(problem, path, ...), not {probes!r}.")
        if self.checkpoint_every is not None:
            whole("checkpoint_every", self.checkpoint_every, 1, math.inf)
            if self.checkpoint is None:
                raise FeDDError("checkpoint_every needs a path: pass checkpoint= too.")
        if not isinstance(self.fields or {}, Mapping):
            raise FeDDError('fields must be a dictionary, such as {"flux": -k * grad(u)}.')
        events = list(self.events) if isinstance(self.events, Iterable) else [self.events]
        if self.events is not None and not all(isinstance(one, Event) for one in events):
            raise FeDDError("events must be a list of Event(quantity, level, action).")
        events = list(filter(None, events))
        require_same(comm, {"fields": list(self.fields or {}), "The number of events": len(events)})
        return self._replace(t_end=t_end, events=events)

    @property
    def may_end_early(self) -> bool:
        return self.until is not None or any(one.action is None for one in self.events)


def checked_tolerances(problem: Problem, rtol: Any, atol: Any) -> tuple[float, NDArray | None]:
    """Return `rtol` with its default applied, and `atol` with one number for each component."""
    rtol = _DEFAULT_RTOL if rtol is None else real("rtol", rtol, 1e-12, 0.1)
    if atol is None:
        return rtol, None
    widths = [part.function_space().block_size for part in problem.fields]
    is_list = isinstance(atol, Sequence | np.ndarray) and not isinstance(atol, str)
    values = [real("atol", one, 0) for one in (np.ravel(atol) if is_list else [atol] * len(widths))]
    if len(values) not in (len(widths), sum(widths)):
        raise FeDDError(
            f"atol has {len(values)} numbers. Give one number, or one for each of the fields "
            f"{', '.join(problem.field_names)}."
        )
    return rtol, np.repeat(values, widths if len(values) == len(widths) else 1)


def check_storage(problem: Problem, method: Method) -> None:
    """Refuse storage that the chain rule would get wrong, if the method uses the chain rule."""
    if is_conservative(method):
        return
    moves = any(
        problem.clock in terminals(test) for test in parts_of(problem.terms.stored, Condition)
    )
    if moves or problem.terms.has_nonlinear_storage:
        cause = "jumps at a place that moves" if moves else "is nonlinear in u"
        raise FeDDError(
            f"{description(method)} cannot solve this form, because its storage term {cause}. "
            "Theta and SBP can, also inside Schwarz and the splittings."
        )


def check_parts(
    problem: Problem, method: Method | None, decomposition: Decomposition | None
) -> None:
    if not isinstance(problem, Problem):
        raise FeDDError("The first argument must be a Problem: build one with Problem(F, u, t).")
    if isinstance(method, type):
        raise FeDDError(f"The method must be a value, not a class: write {method.__name__}().")
    if method is not None and not isinstance(method, Method):
        raise FeDDError(f"The method must be a value such as DouglasKim(), not {method!r}.")
    if decomposition is None:
        return
    if not isinstance(decomposition, Decomposition):
        raise FeDDError(
            f"The third argument must be a Decomposition, not {decomposition!r}. "
            "The step length is passed by name: dt=0.01."
        )
    is_parent = len(problem.meshes) > 1 and any(
        decomposition.mesh.topology in m.submesh_ancestors for m in problem.meshes
    )
    if decomposition.mesh is not problem.mesh and not is_parent:
        raise FeDDError("The decomposition belongs to another mesh than u. Build it on u's mesh.")
