"""The public `Probes`, which records point values and integrals in a CSV file."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyadjoint import no_annotations
from ufl.classes import Form

from fe_dd.errors import FeDDError
from fe_dd.output.continuation import FilePlan, Start, Writer
from fe_dd.output.files import File, on_first_rank, require_writable, target
from fe_dd.output.integrals import integral
from fe_dd.output.ownership import foreign
from fe_dd.output.pictures import Picture
from fe_dd.output.points import Points
from fe_dd.output.rows import KIND, ProbeFile
from fe_dd.problem import Contact, Problem

_FORMULA = tuple("=+-@\t\r")


class Probes(Writer):
    """Point values and integrals that a run records in a CSV file.

    Pass the probes to `TimeStepper.run` as `probes`. The run writes a row at its start and after
    each step, or at each of its `times` if those are given. Creating probes is collective.

    The first column of the file is `t`. The points follow, and then the integrals, each under its
    name. If `u` has several components, then a point, a tag or a contact has the columns `name[0]`,
    `name[1]` and so on. A name that a spreadsheet would interpret as a formula gets a leading
    apostrophe.

    Parameters
    ----------
    problem : Problem
        The problem whose solution `u` is recorded.
    path : str or os.PathLike
        The CSV file. A run creates its folder if necessary. If the file exists, a run keeps the
        rows from before its start time, and replaces the later rows after making a backup. A run
        refuses a file that fe_dd did not write.
    points : dict, optional
        Maps a name to the coordinates of a point at which `u` is recorded, as in
        `{"centre": (0.5, 0.5)}`. In one dimension, a single number is enough. By default there are
        no points.
    integrals : dict, optional
        Maps a name to one of the following. By default there are no integrals.

        - A cell or facet tag, by id or name, records the integral of `u` over that group. A tag
          that exists for both cells and facets means the cells.
        - A functional, such as `dot(grad(u), n) * ds(1)`, records its value. It must not contain
          `Dt` or a test or trial function.
        - A `Contact` of the problem records the total flow from its group `a` into its group `b`.

    Attributes
    ----------
    path : pathlib.Path
        The CSV file.

    Raises
    ------
    FeDDError
        If the file cannot be written, a point lies outside the mesh by more than a tenth of a cell,
        a tag is unknown, or an integral cannot be assembled.

    Warns
    -----
    FeDDWarning
        If a point lies outside the mesh by more than a hundredth of a cell.

    Notes
    -----
    Values are never extrapolated. A point that lies slightly outside the mesh, as on a curved wall
    with straight facets, records the value at a nearby point of the boundary. Points stay fixed in
    space, and their values are NaN if the mesh moves away from them. A field on a submesh is NaN at
    a point outside that submesh.

    If the file has other columns in rows from before the start time, a new stepper warns and
    replaces the file, with a backup. A stepper that has already run or has been restarted raises
    an error.

    Examples
    --------
    >>> probes = Probes(problem, "out/u.csv", points={"centre": (0.5, 0.5)}, integrals={"east": 2})
    >>> stepper.run(1.5, probes=probes)
    >>> probes.plot("out/u.png")
    """

    _kind = ProbeFile

    @no_annotations
    def __init__(
        self,
        problem: Problem,
        path: File,
        points: Mapping[str, Sequence[float] | float] | None = None,
        integrals: Mapping[str, int | str | Form | Contact] | None = None,
    ) -> None:
        self._comm = problem.mesh.comm
        if not all(isinstance(given or {}, Mapping) for given in (points, integrals)):
            raise FeDDError('points and integrals must be dictionaries, such as {"tip": (1, 0)}.')
        self.path = require_writable(path, self._comm)
        self._points = Points(points, problem.fields) if points else None
        size = problem.space.value_size
        suffixes = [""] if size == 1 else [f"[{component}]" for component in range(size)]
        names = ["t", *(f"{name}{suffix}" for name in points or {} for suffix in suffixes)]
        self._integrals = [integral(problem, name, one) for name, one in (integrals or {}).items()]
        for name, where in (integrals or {}).items():
            names += [
                f"{name}{suffix}" for suffix in ([""] if isinstance(where, Form) else suffixes)
            ]
        # A name from a mesh file may hold bytes that are no UTF-8.
        self._names = [name.encode(errors="backslashreplace").decode() for name in names]
        # The apostrophe keeps a spreadsheet from evaluating the name as a formula.
        self._header = [f"'{one}" if one.startswith(_FORMULA) else one for one in self._names]

    def begin(self, start: Start) -> None:
        require_writable(self.path, self._comm)
        super().begin(start)
        if (first := self._first) and not self._plan.kept:
            on_first_rank(self.path, self._comm, lambda: self._require_same_start(first[1]))

    def plot(self, path: File) -> None:
        """Plot each column of the CSV file against time, in a panel of its own.

        The plot shows all rows of the file, including those of earlier runs. This method is
        collective, and needs matplotlib.

        Parameters
        ----------
        path : str or os.PathLike
            The image file, which must end in `.png`, `.pdf` or `.svg`.

        Raises
        ------
        FeDDError
            If nothing has been recorded, matplotlib is not installed, or the image cannot be
            written. It never replaces a file that fe_dd did not draw.
        """

        def paint(figure: Any) -> None:
            header, rows = ProbeFile(target(self.path)).read()
            if header != self._header or len(header) < 2 or not rows:
                raise FeDDError(
                    f"{self.path} has no values of these probes to plot. Give the probes a point "
                    "or an integral, and pass them to TimeStepper.run first."
                )
            times, *columns = np.transpose(rows)
            across = math.ceil(math.sqrt(len(columns)))
            down = math.ceil(len(columns) / across)
            figure.set_size_inches(4.5 * across, 3 * down)
            for index, (name, values) in enumerate(zip(self._names[1:], columns, strict=True)):
                axes = figure.add_subplot(down, across, index + 1, title=name, xlabel="t")
                axes.plot(times, values)

        Picture(path, self._comm).save(paint)

    def _planned(self, start: Start) -> FilePlan:
        plan, rows = super()._planned(start), self._journal
        if rows.header == self._header:
            return plan
        if not rows.is_ours:
            raise foreign(self.path, KIND)
        warning = ""
        if rows.times and rows.times[0] < start.t and not start.is_at(rows.times[0]):
            other = f"{self.path} has other columns than these probes"
            if start.continues:
                raise FeDDError(f"{other}. Move that file, or give the probes another path.")
            warning = f"{other}, and is replaced."
        return FilePlan(0, start.is_shown, True, warning)

    def _require_same_start(self, row: list[float]) -> None:
        """Refuse to start over in a file of unknown origin, unless it starts as this run does."""
        rows = self._journal
        if not (rows.is_ours or np.allclose(rows.first or row, row, equal_nan=True)):
            raise foreign(self.path, KIND)

    def _sample(self, t: float) -> list[float]:
        row = [float(t), *(self._points.values().ravel().tolist() if self._points else ())]
        return row + [float(value) for values in self._integrals for value in values(t)]

    def _store(self, t: float, values: list[float]) -> None:
        entry = self._header, values
        on_first_rank(self.path, self._comm, lambda: self._journal.append(t, entry))
