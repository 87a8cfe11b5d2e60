"""From the arguments of a stepper to its system, its method and its controller."""

from collections.abc import Mapping
from typing import Any

from fe_dd.decomposition import Decomposition
from fe_dd.discrete.system import discretise
from fe_dd.errors import FeDDError, StepError
from fe_dd.methods.default import default_methods
from fe_dd.methods.protocol import Method, description, is_conservative
from fe_dd.problem import Problem
from fe_dd.solvers.nullspace import check_nullspace
from fe_dd.stepping.built import Built
from fe_dd.stepping.checks import check_storage, checked_tolerances
from fe_dd.stepping.collapse import time_scale
from fe_dd.stepping.controller import Controller
from fe_dd.stepping.error_control import ErrorControl
from fe_dd.stepping.fixed_steps import FixedSteps

_MOST_SHORTENINGS = 10


class Selection:
    """Without a method from the user, it goes down the defaults whenever one does not serve.

    Attributes
    ----------
    is_open
        Whether the user has left the method to fe_dd.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method | None,
        decomposition: Decomposition | None,
        dt: float | None,
        rtol: Any,
        atol: Any,
        parameters: Mapping[str, Any] | None,
        prefix: str | None,
    ) -> None:
        self.is_open = method is None
        self.is_fixed = not (self.is_open or dt is None) and rtol is None and atol is None
        self._decomposition, self._dt = decomposition, dt
        self._methods = [method] if method is not None else default_methods(decomposition, True)
        check_storage(problem, self._methods[-1])
        tolerances = None if self.is_fixed else checked_tolerances(problem, rtol, atol)
        conserves = is_conservative(self._methods[-1])
        self.system = discretise(problem, parameters, prefix, conserves, tolerances)
        check_nullspace(self.system, dt or 0.0)

    def first(self) -> Controller:
        while len(self._methods) > 1:
            try:
                return self._controller(self._methods[0])
            except FeDDError:
                del self._methods[0]
        return self._controller(self._methods[0])

    def successor(self, controller: Controller) -> Controller | None:
        """The next method, at the user's u and t."""
        if len(self._methods) == 1:
            return None
        del self._methods[0]
        self.system.stats.details.clear()
        (successor := self.first()).start(controller.u, controller.t)
        return successor

    def suited(self, controller: Controller, has_horizon: bool) -> Controller:
        """For the run or the step that is about to begin."""
        if self.is_open and controller.method not in default_methods(
            self._decomposition, has_horizon
        ):
            return self.successor(controller) or controller
        return controller

    def named(self, name: str, controller: Controller) -> Controller:
        """With the method of a checkpoint, if that is one of the defaults that are left."""
        names = [description(method) for method in self._methods]
        if name not in names[1:]:
            return controller
        del self._methods[: names.index(name)]
        return self.first()

    def _controller(self, method: Method) -> Controller:
        if self.is_fixed:
            assert self._dt
            controller: Controller = FixedSteps(self._built(method, self._dt))
        else:
            controller = ErrorControl(self._built_short(method))
        self.system.stats.method = description(method)
        return controller

    def _built(self, method: Method, dt: float) -> Built:
        return Built(self.system, method, self._decomposition, dt)

    def _built_short(self, method: Method) -> Built:
        """What a method fits to its first dt, such as an overlap, can grow but not shrink."""
        is_adaptive = getattr(method, "is_adaptive", False)
        dt = (self._dt or 1e-6) if is_adaptive else min(time_scale(self.system), self._dt or 1e300)
        for _ in range(_MOST_SHORTENINGS):
            try:
                return self._built(method, dt)
            except StepError:
                dt /= 4
        return self._built(method, dt)
