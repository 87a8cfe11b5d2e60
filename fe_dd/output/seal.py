"""A checksum of a whole file at its end, since HDF5 may crash if it opens a damaged file.

HDF5 ignores these last bytes, and drops them if a user adds to the file.
"""

import zlib
from pathlib import Path

from mpi4py import MPI

_MARK = b"fe_dd checksum"
_LENGTH = len(_MARK) + 8
_BLOCK = 2**20


def share_of_checksum(path: Path, size: int, comm: MPI.Comm) -> int:
    """Return this rank's term in the checksum of the first `size` bytes of a file."""
    total = 0
    with path.open("rb") as file:
        for block in range(comm.rank, -(-size // _BLOCK), comm.size):
            start = file.seek(block * _BLOCK)
            total += zlib.crc32(file.read(min(_BLOCK, size - start)), block)
    return total


def write_seal(path: Path, checksum: int) -> None:
    with path.open("ab") as file:
        file.write(_MARK + checksum.to_bytes(8))


def read_seal(path: Path) -> tuple[int, int]:
    """Return the number of sealed bytes and their checksum. Both are 0 if there is no seal."""
    with path.open("rb") as file:
        size, ending = file.seek(max(path.stat().st_size - _LENGTH, 0)), file.read()
    return (size, int.from_bytes(ending[-8:])) if ending.startswith(_MARK) else (0, 0)
