"""One reader per file format. Each returns `Contents` and leaves all judgement to the caller."""

from collections.abc import Callable
from pathlib import Path

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Contents, damaged
from fe_dd.mesh.formats.msh import read_msh

_READERS: dict[str, Callable[[Path], Contents]] = {
    ".msh": read_msh,
}
# How parsers and the libraries under them fail on a file that breaks the rules of its format.
_PARSE_ERRORS = (ValueError, LookupError, TypeError, OSError, SyntaxError, OverflowError)


def read_contents(path: Path, size: float | None, cell_dim: int | None) -> Contents:
    """Read a file in the format that its extension names."""
    _check_readable(path)
    extension = path.suffix.lower()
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
