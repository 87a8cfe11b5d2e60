"""The CSV file of probes."""

import csv
import io
import json
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fe_dd.output.continuation import Journal
from fe_dd.output.files import replacing
from fe_dd.output.ownership import back_up, foreign, has_receipt, is_signed, sign

KIND = "a table of probes"


class ProbeFile(Journal):
    """A header, and a row of numbers for each time.

    A file that does not match a receipt may be a copy, come from an older fe_dd, or have been
    edited, but it may also be a measurement. Rows may be added to it. Before any are dropped, it
    gets a backup that is never replaced.

    Attributes
    ----------
    is_ours
        Whether fe_dd has written all of the file.
    first
        The first row.
    """

    def _load(self, data: bytes) -> None:
        self.header, rows = self._parsed(data)
        self.times, self.first = [row[0] for row in rows], rows[0] if rows else []
        self.is_ours = not data or is_signed(self.path, "rows")
        self._checksum = zlib.crc32(data)
        self._is_plain = not data or (data.endswith(b"\n") and _encoding(data).startswith("utf-8"))

    def read(self) -> tuple[list[str], list[list[float]]]:
        """Return the header and the rows. Raise an error if the file cannot be fe_dd's."""
        return self._parsed(self.path.read_bytes() if self.path.exists() else b"")

    def _parsed(self, data: bytes) -> tuple[list[str], list[list[float]]]:
        if not data:
            return [], []
        try:
            text = data.decode(_encoding(data))
            # A process that was killed may have left the last row incomplete, so drop such a row.
            text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
            header, *rows = (r for r in csv.reader(io.StringIO(text, "")) if "".join(r).strip())
            numbers = [list(map(float, row)) for row in rows]
        except (ValueError, csv.Error):
            raise foreign(self.path, KIND) from None
        # fe_dd spells each number as Python does. A spreadsheet may have changed that since.
        is_exact = rows == [list(map(repr, row)) for row in numbers]
        is_table = all(len(row) == len(header) for row in rows)
        if not (is_table and (is_exact or has_receipt(self.path, "rows"))):
            raise foreign(self.path, KIND)
        return header, numbers

    def _keep(self, count: int, backs_up: bool) -> Path | None:
        header, rows = self.read()
        needs_backup = backs_up or not self.is_ours
        backup = back_up(self.path, is_permanent=not self.is_ours) if needs_backup else None
        self._write([header, *rows[:count]])
        return backup

    def _append(self, t: float, entry: tuple[list[str], list[float]]) -> None:
        header, row = entry
        if not self._is_plain:
            self._keep(len(self.times), backs_up=True)
        if header != self.header:
            if self.times or not self.is_ours:
                raise foreign(self.path, KIND)
            self._write([header])
        line, size = _line(row), self.path.stat().st_size
        before, self._checksum = self._checksum, zlib.crc32(line, self._checksum)
        if self.is_ours:  # both, since a kill may come before the row
            sign(self.path, "rows", before, self._checksum)
        try:
            with self.path.open("ab") as file:
                file.write(line)
        except OSError:
            os.truncate(self.path, size)
            raise
        self.first = self.first or row

    def _write(self, rows: list[Any]) -> None:
        with replacing(self.path) as scratch:
            scratch.write_bytes(data := b"".join(map(_line, rows)))
            sign(self.path, "rows", *[self._checksum] * self.is_ours, zlib.crc32(data))
        self._load(data)


def _encoding(data: bytes) -> str:
    return json.detect_encoding(data)  # it knows the byte-order marks that editors add


def _line(row: Sequence[Any]) -> bytes:
    # With its default line end, the writer quotes a name that holds either of the two characters.
    csv.writer(text := io.StringIO()).writerow(row)
    return text.getvalue().removesuffix("\r\n").encode() + b"\n"
