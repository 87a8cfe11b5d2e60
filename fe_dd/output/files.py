"""What every writer needs."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from fe_dd.errors import FeDDError
from fe_dd.parallel import shared_errors


@contextmanager
def writing(path: Path, comm: MPI.Comm) -> Iterator[None]:
    """Raise a failure to write, on whichever rank, as a `FeDDError` on all."""
    with shared_errors(comm):
        try:
            yield
        except OSError as error:
            raise FeDDError(f"Cannot write {path}: {error}") from error
