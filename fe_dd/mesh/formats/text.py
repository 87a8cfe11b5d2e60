"""Text as editors and operating systems save it."""

import codecs
import re
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fe_dd.mesh.contents import damaged

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_XML_ENCODING = re.compile(r"""\A(<\?xml[^>]*)encoding=["'][\w-]+["']""")


def read_unmarked(path: Path) -> bytes:
    """The bytes of a file. If a byte-order mark names their encoding, they become plain UTF-8."""
    data = path.read_bytes()
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return _XML_ENCODING.sub(r"\1", data.decode(encoding)).encode()
    return data.removeprefix(codecs.BOM_UTF8)


def with_unix_line_ends(text: bytes) -> bytes:
    """The text with plain line feeds, and without the end-of-file mark of DOS."""
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text.removesuffix(b"\x1a")


def decoded(name: bytes) -> str:
    """A name as text. Bytes that are not UTF-8 survive as surrogates."""
    return name.decode(errors="surrogateescape")


def padded_name(characters: NDArray) -> str:
    """A name from a fixed-width row of characters, ended by a zero or filled with blanks."""
    return decoded(characters.tobytes().partition(b"\0")[0].strip())


def numbers_in(text: bytes | str, dtype: DTypeLike, place: str) -> NDArray:
    """All the numbers in a text that holds nothing else but white space."""
    if not text or text.isspace():
        return np.empty(0, dtype=dtype)
    try:
        with warnings.catch_warnings():
            # Older NumPy only warns, and returns the numbers up to the fault.
            warnings.simplefilter("error", DeprecationWarning)
            return np.fromstring(text, dtype=dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        raise damaged(f"{place} holds text where a number should be") from None
