"""Builds the observers that pass a run's results to the user."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import firedrake as fd

from fe_dd.decomposition import Decomposition
from fe_dd.linalg.failures import shared_errors
from fe_dd.output.continuation import Start
from fe_dd.output.files import File
from fe_dd.output.paraview import Series, series_path
from fe_dd.output.probes import Probes
from fe_dd.stepping.integrator import Integrator
from fe_dd.stepping.observers import AtTimes, Observer
from fe_dd.stepping.schedule import Schedule


class Outputs:
    """Writes frames and probes, and calls the callback.

    A ParaView series is kept from one run of the stepper to the next.
    """

    def __init__(self, integrator: Integrator, decomposition: Decomposition | None) -> None:
        self._integrator, self._decomposition = integrator, decomposition
        self._series: dict[Path, Series] = {}

    @property
    def fields(self) -> list[fd.Function]:
        """The functions in a frame."""
        problem, parts = self._integrator.problem, self._decomposition
        labels = [parts.labels] if parts and len(problem.meshes) == 1 else []
        return [*problem.fields, *labels, *self._integrator.method_fields]

    def begin_run(
        self,
        schedule: Schedule,
        output: File | None,
        every: int,
        callback: Callable[[float], object] | None,
        probes: Probes | None,
        start: Start,
    ) -> list[Observer]:
        """Produce the output that is due at the start, and return the observers for the run."""
        observers: list[Observer] = []
        # Check that the series is writable before the probes truncate their file.
        series = None if output is None else self._prepared_series(series_path(output))
        if probes:
            probes.begin(start)
            observers.append(AtTimes(partial(self._record, probes)))
        if callback:
            observers.append(AtTimes(partial(self._call, callback)))
        if series:
            if series.begin(start):
                self._write(series)
            observers.append(AtTimes(partial(self._write, series), every))
        if callback and schedule.lists_start:
            self._call(callback)
        return observers

    def _record(self, probes: Probes) -> None:
        integrator = self._integrator
        integrator.publish()
        with integrator.system.phases("output"):
            probes.record(integrator.controller.t)

    def _call(self, callback: Callable[[float], object]) -> None:
        integrator = self._integrator
        integrator.publish()
        with (
            integrator.system.phases("callback"),
            shared_errors(integrator.problem.mesh.comm),
            integrator.user_annotation(),
        ):
            callback(integrator.controller.t)
        integrator.take_up_changes()

    def _prepared_series(self, path: Path) -> Series:
        with self._integrator.system.phases("output"):
            series = self._series[path] = self._series.get(path) or Series(path, self.fields)
            series.prepare()
        return series

    def _write(self, series: Series) -> None:
        integrator = self._integrator
        integrator.publish()
        with integrator.system.phases("output"):
            series.show(self.fields)
            series.write(integrator.controller.t)
