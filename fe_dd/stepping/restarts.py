"""Saves the state of a stepper to a checkpoint, and restores it."""

import math

from fe_dd.decomposition import Decomposition
from fe_dd.output.checkpoint import Checkpoints
from fe_dd.output.files import File
from fe_dd.stepping.fingerprints import Fingerprints
from fe_dd.stepping.integrator import Integrator


class Restarts:
    """Decides what a checkpoint holds. `Checkpoints` handles the file.

    Attributes
    ----------
    has_restarted
        Whether a checkpoint has been loaded.
    """

    def __init__(self, integrator: Integrator, decomposition: Decomposition | None) -> None:
        self._integrator = integrator
        self._checkpoints = Checkpoints(integrator.problem, decomposition)
        self.has_restarted, self._span = False, [math.nan, math.nan]
        self._saved_at = -math.inf

    def require_replaceable(self, path: File) -> None:
        self._checkpoints.require_replaceable(path)

    def begin_run(self, t: float, t_end: float) -> float:
        """Note a run from t to `t_end`, and return the time from which its `times` are counted.

        A run that continues an unfinished run to the same end keeps the start of that run.
        """
        if t < self._saved_at:
            self._checkpoints.start_over()
        if not (self._span[1] == t_end and self._span[0] <= t):
            self._span = [t, t_end]
        return self._span[0]

    def save(self, path: File) -> None:
        self._integrator.publish()
        controller, system = self._integrator.controller, self._integrator.system
        state = {"u": controller.u, "steps": system.stats.steps, "span": self._span}
        self._saved_at = controller.t
        with system.phases("checkpoint"):
            state |= controller.history() | {"coefficients": Fingerprints(system).at(controller.t)}
            self._checkpoints.save(path, controller.method, controller.scheme, state)

    def load(self, path: File) -> None:
        integrator = self._integrator
        integrator.refresh()
        integrator.use_method(name := self._checkpoints.method_of(path))
        controller, system = integrator.controller, integrator.system
        # A stepper that picks its own method can continue from the u of any other method.
        is_foreign = integrator.selection.is_open and name != system.stats.method
        method = None if is_foreign else controller.method
        integrator.restore(saved := self._checkpoints.load(path, method, controller.scheme))
        self.has_restarted, self._span = True, saved.get("span", self._span)
        self._saved_at = controller.t
        self._checkpoints.start_over()
        self._checkpoints.adopt(path)
        Fingerprints(system).compare(saved.get("coefficients"), controller.t)
        integrator.write_state()
