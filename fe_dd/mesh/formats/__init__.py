"""One reader per file format. Each returns `Contents` and leaves all judgement to the caller."""

from collections.abc import Callable
from pathlib import Path

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Contents, damaged
from fe_dd.mesh.formats.abaqus import read_abaqus
from fe_dd.mesh.formats.exodus import read_exodus
from fe_dd.mesh.formats.geo import read_geo
from fe_dd.mesh.formats.med import read_med
from fe_dd.mesh.formats.msh import read_msh
from fe_dd.mesh.formats.vtk import read_vtk
from fe_dd.mesh.formats.xdmf import read_xdmf

_READERS: dict[str, Callable[[Path], Contents]] = {
    **dict.fromkeys((".msh", ".msh2", ".msh4"), read_msh),
    **dict.fromkeys((".vtu", ".vtk"), read_vtk),
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
    ".inp": read_abaqus,
    **dict.fromkeys((".med", ".rmed"), read_med),
    **dict.fromkeys((".exo", ".e", ".ex2", ".exii", ".g", ".gen"), read_exodus),
}
# How parsers and the libraries under them fail on a file that breaks the rules of its format.
_PARSE_ERRORS = (
    ValueError,
    LookupError,
    TypeError,
    OSError,
    SyntaxError,
    OverflowError,
    RuntimeError,
)


def read_contents(path: Path, size: float | None, cell_dim: int | None) -> Contents:
    """Read a file in the format that its extension names."""
    _check_readable(path)
    extension = path.suffix.lower()
    if extension == ".geo":
        return read_geo(path, size, cell_dim)
    if size is not None:
        raise FeDDError("size= applies only to .geo files, and this one is meshed already.")
    if extension not in _READERS:
        raise FeDDError(
            f"the extension {path.suffix!r} names no known format. "
            f"Save the mesh as one of {', '.join([*_READERS, '.geo'])}."
        )
    try:
        return _READERS[extension](path)
    except _PARSE_ERRORS as error:
        raise damaged(f"reading it as {extension} failed with {error!r}") from error


def _check_readable(path: Path) -> None:
    try:
        with path.open("rb") as file:
            start = file.read(4096)
    except FileNotFoundError:
        raise FeDDError(f"there is no such file. Check the path {path.absolute()}.") from None
    except OSError as error:
        raise FeDDError(f"{error.strerror}. Give the path of a readable file.") from None
    if len(start) < 4096 and not start.strip():
        raise FeDDError("the file is empty. Export or copy it again.")
    if start.startswith(b"version https://git-lfs"):
        raise FeDDError("it is only a Git LFS pointer. Fetch the mesh with `git lfs pull`.")
