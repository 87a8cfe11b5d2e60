"""Point values and integrals over time, in a CSV file."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from irksome.ufl.deriv import TimeDerivative
from ufl.algorithms import extract_type
from ufl.classes import Form

from fe_dd.arguments import known_tag
from fe_dd.errors import FeDDError, explained
from fe_dd.linalg.parallel import warn
from fe_dd.mesh import tags_of
from fe_dd.mesh.formats.text import decoded, read_unmarked, with_unix_line_ends
from fe_dd.mesh.tags import facet_count
from fe_dd.output.continuation import Start
from fe_dd.output.files import File, replacing, require_writable, writing
from fe_dd.output.pictures import Picture
from fe_dd.output.points import Points
from fe_dd.problem import Problem
from fe_dd.problem.checks import check_tags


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
        `dot(grad(u), n) * ds(1)`.
    """

    def __init__(
        self,
        problem: Problem,
        path: File,
        points: Mapping[str, Sequence[float] | float] | None = None,
        integrals: Mapping[str, int | str | Form] | None = None,
    ) -> None:
        self._problem, self._comm = problem, problem.mesh.comm
        if not all(isinstance(given or {}, Mapping) for given in (points, integrals)):
            raise FeDDError('points and integrals must be dictionaries, such as {"tip": (1, 0)}.')
        self.path = require_writable(path, self._comm)
        self._points = Points(points, problem.fields) if points else None
        self._names = ["t", *(f"{name}{part}" for name in points or {} for part in self._parts())]
        forms: list[Form] = []
        for name, where in (integrals or {}).items():
            is_form = isinstance(where, Form)
            if isinstance(where, Form):
                if where.arguments() or extract_type(where, TimeDerivative):
                    raise FeDDError(
                        f"The integral {name!r} must not have a test or trial function, or Dt."
                    )
                check_tags(where, problem.mesh)
            forms += [where] if is_form else self._over_tag(where)
            self._names += [str(name)] if is_form else [f"{name}{part}" for part in self._parts()]
        with explained("Firedrake cannot assemble an integral of the probes"):
            self._assemblers = [get_assembler(form) for form in forms]
            for assembler in self._assemblers:
                assembler.assemble()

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
        row += [float(assembler.assemble()) for assembler in self._assemblers]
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

    def _over_tag(self, tag: Any) -> list[Form]:
        mesh, u = self._problem.mesh, self._problem.u
        tags = tags_of(mesh)
        components = [u[index] if index else u for index in np.ndindex(u.ufl_shape)]
        if tag in (*tags.facets, *tags.facets.values()) and tag not in (
            *tags.cells,
            *tags.cells.values(),
        ):
            tag = known_tag(tag, tags.facets, "facet")
            outer, inner = (fd.ds_v, fd.dS_v) if mesh.extruded else (fd.ds, fd.dS)
            sides = {"exterior_facet": (outer, lambda f: f), "interior_facet": (inner, fd.avg)}
            used = [side for kind, side in sides.items() if facet_count(mesh, kind, tag)]
            return [sum(trace(one) * measure(tag) for measure, trace in used) for one in components]
        return [one * fd.dx(known_tag(tag, tags.cells, "cell")) for one in components]


def _append(path: Any, rows: Iterable[Sequence[Any]], mode: str) -> None:
    with path.open(mode, newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
