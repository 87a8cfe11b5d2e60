"""Turns the arguments of a stepper into its system, its method and its controller."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd

from fe_dd.decomposition import Decomposition
from fe_dd.discrete.system import discretise
from fe_dd.errors import FeDDError, StepError
from fe_dd.linalg.stats import Stats
from fe_dd.methods.default import default_methods, methods_to_try, needs_horizon
from fe_dd.methods.protocol import Method, description, is_conservative, require_adjoint
from fe_dd.problem import Problem
from fe_dd.solvers.nullspace import check_nullspace
from fe_dd.stepping.built import Built
from fe_dd.stepping.checks import check_storage, checked_tolerances
from fe_dd.stepping.controller import Controller, Goal
from fe_dd.stepping.error_control import ErrorControl
from fe_dd.stepping.fallback import Fallback, Multirate
from fe_dd.stepping.fixed_steps import FixedSteps
from fe_dd.stepping.time_scale import time_scale

_MOST_SHORTENINGS = 10


class Selection:
    """Holds the methods that a stepper may use, in order, and builds their controllers.

    If the user names no method, the list holds the default methods, and the next takes over
    whenever one refuses the problem or gives up. The defaults also stand in for a multirate method
    while its local steps do not pay. A horizon is a known end of the run or a longest step.

    Attributes
    ----------
    is_open
        Whether the user has left the choice of the method to fe_dd.
    is_fixed
        Whether the steps are fixed.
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
        stats: Stats,
        is_taped: bool,
    ) -> None:
        self.is_open = method is None
        self.is_fixed = not (self.is_open or dt is None) and rtol is None and atol is None
        self._decomposition, self._dt = decomposition, dt
        if method is not None and is_taped:
            require_adjoint(method)
        last = default_methods(problem, decomposition, is_taped)[-1] if method is None else method
        check_storage(problem, last)
        tolerances = None if self.is_fixed else checked_tolerances(problem, rtol, atol)
        self.system = discretise(
            problem, parameters, prefix, is_conservative(last), tolerances, stats, is_taped
        )
        check_nullspace(self.system, dt or 0.0)
        self._all = methods_to_try(self.system, method, decomposition)
        self._requested, self._methods = method, list(self._all)
        self._fallback: Fallback | None = None
        self._interrupted: Controller | None = None

    def first(self) -> Controller:
        """Return a controller for the first method in the list that accepts the problem.

        If the user's own choice or the last method refuses, its error is raised.
        """
        while len(self._methods) > 1 and self._methods[0] is not self._requested:
            try:
                return self._controller(self._methods[0])
            except FeDDError:
                del self._methods[0]
        return self._controller(self._methods[0])

    def successor(self, controller: Controller, has_horizon: bool) -> Controller | None:
        """Return a controller for the next method, if there is any, at the present u and t."""
        if len(self._methods) == 1:
            return None
        del self._methods[0]
        interrupted, self._interrupted = self._interrupted, None
        if interrupted and interrupted.t == controller.t:
            # The local steps gave up at once, so the interrupted method continues with its history.
            self.system.stats.method = description(interrupted.method)
            return interrupted
        while self._needs_horizon(self._methods[0]) and not has_horizon:
            del self._methods[0]
        if not self._fallback:
            self.system.stats.details.clear()
        (successor := self.first()).start(controller.u, controller.t)
        return successor

    def suited(self, controller: Controller, has_horizon: bool) -> Controller:
        """Return the controller, or its successor if its method needs a horizon and has none."""
        if self._needs_horizon(controller.method) and not has_horizon:
            return self.successor(controller, has_horizon) or controller
        return controller

    def resumed(self, controller: Controller, goal: Goal) -> Controller | None:
        """Return the multirate controller at the present u and t, if it should resume."""
        if not (self._fallback and self._fallback.is_over(controller, goal)):
            return None
        local, self._interrupted = self._fallback.controller, controller
        self._methods.insert(0, local.method)
        self.system.stats.method = description(local.method)
        local.t = math.nan  # makes `start` forget the step length and the accumulated errors
        local.start(controller.u, controller.t)
        return local

    def note(self, controller: Controller) -> None:
        """Take note that the controller has advanced."""
        self._interrupted = None
        if self._fallback:
            self._fallback.note(controller)

    def fields(self, controller: Controller) -> Sequence[fd.Function]:
        """Return the method's own output fields. A multirate method's stay during a fallback."""
        return (self._fallback.controller if self._fallback else controller).scheme.fields

    def named(self, name: str, controller: Controller) -> Controller:
        """Return a controller for the method `name` if that is listed, or else `controller`."""
        names = [description(method) for method in self._all]
        if name not in names or name == description(controller.method):
            return controller
        self._methods = self._all[names.index(name) :]
        return self.first()

    def _needs_horizon(self, method: Method) -> bool:
        return needs_horizon(method) and method is not self._requested

    def _controller(self, method: Method) -> Controller:
        if self.is_fixed:
            assert self._dt
            controller: Controller = FixedSteps(self._built(method, self._dt))
        else:
            controller = ErrorControl(self._built_for_short_steps(method))
        self.system.stats.method = description(method)
        if isinstance(controller.scheme, Multirate):
            self._fallback = Fallback(self.system.stats, controller, controller.scheme)
        return controller

    def _built(self, method: Method, dt: float) -> Built:
        return Built(self.system, method, self._decomposition, dt)

    def _built_for_short_steps(self, method: Method) -> Built:
        """Build a method for steps under a tolerance, starting from a short dt.

        A setting that a method derives from its first dt, such as an overlap, can grow later but
        cannot shrink. If the set-up fails, it is tried again with a shorter dt.
        """
        is_adaptive = getattr(method, "is_adaptive", False)
        dt = (self._dt or 1e-6) if is_adaptive else min(time_scale(self.system), self._dt or 1e300)
        for _ in range(_MOST_SHORTENINGS):
            try:
                return self._built(method, dt)
            except StepError:
                dt /= 4
        return self._built(method, dt)
