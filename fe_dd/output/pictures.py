"""Image files, drawn with matplotlib."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from fe_dd.errors import FeDDError
from fe_dd.output.files import File, on_first_rank, replacing, require_writable, stamp, target
from fe_dd.output.ownership import checksum, foreign, is_signed, sign
from fe_dd.output.sampling import Sampler
from fe_dd.output.vtu import NOT_IN_XML
from fe_dd.problem.layout import by_mesh


class Picture:
    """An image file. The constructor checks that it can be written, before any long computation."""

    def __init__(self, path: File, comm: MPI.Comm) -> None:
        if find_spec("matplotlib") is None:
            raise FeDDError("Pictures need matplotlib: pip install matplotlib")
        self._path, self._comm = require_writable(path, comm), comm
        if self._path.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise FeDDError(f"A picture must end in .png, .pdf or .svg, not {str(path)!r}.")
        on_first_rank(self._path, comm, self._replaceable)

    def save(self, paint: Callable[[Any], None]) -> None:
        """Call `paint` on rank 0 with an empty matplotlib figure, and save it. Collective."""
        on_first_rank(self._path, self._comm, partial(self._save, paint))

    def draw(self, functions: Sequence[fd.Function]) -> None:
        """Save one panel for each function: a curve, a colour map or a coloured 3D surface."""
        from fe_dd.output.field_plots import paint_fields

        samplers = map(Sampler, by_mesh(functions).values())
        pieces = [piece for one in samplers for piece in self._comm.gather(one.piece()) or []]
        mesh = functions[0].function_space().mesh()
        self.save(lambda figure: paint_fields(figure, pieces, mesh.geometric_dimension))

    def _save(self, paint: Callable[[Any], None]) -> None:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        paint(figure)
        for axes in figure.axes:  # users' names may hold dollar signs, and control characters
            legend = axes.get_legend()
            for text in (axes.title, *(legend.texts if legend else ())):
                text.set(text=NOT_IN_XML.sub(" ", text.get_text()), parse_math=False)
        with replacing(path := self._replaceable()) as scratch:
            figure.savefig(scratch, format=self._path.suffix[1:], dpi=110, bbox_inches="tight")
            sign(path, "picture", checksum(scratch))

    def _replaceable(self) -> Path:
        if stamp(path := target(self._path)) and not is_signed(path, "picture"):
            raise foreign(self._path, "a picture")
        return path
