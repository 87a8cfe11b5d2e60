"""Reads text in any Unicode encoding and with any line ends, and parses names and numbers."""

import gzip
import io
import json
import re
import warnings
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fe_dd.mesh.file_errors import damaged

_MAX_PACKING = 100  # meshes shrink by a factor of 3 to 20
_XML_ENCODING = re.compile(r"""\A(<\?xml[^>]*)encoding=["'][\w-]+["']""")


def read_unmarked(path: Path) -> bytes:
    """Return the bytes of a file, converted to plain UTF-8 if they have a byte-order mark."""
    return unmarked(path.read_bytes())


def read_unpacked(path: Path) -> bytes:
    """Return a file as `read_unmarked` does, and decompress it if it is gzipped."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        most = _MAX_PACKING * len(data)
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most)
        except zlib.error as error:
            raise damaged(f"it cannot be unpacked ({error})") from None
        if len(data) == most:
            raise damaged(f"it unpacks to more than {_MAX_PACKING} times its size")
    return unmarked(data)


def is_marked(data: bytes) -> bool:
    """Return whether the data start with a byte-order mark."""
    return json.detect_encoding(data) in ("utf-8-sig", "utf-16", "utf-32")


def unmarked(data: bytes, errors: str = "strict") -> bytes:
    """Return the data converted to plain UTF-8 if they have a byte-order mark.

    The conversion also removes the encoding from an XML declaration, where it would be wrong.
    """
    if not is_marked(data):
        return data
    return _XML_ENCODING.sub(r"\1", data.decode(json.detect_encoding(data), errors)).encode()


def with_unix_line_ends(text: bytes) -> bytes:
    """Return the text with Unix line ends, and without the end-of-file mark of DOS."""
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text.removesuffix(b"\x1a")


def read_text(path: Path) -> bytes:
    """Return a text file as `read_unmarked` does, with a Unix line end after every line."""
    return with_unix_line_ends(read_unmarked(path)).removesuffix(b"\n") + b"\n"


def ends_within_line(path: Path) -> bool:
    """Return whether a file ends in a line of text whose last number may be incomplete."""
    try:
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - 200, 0))
            return bool(re.search(rb"[\r\n][\t -~]*[\d,.+-][ \t]*\Z", file.read(200)))
    except OSError:
        return False


def decoded(name: bytes) -> str:
    """Decode a name as UTF-8, keeping any invalid bytes as surrogates."""
    return name.decode(errors="surrogateescape")


def padded_name(characters: NDArray) -> str:
    """Return the name in a fixed-width row of characters that is padded with zeros or blanks."""
    return decoded(characters.tobytes().partition(b"\0")[0].strip())


def whole_numbers(values: NDArray, place: str) -> NDArray:
    """Convert node numbers to integers if they were parsed as reals along with coordinates.

    `place` names the part of the file in the error for a number that is out of range.
    """
    if values.dtype.kind == "f" and not (np.abs(values) < 2**53).all():
        raise damaged(f"{place} holds a node number that is out of range")
    return values.astype(np.int64)


def numbers_in(text: bytes | str, dtype: DTypeLike, place: str) -> NDArray:
    """Return the numbers in a text that holds only numbers and white space.

    `place` names the part of the file in the error for any other text.
    """
    if not text or text.isspace():
        return np.empty(0, dtype=dtype)
    try:
        with warnings.catch_warnings():
            # Older NumPy only warns, and returns the numbers up to the fault.
            warnings.simplefilter("error", DeprecationWarning)
            return np.fromstring(text, dtype=dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        raise damaged(f"{place} holds text where a number should be") from None
