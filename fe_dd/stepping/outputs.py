"""Builds the observers that pass a run's results to the user."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import firedrake as fd

from fe_dd.decomposition import Decomposition
from fe_dd.linalg.failures import shared_errors
from fe_dd.output.continuation import Start, Writer
from fe_dd.output.files import require_distinct, target
from fe_dd.output.paraview import Series, series_path
from fe_dd.stepping.checks import RunArguments
from fe_dd.stepping.driver import Driver
from fe_dd.stepping.observers import AtTimes, Observer, Once


class Outputs:
    """Writes frames and probes, and calls the callback.

    A ParaView series is kept from one run of the stepper to the next.
    """

    def __init__(self, driver: Driver, decomposition: Decomposition | None) -> None:
        self._driver, self._decomposition = driver, decomposition
        self._comm = driver.problem.mesh.comm
        self._series: dict[Path, Series] = {}

    @property
    def fields(self) -> list[fd.Function]:
        """The functions in a frame."""
        problem, parts = self._driver.problem, self._decomposition
        labels = [parts.labels] if parts and len(problem.meshes) == 1 else []
        return [*problem.fields, *labels, *self._driver.position.engine.fields]

    def begin_run(self, arguments: RunArguments, start: Start) -> tuple[Once, list[Observer]]:
        """Check the files of a run without changing them, and note the output of its start.

        Return the function that writes that output, and the observers that may follow it.
        """
        _, output, every, callback, _, _, checkpoint, _, probes = arguments
        path = None if output is None else series_path(output)
        paths = {
            "output": path,
            "the frames of output": target(path).with_suffix("") if path else None,
            "probes": probes.path if probes else None,
            "checkpoint": checkpoint,
        }
        require_distinct(paths, self._comm)
        observers: list[Observer] = []
        position = self._driver.position
        with self._driver.system.phases("output"):
            series = self._series_at(path) if path else None
            writers = [one for one in (probes, series) if one]
            for writer in writers:
                is_owed = writer is series and "frame" in position.due
                writer.begin(start._replace(is_restored=False) if is_owed else start)
        if series:  # a checkpoint remembers a frame that a failed callback has prevented
            observers.append(AtTimes(lambda: self._driver.position.due.update(frame=True), every))
        if probes:
            observers.append(AtTimes(partial(self._append, probes)))
        if callback:
            observers.append(AtTimes(partial(self._call, callback)))
        if series:
            observers.append(AtTimes(partial(self._append, series), every))
        if callback and position.due.get("callback") == name_of(callback):
            self._call(callback)
        return Once(partial(self._commit, writers)), observers

    def _commit(self, writers: Sequence[Writer]) -> None:
        with self._driver.system.phases("output"):
            for writer in writers:
                writer.commit()

    def _append(self, writer: Writer) -> None:
        driver = self._driver
        driver.publish()
        with driver.system.phases("output"):
            if isinstance(writer, Series):
                writer.show(self.fields)
            writer.append(driver.position.t)
        if isinstance(writer, Series):
            driver.position.due.pop("frame", None)

    def _call(self, callback: Callable[[float], object]) -> None:
        driver = self._driver
        driver.publish()
        t, due = driver.position.t, driver.position.due
        try:
            with driver.system.phases("callback"), shared_errors(self._comm), driver.calling_back():
                # On one line, so that no interrupt makes the next run repeat a finished call.
                callback(t), due.pop("callback")
        except BaseException:
            if self._comm.size > 1:  # it may have failed on other ranks only
                due["callback"] = name_of(callback)
            raise
        driver.sync_from_user()

    def _series_at(self, path: Path) -> Series:
        series = self._series[path] = self._series.get(path) or Series(path, self.fields)
        series.show(self.fields)
        return series


def name_of(callback: object) -> str:
    """Return a name by which a callback is known again, in a notebook or in another process."""
    return str(getattr(callback, "__qualname__", type(callback).__name__))
