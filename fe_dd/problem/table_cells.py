"""Turns the cells of a column into numbers, however those and dates are spelled."""

import re
from dataclasses import dataclass
from datetime import datetime, time
from functools import lru_cache

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from fe_dd.errors import FeDDError

_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"})
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT
    )
    for mark, other in (".,", ",.")
}
_MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none", "?"}
_CLOCK = re.compile(r"(?:^|[\sT,])\s*(\d{1,2}:\d\d.*|\d{1,2}\s*[AaPp][Mm])$")
_YEAR_LAST = re.compile(r"\d{1,2}([/.-])\s*\d{1,2}\1\s*\d{2,4}")
_DURATION = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?")


@dataclass
class Column:
    file: str
    cells: list[str]
    lines: NDArray

    def error(self, index: int, cause: str) -> FeDDError:
        return FeDDError(
            f"Row {self.lines[index]} of {self.file} has {self.cells[index]!r}, {cause}"
        )

    def require_complete(self) -> None:
        for index, cell in enumerate(self.cells):
            if len(cell) < 5 and cell.lower() in _MISSING:
                raise self.error(index, "which leaves a gap. Fill it in, or remove the row.")


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell.translate(_SIGNS)) for pattern in _NUMBER.values())


def is_date(cell: str) -> bool:
    return bool(_DURATION.fullmatch(cell)) or any(_date(cell, one) for one in (True, False))


def to_numbers(column: Column, others: list[str], decimal: str | None, separator: str) -> NDArray:
    """`others` are more cells of the file, which may show its decimal mark."""
    cells = [cell if cell.isascii() else cell.translate(_SIGNS) for cell in column.cells]
    misfits = {
        mark: next((i for i, cell in enumerate(cells) if not _NUMBER[mark].fullmatch(cell)), None)
        for mark in decimal or ".,"
    }
    marks = [mark for mark, misfit in misfits.items() if misfit is None]
    if not marks:
        index = max(misfit or 0 for misfit in misfits.values())
        raise column.error(index, "which is not a number, or not written as those above it.")
    marked = next((i for i, cell in enumerate(cells) if "." in cell or "," in cell), None)
    if len(marks) == 2 and marked is not None:
        marks = _shown_marks(others) or _usual_marks(cells[marked], separator)
        if len(marks) != 1:
            raise column.error(
                marked, 'which is ambiguous: its mark may part thousands. Pass decimal="." or ",".'
            )
    other = "," if marks[0] == "." else "."
    plain = str.maketrans(f"{marks[0]}dD", ".ee", f"{other} '")
    return np.array([float(cell.translate(plain)) for cell in cells])


def _shown_marks(cells: list[str]) -> list[str]:
    fits = [[mark for mark in ".," if _NUMBER[mark].fullmatch(cell)] for cell in cells]
    return sorted({marks[0] for marks in fits if len(marks) == 1})


def _usual_marks(cell: str, separator: str) -> list[str]:
    """Spreadsheets write semicolons where the comma is the decimal mark, and only there."""
    if "," in cell:
        return [","] if separator == ";" else []
    return [] if separator == ";" else ["."]


def to_seconds(column: Column, origin: datetime | str | None, dayfirst: bool | None) -> NDArray:
    """Since the origin or the first date. Times without a date count from 0:00."""
    if all(matches := [_DURATION.fullmatch(cell) for cell in column.cells]):
        parts = [[float(one.replace(",", ".")) for one in m.groups("0")] for m in matches]  # type: ignore[union-attr]
        return np.array(parts) @ [3600.0, 60.0, 1.0]
    open_order = _YEAR_LAST.search(column.cells[0])
    orders = [True, False] if open_order and open_order[1] != "." else [True]
    readings = [
        [_date(cell, order) for cell in column.cells]
        for order in (orders if dayfirst is None else [dayfirst])
    ]
    if not (whole := [dates for dates in readings if None not in dates]):
        raise column.error(
            max(dates.index(None) for dates in readings),
            "which is neither a number nor a date that is written as those above it.",
        )
    seconds = [_since(column, dates, origin) for dates in whole]  # type: ignore[arg-type]
    seconds = [one for one in seconds if (np.diff(one) > 0).all()] or seconds[:1]
    for index in np.flatnonzero(seconds[0] != seconds[-1])[:1]:
        raise column.error(
            index, "which is ambiguous: the day or the month may be first. Pass dayfirst=."
        )
    return seconds[0]


def _since(column: Column, dates: list[datetime], origin: datetime | str | None) -> NDArray:
    start = dates[0] if origin is None else _date(str(origin), None)
    if start is None:
        raise FeDDError(f"origin must be a date such as '2024-01-31 06:00', not {origin!r}.")
    if start.tzinfo is None:
        start = start.replace(tzinfo=dates[0].tzinfo)
    for index, date in enumerate(dates):
        if (date.tzinfo is None) != (start.tzinfo is None):
            raise column.error(index, "but either all dates or none must have a time zone.")
    return np.array([(date - start).total_seconds() for date in dates])


def _date(cell: str, dayfirst: bool | None) -> datetime | None:
    """dateutil is slow, and a column has few different days and times of day."""
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        clock = _CLOCK.search(cell)
    day = _day(cell[: clock.start()] if clock else cell, dayfirst)
    of_day = _time(clock[1]) if clock else time()
    return None if day is None or of_day is None else datetime.combine(day, of_day)


@lru_cache(maxsize=4096)
def _day(text: str, dayfirst: bool | None) -> datetime | None:
    year_last = _YEAR_LAST.search(text)
    if year_last and dayfirst is None:
        return None
    try:
        # What the text leaves out comes from the default.
        one, other = (
            parser.parse(text, default=default, dayfirst=bool(year_last and dayfirst))
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 1))
        )
    except (ValueError, OverflowError):
        return None
    # dateutil swaps the day and the month if they do not fit.
    if year_last and int(re.findall(r"\d+", year_last[0])[0]) != (
        one.day if dayfirst else one.month
    ):
        return None
    return one if one == other else None


@lru_cache(maxsize=100_000)
def _time(text: str) -> time | None:
    try:
        return parser.parse(text.translate(_SIGNS)).timetz()
    except (ValueError, OverflowError):
        return None
