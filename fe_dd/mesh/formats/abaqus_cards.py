"""The syntax of an Abaqus input file: keyword lines with options, each followed by data lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import damaged
from fe_dd.mesh.formats.text import decoded, numbers_in, read_unmarked, with_unix_line_ends

_COMMENT = re.compile(r"\n[ \t]*\*\*.*")
# A keyword line that ends in a comma goes on, if an option follows.
_KEYWORD = re.compile(r"\n[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*.*)")
_INCLUDE = re.compile(r"\n[ \t]*\*(include\b(?:.*,[ \t]*\n)*.*)", re.IGNORECASE)
_ITEM = re.compile(r'(?:"[^"]*"|[^,"])+')
_EMPTY_FIELD = re.compile(r",[ \t]*(?=,)")
_LINE_MARK = -1e308  # no coordinate has this value


@dataclass
class Card:
    """A keyword and its options, in lower case, with their values and data as written."""

    keyword: str
    options: dict[str, str]
    data: str

    def numbers(self, dtype: DTypeLike) -> NDArray:
        return self._parsed(self.data, dtype)

    def numbers_by_line(self) -> tuple[NDArray, NDArray]:
        """All the numbers, and where each line starts among them. An empty field is zero."""
        text = _EMPTY_FIELD.sub(",0", self.data)
        values = self._parsed(text.replace("\n", f" {_LINE_MARK} "), float)
        is_number = values != _LINE_MARK
        is_start = is_number & np.append(True, ~is_number[:-1])
        return values[is_number], np.flatnonzero(is_start[is_number])

    def _parsed(self, text: str, dtype: DTypeLike) -> NDArray:
        # Fortran programs write exponents with a D.
        text = text.replace(",", " ").replace("D", "e").replace("d", "e")
        return numbers_in(text, dtype, f"*{self.keyword.title()}")

    def rows(self) -> list[list[str]]:
        return [row for line in self.data.split("\n") if (row := _items(line))]

    def first_row(self) -> list[str]:
        return _items(self.data.lstrip().partition("\n")[0])

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise damaged(f"*{self.keyword.title()} lacks its {name}= option")
        return self.options[name]


def read_cards(path: Path) -> Iterator[Card]:
    """The cards of a file and of the files that it includes."""
    pieces = _KEYWORD.split(_expanded_text(path, path.parent, ()))
    for line, data in zip(pieces[1::2], pieces[2::2], strict=True):
        card = _card(line, data)
        if card.keyword in ("node", "element") and "input" in card.options:
            card.data += _expanded_text(_included(card, [path.parent]), path.parent, ())
        yield card


def _card(line: str, data: str) -> Card:
    keyword, *options = _items(line) or [""]
    pairs = (option.partition("=") for option in options)
    return Card(
        " ".join(keyword.lower().split()),
        {name.strip().lower(): value.strip() for name, _, value in pairs},
        data,
    )


def _items(line: str) -> list[str]:
    return [item.strip().replace('"', "") for item in _ITEM.findall(line) if item.strip()]


def _expanded_text(path: Path, top_folder: Path, parents: tuple[Path, ...]) -> str:
    if path.resolve() in parents:
        raise FeDDError(f"{path.name} includes itself. Remove that *Include.")

    def expand(match: re.Match[str]) -> str:
        included = _included(_card(match[1], ""), [top_folder, path.parent])
        return _expanded_text(included, top_folder, (*parents, path.resolve()))

    text = "\n" + decoded(with_unix_line_ends(read_unmarked(path)))
    return _INCLUDE.sub(expand, _COMMENT.sub("", text))


def _included(card: Card, folders: list[Path]) -> Path:
    name = card.option("input")
    for folder in folders:
        if (path := folder / name.replace("\\", "/")).is_file():
            return path
    raise FeDDError(f"the file {name} that it includes is missing. Copy it into {folders[0]}.")
