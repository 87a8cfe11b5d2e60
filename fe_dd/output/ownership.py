"""Tells the files that fe_dd may replace from all others, and keeps backups. It runs on one rank.

A table, a picture or a backup looks like any file of the user's. So it gets a receipt, which is a
hidden file beside it that holds its kind and its checksum. Whatever does not match its receipt is
never deleted.
"""

import os
import shutil
import zlib
from collections.abc import Callable
from itertools import count
from pathlib import Path

from fe_dd.errors import FeDDError

_MARK = b"written by fe_dd:"


def foreign(path: Path, kind: str) -> FeDDError:
    return FeDDError(
        f"{path} exists, and fe_dd does not recognise it as {kind} that it wrote, so it will not "
        "replace it. Give another path, or move or delete that file."
    )


def checksum(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        while block := file.read(shutil.COPY_BUFSIZE):  # type: ignore[attr-defined]
            total = zlib.crc32(block, total)
    return total


def sign(path: Path, kind: str, *checksums: int) -> None:
    """Write a receipt that accepts any of the checksums, unless its name is another file's."""
    if _receipt(path) is not None:
        text = " ".join([kind, *(f"{one:08x}" for one in checksums)])
        # One write in place, so that a kill or a full disk cannot leave the receipt empty.
        with open(os.open(_receipt_path(path), os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.write(b"%s %-30s\n" % (_MARK, text.encode()))


def has_receipt(path: Path, kind: str) -> bool:
    """Return whether fe_dd has written a file of this kind here, which may have changed since."""
    return kind.encode() in (_receipt(path) or ())


def is_signed(path: Path, kind: str) -> bool:
    """Return whether the file is as fe_dd wrote it."""
    if not path.is_file() or path.is_symlink():
        return False
    words = _receipt(path) or []
    return kind.encode() in words and b"%08x" % checksum(path) in words


def backup_path(path: Path, is_usable: Callable[[Path], bool] = lambda _: True) -> Path:
    """Return the first of `u.backup.csv`, `u.backup2.csv`, ... that is free or an old backup."""
    names = (path.with_stem(f"{path.stem}.backup{n if n > 1 else ''}") for n in count(1))
    return next(
        name
        for name in names
        if (is_signed(name, "backup") or not os.path.lexists(name))
        and _receipt(name) is not None
        and is_usable(name)
    )


def back_up(path: Path, is_permanent: bool = False) -> Path:
    """Keep a file that is about to be replaced. The next backup replaces it, unless permanent."""
    backup = backup_path(path)
    backup.unlink(missing_ok=True)
    _receipt_path(backup).unlink(missing_ok=True)
    duplicate(path, backup)
    if not is_permanent:
        sign(backup, "backup", checksum(backup))
    return backup


def duplicate(path: Path, copy: Path) -> None:
    """Give a file a second name, or copy it where the file system cannot."""
    try:
        copy.hardlink_to(path)
    except OSError:
        shutil.copy2(path, copy)


def _receipt_path(path: Path) -> Path:
    return path.with_name(f".{path.stem}-{path.suffix[1:]}.fe_dd")


def _receipt(path: Path) -> list[bytes] | None:
    """Return the words of a file's receipt, or None if another file has the receipt's name."""
    if not os.path.lexists(receipt := _receipt_path(path)):
        return []
    if receipt.is_symlink() or not receipt.is_file():
        return None
    text = receipt.read_bytes()
    return text.split() if text.startswith(_MARK) or not text else None
