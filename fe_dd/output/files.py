"""What every writer needs."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from fe_dd.errors import FeDDError
from fe_dd.linalg.failures import shared_errors

File = str | os.PathLike[str]


@contextmanager
def writing(path: Path, comm: MPI.Comm) -> Iterator[None]:
    """Raise a failure to write, on whichever rank, as a `FeDDError` on all."""
    with shared_errors(comm):
        try:
            yield
        except OSError as error:
            raise FeDDError(f"Cannot write {path}: {error}") from error


def require_writable(file: File, comm: MPI.Comm) -> Path:
    """Make the file's folder, and find out now what would stop the file from being written."""
    if not isinstance(file, str | os.PathLike):
        raise FeDDError(f"Expected a path, not {file!r}.")
    path = Path(file).expanduser()
    with writing(path, comm):
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
        if path.exists():
            path.open("ab").close()
    return path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the file's place if the block ends well. For one rank."""
    scratch = scratch_for(path)
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def scratch_for(path: Path) -> Path:
    return path.with_name(f"{path.name}.part")
