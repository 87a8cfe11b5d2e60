"""A time series for ParaView."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import firedrake as fd

from fe_dd.errors import FeDDError
from fe_dd.output.files import File, replacing, require_writable, writing
from fe_dd.output.sampling import Sampler
from fe_dd.output.vtu import write_index, write_piece

_HEAD = b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
_FOOT = b"</Collection>\n</VTKFile>\n"
_ENTRY = re.compile(rb'<DataSet timestep="([^"]+)".*\n')


def series_path(output: File) -> Path:
    if not isinstance(output, str | os.PathLike) or Path(output).suffix.lower() != ".pvd":
        raise FeDDError(f"The output must be a path that ends in .pvd, not {output!r}.")
    return Path(output).expanduser().absolute()


class Series:
    """`name.pvd` and its frames `name/name_0.vtu`, and so on.

    The `.pvd` is replaced in one move after a frame is whole, so it can be read at any moment.

    Attributes
    ----------
    last_time
        The time of the last frame.
    """

    def __init__(self, path: Path, functions: Sequence[fd.Function]) -> None:
        self._path, self._folder, self._comm = path, path.with_suffix(""), functions[0].comm
        self._frames, self.last_time = 0, math.nan
        self._shown: list[int] = []
        self._prepare()
        self.show(functions)

    def show(self, functions: Sequence[fd.Function]) -> None:
        """Choose what the next frames hold."""
        if self._shown != (shown := list(map(id, functions))):
            self._sampler, self._shown, self._functions = Sampler(functions), shown, functions

    def keep_until(self, t: float) -> bool:
        """Go on from the file's frames up to a time, and say whether there are any."""
        self._prepare()
        times = []
        with writing(self._path, self._comm):
            if self._comm.rank == 0:
                text = self._path.read_bytes() if self._path.exists() else b""
                entries = [entry for entry in _ENTRY.finditer(text) if float(entry[1]) <= t]
                times = [float(entry[1]) for entry in entries]
                self._list(b"".join(entry[0] for entry in entries))
        self._frames, self.last_time = self._comm.bcast((len(times), max(times, default=math.nan)))
        return self._frames > 0

    def write(self, t: float) -> None:
        comm, piece = self._comm, self._sampler.piece()
        stem = f"{self._folder.name}_{self._frames}"
        pieces = [f"{stem}_{rank}.vtu" for rank in range(comm.size)]
        whole = f"{stem}.pvtu" if comm.size > 1 else f"{stem}.vtu"
        with writing(self._path, comm):
            write_piece(self._folder / (pieces[comm.rank] if comm.size > 1 else whole), piece)
        with writing(self._path, comm):
            if comm.rank == 0:
                if comm.size > 1:
                    write_index(self._folder / whole, piece, pieces)
                earlier = self._path.read_bytes()[len(_HEAD) : -len(_FOOT)] if self._frames else b""
                file = quoteattr(f"{self._folder.name}/{whole}")
                entry = f'<DataSet timestep="{t!r}" file={file}/>\n'
                self._list(earlier + entry.encode("ascii", "xmlcharrefreplace"))
        self._frames, self.last_time = self._frames + 1, t

    def _prepare(self) -> None:
        require_writable(self._path, self._comm)
        require_writable(self._folder / f"{self._folder.name}_0.vtu", self._comm)

    def _list(self, entries: bytes) -> None:
        with replacing(self._path) as scratch:
            scratch.write_bytes(_HEAD + entries + _FOOT)
