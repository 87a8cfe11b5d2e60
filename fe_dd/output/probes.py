"""Point values and integrals over time, in a CSV file."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pyadjoint import no_annotations
from ufl.classes import Form

from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import warn
from fe_dd.mesh.formats.text import decoded, read_unmarked, with_unix_line_ends
from fe_dd.output.continuation import Start
from fe_dd.output.files import File, replacing, require_writable, writing
from fe_dd.output.integrals import integral
from fe_dd.output.pictures import Picture
from fe_dd.output.points import Points
from fe_dd.problem import Contact, Problem


class Probes:
    """What `TimeStepper.run(probes=...)` records after each step.

    The file has a column `t`, and one for each name and component of `u`.

    Parameters
    ----------
    path
        The CSV file. A run keeps the rows from before its start.
    points
        Name -> coordinates.
    integrals
        Name -> a tag of cells or else of facets to integrate `u` over, or any functional, such as
        `dot(grad(u), n) * ds(1)`. A `Contact` of the problem gives the flow from its `a` into
        its `b`.
    """

    @no_annotations
    def __init__(
        self,
        problem: Problem,
        path: File,
        points: Mapping[str, Sequence[float] | float] | None = None,
        integrals: Mapping[str, int | str | Form | Contact] | None = None,
    ) -> None:
        self._problem, self._comm = problem, problem.mesh.comm
        if not all(isinstance(given or {}, Mapping) for given in (points, integrals)):
            raise FeDDError('points and integrals must be dictionaries, such as {"tip": (1, 0)}.')
        self.path = require_writable(path, self._comm)
        self._points = Points(points, problem.fields) if points else None
        self._names = ["t", *(f"{name}{part}" for name in points or {} for part in self._parts())]
        self._integrals = [integral(problem, name, one) for name, one in (integrals or {}).items()]
        for name, (is_single, _) in zip(integrals or {}, self._integrals, strict=True):
            self._names += [str(name)] if is_single else [f"{name}{part}" for part in self._parts()]

    def begin(self, start: Start) -> None:
        """Go on from the file's earlier rows, and record the start if it needs one."""
        with writing(self.path, self._comm):
            header, rows = self._read() if self._comm.rank == 0 else ([], [])
        fits, times = self._comm.bcast((header == self._header(), [row[0] for row in rows]))
        if not fits and times and times[0] < start.t and not start.is_at(times[0]):
            if start.continues:
                raise FeDDError(f"{self.path} has other columns than these probes: move it.")
            warn(f"{self.path} has other columns than these probes, and is replaced.")
            times = []
        kept = start.kept(times, self.path, self._comm) * fits
        with writing(self.path, self._comm):
            if self._comm.rank == 0:
                with replacing(self.path) as scratch:
                    _append(scratch, [self._header(), *rows[:kept]], "w")
        if start.is_shown and not (kept and start.is_at(times[kept - 1])):
            self.record(start.t)

    def record(self, t: float) -> None:
        row = [t, *(self._points.values().ravel().tolist() if self._points else ())]
        row += [float(value) for _, values in self._integrals for value in values(t)]
        with writing(self.path, self._comm):
            if self._comm.rank == 0:
                _append(self.path, [row], "a")

    def plot(self, path: File) -> None:
        """Draw each column against time."""

        def paint(figure: Any) -> None:
            times, *columns = np.transpose(self._read()[1])
            across = math.ceil(math.sqrt(len(columns)))
            down = math.ceil(len(columns) / across)
            figure.set_size_inches(4.5 * across, 3 * down)
            for index, (name, values) in enumerate(zip(self._names[1:], columns, strict=True)):
                figure.add_subplot(down, across, index + 1, title=name, xlabel="t").plot(
                    times, values
                )

        Picture(path, self._comm).save(paint)

    def _header(self) -> list[str]:
        # A spreadsheet would run a name that starts like a formula.
        return [f"'{name}" if name.startswith(tuple("=+-@\t\r")) else name for name in self._names]

    def _read(self) -> tuple[list[str], list[list[float]]]:
        """What is no table of numbers comes back as a row from before all time, with no header."""
        data = read_unmarked(self.path) if self.path.exists() else b""
        text = decoded(with_unix_line_ends(data))
        # A kill can leave the last row unfinished.
        header, *rows = list(csv.reader(text[: text.rfind("\n") + 1].splitlines(True))) or [[]]
        try:
            numbers = [[float(entry) for entry in row] for row in rows if "".join(row).strip()]
        except ValueError:
            return [], [[-math.inf]]
        return header, numbers

    def _parts(self) -> list[str]:
        size = self._problem.space.value_size
        return [""] if size == 1 else [f"[{component}]" for component in range(size)]


def _append(path: Any, rows: Iterable[Sequence[Any]], mode: str) -> None:
    with path.open(mode, newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
