"""A time series for ParaView."""

import os
from collections.abc import Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import firedrake as fd

from fe_dd.errors import FeDDError
from fe_dd.output.files import writing
from fe_dd.output.sampling import Sampler
from fe_dd.output.vtu import write_index, write_piece

_HEAD = b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
_FOOT = b"</Collection>\n</VTKFile>\n"


def series_path(output: str | os.PathLike[str]) -> Path:
    if not isinstance(output, str | os.PathLike) or Path(output).suffix.lower() != ".pvd":
        raise FeDDError(f"The output must be a path that ends in .pvd, not {output!r}.")
    return Path(output).expanduser().absolute()


class Series:
    """`name.pvd` and its frames `name/name_0.vtu`, and so on. The `.pvd` lists whole frames only.

    Attributes
    ----------
    last_time
        The time of the last frame, or None.
    """

    def __init__(self, path: Path, functions: Sequence[fd.Function]) -> None:
        self._path, self._folder = path, path.with_suffix("")
        self._comm = functions[0].comm
        self._sampler = Sampler(functions)
        self._frames = 0
        self.last_time: float | None = None
        with writing(self._path, self._comm):
            self._folder.mkdir(parents=True, exist_ok=True)
        with writing(self._path, self._comm):
            if self._comm.rank == 0:
                path.write_bytes(_HEAD + _FOOT)

    def write(self, t: float) -> None:
        """Add a frame. One at the time of the last frame takes its place."""
        is_new = t != self.last_time
        comm, piece = self._comm, self._sampler.piece()
        stem = f"{self._folder.name}_{self._frames - (not is_new)}"
        pieces = [f"{stem}_{rank}.vtu" for rank in range(comm.size)]
        whole = f"{stem}.pvtu" if comm.size > 1 else f"{stem}.vtu"
        with writing(self._path, self._comm):
            target = self._folder / (pieces[comm.rank] if comm.size > 1 else whole)
            write_piece(target.with_suffix(".part"), piece)
            target.with_suffix(".part").replace(target)
        with writing(self._path, self._comm):
            if comm.rank == 0 and is_new:
                if comm.size > 1:
                    write_index(self._folder / whole, piece, pieces)
                self._list(t, f"{self._folder.name}/{whole}")
        self._frames, self.last_time = self._frames + is_new, t

    def _list(self, t: float, file: str) -> None:
        entry = f'<DataSet timestep="{t!r}" file={quoteattr(file)}/>\n'
        text = entry.encode("ascii", "xmlcharrefreplace") + _FOOT
        with self._path.open("r+b", buffering=0) as pvd:
            end = pvd.seek(-len(_FOOT), os.SEEK_END)
            if os.pwrite(pvd.fileno(), text, end) < len(text):
                os.pwrite(pvd.fileno(), _FOOT, end)
                pvd.truncate(end + len(_FOOT))
                raise OSError("the disk is full")
