"""Replaces the include statements of a text file by the files that they name."""

from collections.abc import Callable
from pathlib import Path

from fe_dd.errors import FeDDError

_MAX_INCLUDES = 10_000
_MAX_REPEATED_BYTES = 10**8  # the most text that repeated includes may add to the files themselves


def expanded(path: Path, pieces_of: Callable[[Path], list[bytes | Path]]) -> bytes:
    """Return the whole text. `pieces_of` splits a file into its own text and the files it includes.

    Each file is read once, and the limits are checked before any text is repeated.
    """
    known: dict[Path, tuple[list[bytes], int]] = {}
    repeated = 0

    def expand(path: Path, parents: tuple[Path, ...]) -> tuple[list[bytes], int]:
        """Return the pieces of text, and the number of includes."""
        nonlocal repeated
        if (key := path.resolve()) in parents:
            raise FeDDError(f"{path.name} includes itself. Remove that statement.")
        if key in known:
            repeated += sum(map(len, known[key][0]))
            return known[key]
        texts, count = [], 0
        for piece in pieces_of(path):
            more, n = expand(piece, (*parents, key)) if isinstance(piece, Path) else ([piece], -1)
            texts += more
            count += n + 1
            if count > _MAX_INCLUDES or repeated > _MAX_REPEATED_BYTES:
                raise FeDDError(
                    f"it includes more than {_MAX_INCLUDES:,} files, or repeats more than "
                    f"{_MAX_REPEATED_BYTES:,} bytes of them. Write it as one file."
                )
        known[key] = texts, count
        return known[key]

    return b"".join(expand(path, ())[0])
