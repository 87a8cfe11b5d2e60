"""Point values and integrals over time, in a CSV file."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from irksome.ufl.deriv import TimeDerivative
from ufl.algorithms import extract_type
from ufl.classes import Form

from fe_dd.arguments import known_tag
from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import anywhere
from fe_dd.mesh import tags_of
from fe_dd.output.files import File, replacing, require_writable, writing
from fe_dd.output.pictures import Picture
from fe_dd.problem import Problem
from fe_dd.problem.checks import check_tags


class Probes:
    """What `TimeStepper.run(probes=...)` records after each step.

    The file has a column `t`, and one for each name and component of `u`.

    Parameters
    ----------
    path
        The CSV file. A later run of the same stepper, or a restart, continues it.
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
        self._points = self._locate(points) if points else None
        self._names = ["t", *(f"{name}{part}" for name in points or {} for part in self._parts())]
        self._forms: list[Form] = []
        for name, where in (integrals or {}).items():
            is_form = isinstance(where, Form)
            if isinstance(where, Form):
                if where.arguments() or extract_type(where, TimeDerivative):
                    raise FeDDError(
                        f"The integral {name!r} must not have a test or trial function, or Dt."
                    )
                check_tags(where, problem.mesh)
            self._forms += [where] if is_form else self._over_tag(where)
            self._names += [str(name)] if is_form else [f"{name}{part}" for part in self._parts()]

    def begin(self, t: float, continues: bool, records: bool = True) -> None:
        """Keep the earlier rows if the run continues, and record t if that is wanted."""
        with writing(self.path, self._comm):
            if self._comm.rank == 0:
                header, rows = self._read() if continues and self.path.exists() else ([], [])
                if rows and header != self._header():
                    raise FeDDError(f"{self.path} has other columns than these probes: move it.")
                with replacing(self.path) as scratch:
                    kept = (row for row in rows if row[0] < t or (row[0] == t and not records))
                    _append(scratch, [self._header(), *kept], "w")
        if records:
            self.record(t)

    def record(self, t: float) -> None:
        row = [t]
        if self._points:
            values = [self._points.evaluate(part) for part in self._problem.fields]
            row += (
                np.hstack([one.reshape(len(self._points.points), -1) for one in values])
                .ravel()
                .tolist()
            )
        row += [float(fd.assemble(form)) for form in self._forms]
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
        text = self.path.read_text(encoding="utf-8-sig")
        # A kill can leave the last row unfinished.
        header, *rows = list(csv.reader(text[: text.rfind("\n") + 1].splitlines(True))) or [[]]
        try:
            return header, [[float(entry) for entry in row] for row in rows if row]
        except ValueError as error:
            raise FeDDError(f"{self.path} is not a file of probes: {error}") from None

    def _parts(self) -> list[str]:
        size = self._problem.u.function_space().value_size
        return [""] if size == 1 else [f"[{component}]" for component in range(size)]

    def _locate(self, points: Mapping[str, Any]) -> fd.PointEvaluator:
        mesh = self._problem.mesh
        dimension = mesh.geometric_dimension
        for name, point in points.items():
            if np.size(point) != dimension or np.asarray(point).dtype.kind not in "iuf":
                raise FeDDError(f"The point {name!r} needs {dimension} coordinates, not {point!r}.")
        places = np.array([np.ravel(point) for point in points.values()], dtype=float)
        evaluator = fd.PointEvaluator(mesh, places, missing_points_behaviour="ignore")
        ones = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1.0)
        for name, value in zip(points, np.ravel(evaluator.evaluate(ones)), strict=True):
            if value != 1:
                raise FeDDError(f"The point {name!r} at {points[name]!r} lies outside the mesh.")
        return evaluator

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
            sides = [
                (mesh.exterior_facets, outer, lambda f: f),
                (mesh.interior_facets, inner, fd.avg),
            ]
            used = [side[1:] for side in sides if anywhere(self._comm, side[0].subset(tag).size)]
            return [sum(trace(one) * measure(tag) for measure, trace in used) for one in components]
        return [one * fd.dx(known_tag(tag, tags.cells, "cell")) for one in components]


def _append(path: Any, rows: Iterable[Sequence[Any]], mode: str) -> None:
    with path.open(mode, newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
