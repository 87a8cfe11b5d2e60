"""The syntax of an Abaqus input file: keyword lines with options, each followed by data lines."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fe_dd.errors import FeDDError
from fe_dd.mesh.file_errors import damaged
from fe_dd.mesh.formats.includes import Includes
from fe_dd.mesh.formats.text import decoded, numbers_in, read_text

_COMMENT = re.compile(rb"\n[ \t]*\*\*.*")
# A keyword line that ends in a comma continues on the next line if that starts with an option.
_KEYWORD = re.compile(
    r"\n[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*(?:[A-Za-z][\w ]*=|(?i:generate|internal|unsorted)\b)))*.*)"
)
_INCLUDE = re.compile(rb"(?i)\n[ \t]*\*[ \t]*(inc(?:l|lu|lud|lude)?\b(?:.*,[ \t]*\n)*.*)")
_ITEM = re.compile(r'(?:"[^"]*"|[^,"])+')
_EMPTY_FIELD = re.compile(r",[ \t]*(?=,)")
_LINE_MARK = -1e308  # marks line ends among parsed numbers, since no coordinate has this value
_WITH_INPUT = ("node", "element", "equation", "mpc")  # their data may be in another file
# The options of each keyword. Abaqus ignores blanks in both, and accepts any unambiguous prefix.
_OPTIONS = {
    "assembly": "name",
    "boundary": "",
    "contact": "",
    "contactpair": "",
    "element": "elset input type",
    "elset": "elset generate instance internal unsorted",
    "endassembly": "",
    "endinstance": "",
    "endpart": "",
    "endstep": "",
    "equation": "input",
    "include": "input",
    "instance": "instance library name part",
    "mpc": "input",
    "node": "input nset system",
    "nset": "elset generate instance internal nset unsorted",
    "part": "name",
    "shellsection": "elset",
    "solidsection": "elset",
    "step": "",
    "surface": "combine internal name type",
    "system": "",
}


@dataclass
class Card:
    """A keyword line and the data lines that follow it.

    The keyword and the names of the options are unabbreviated, in lower case and without blanks.
    """

    keyword: str
    options: dict[str, str]
    data: str

    def numbers(self, dtype: DTypeLike) -> NDArray:
        """Return all the numbers of the data lines as one flat array."""
        return self._parsed(self.data, dtype)

    def table(self, width: int) -> tuple[NDArray, NDArray]:
        """Return the first `width` numbers of each line, and the count of numbers on each line.

        An empty or missing field is read as zero.
        """
        text = _EMPTY_FIELD.sub(",0", self.data)
        values = self._parsed(text.replace("\n", f" {_LINE_MARK} "), float)
        is_number = values != _LINE_MARK
        is_start = is_number & np.append(True, ~is_number[:-1])
        values, starts = values[is_number], np.flatnonzero(is_start[is_number])
        counts, columns = np.diff(starts, append=len(values)), np.arange(width)
        rows = values.take(starts[:, None] + columns, mode="clip")
        return np.where(columns < counts[:, None], rows, 0), counts

    def _parsed(self, text: str, dtype: DTypeLike) -> NDArray:
        # Fortran programs write exponents with a D.
        text = text.replace(",", " ").replace("D", "e").replace("d", "e")
        return numbers_in(text, dtype, f"*{self.keyword.title()}")

    def rows(self) -> list[list[str]]:
        """Return the comma-separated items of each data line that is not empty."""
        return [row for line in self.data.split("\n") if (row := _items(line))]

    def first_row(self) -> list[str]:
        return _items(self.data.lstrip().partition("\n")[0])

    def option(self, name: str) -> str:
        """Return the value of a required option."""
        if not self.options.get(name):
            raise damaged(f"*{self.keyword.title()} lacks its {name}= option")
        return self.options[name]


def read_cards(path: Path) -> tuple[list[Card], bool]:
    """Return the cards of a file and of the files that it includes, and whether it has any such."""

    def pieces_of(file: Path) -> list[bytes | Path]:
        pieces = _INCLUDE.split(_COMMENT.sub(b"", b"\n" + read_text(file)[:-1]))
        folders = [path.parent, file.parent]
        pieces[1::2] = [_included(_card(decoded(line), ""), folders) for line in pieces[1::2]]
        return pieces

    includes = Includes(pieces_of)
    pieces = _KEYWORD.split(decoded(includes.text(path)))
    cards = [_card(line, data) for line, data in zip(pieces[1::2], pieces[2::2], strict=True)]
    inputs = [c for c in cards if "input" in c.options and c.keyword in _WITH_INPUT]
    for card in inputs:
        card.data += decoded(includes.text(_included(card, [path.parent])))
    return cards, len(includes.files) > 1


def key_of(name: str) -> str:
    """Return a name in the form in which Abaqus compares it, without case and without blanks."""
    return "".join(name.casefold().split())


def _card(line: str, data: str) -> Card:
    word, *options = _items(line) or [""]
    keyword = _unabbreviated(word, _OPTIONS, shortest=3)
    known = _OPTIONS.get(keyword, "").split()
    pairs = (option.partition("=") for option in options)
    return Card(keyword, {_unabbreviated(n, known): value.strip() for n, _, value in pairs}, data)


def _unabbreviated(word: str, known: Iterable[str], shortest: int = 1) -> str:
    """Return the one known word that starts with `word`, or else `word` itself as a key."""
    word = key_of(word)
    full = [name for name in known if name.startswith(word)]
    return full[0] if len(full) == 1 and len(word) >= shortest else word


def _items(line: str) -> list[str]:
    return [item.strip().replace('"', "") for item in _ITEM.findall(line) if item.strip()]


def _included(card: Card, folders: list[Path]) -> Path:
    name = card.option("input")
    for folder in folders:
        if (path := folder / name.replace("\\", "/")).is_file():
            return path
    raise FeDDError(f"the file {name} that it includes is missing. Copy it into {folders[0]}.")
