"""Checks, error handling and atomic replacement for output files."""

import os
import secrets
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import permutations
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from fe_dd.errors import FeDDError
from fe_dd.linalg.failures import shared_errors

File = str | os.PathLike[str]
Stamp = tuple[int, int, int]

_Result = TypeVar("_Result")


@contextmanager
def writing(path: Path, comm: MPI.Comm) -> Iterator[None]:
    """Raise an `OSError` on any rank as a `FeDDError` on all ranks."""
    with shared_errors(comm):
        try:
            yield
        except OSError as error:
            raise FeDDError(f"Cannot write {path}: {error}") from error


def on_first_rank(path: Path, comm: MPI.Comm, work: Callable[[], _Result]) -> _Result:
    """Let rank 0 work on a file, and give its result or its error to all ranks."""
    with writing(path, comm):
        result = None if comm.rank else work()
    return comm.bcast(result)


def require_writable(file: File, comm: MPI.Comm) -> Path:
    """Check that a file can be written, without changing anything, and return its path."""
    if not isinstance(file, str | os.PathLike) or "\0" in str(file):
        raise FeDDError(f"Expected a path, not {file!r}.")
    path = Path(file).expanduser()
    with writing(path, comm):
        if (real := target(path)).is_file():
            real.open("ab").close()
        elif os.path.lexists(real):
            raise OSError("it is a folder or a device. Give the path of a file.")
        if not (folder := next(filter(Path.exists, real.parents))).is_dir():
            raise OSError(f"{folder} is a file, and not a folder. Move it, or give another path.")
        tempfile.TemporaryFile(dir=folder).close()
    return path


def require_distinct(paths: Mapping[str, File | None], comm: MPI.Comm) -> None:
    """Refuse outputs, given by their titles, of which one would be written over another."""
    with shared_errors(comm):
        given = [(title, target(path)) for title, path in paths.items() if path is not None]
        for (one, path), (other, second) in permutations(given, 2):
            if second.is_relative_to(path):
                raise FeDDError(f"{one} and {other} both need {path}. Give them different paths.")


def target(file: File) -> Path:
    """Return the absolute path that a write ends up at. A symbolic link is followed, and stays."""
    return Path(os.path.realpath(os.path.expanduser(file)))


def stamp(path: Path) -> Stamp | None:
    """Return numbers that change when a file does, or None if it is missing or empty."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return (status.st_ino, status.st_size, status.st_mtime_ns) if status.st_size else None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` if the block succeeds. Call it on one rank."""
    scratch = scratch_for(path)
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def scratch_for(path: Path) -> Path:
    """Create an empty file with a new name beside `path`, and their folder if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"fe_dd-{secrets.token_hex(4)}.part")
    scratch.touch(exist_ok=False)
    return scratch
