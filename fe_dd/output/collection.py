"""The `.pvd` file of a series, and the folder of its frames."""

import itertools
import os
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from fe_dd.output.continuation import Journal
from fe_dd.output.files import replacing
from fe_dd.output.ownership import backup_path, checksum, duplicate, foreign, sign
from fe_dd.output.vtu import is_ours

Frame = tuple[float, list[str]]  # the time, and the name of the file of each part

_HEAD = b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
_FOOT = b"</Collection>\n</VTKFile>\n"
_ROOT = ElementTree.fromstring(_HEAD + _FOOT).attrib  # other programs add the byte order


class Collection(Journal):
    """A collection file `name.pvd` and its frames `name/name_0.vtu`, `name/name_1.vtu` and so on.

    A frame that the file does not list is left alone, since a renamed copy of the file may list it.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.folder = path.with_suffix("")
        self._pattern = re.compile(rf"{re.escape(path.stem)}_(\d+)(_part\d+)?(_\d+)?\.p?vtu")

    def next_stem(self) -> str:
        """Return the start of the names of the next frame's files, and create their folder."""
        self.refresh()
        self.folder.mkdir(parents=True, exist_ok=True)
        stems = (f"{self.path.stem}_{number}" for number in self._unused)
        return next(stem for stem in stems if not os.path.lexists(self.folder / f"{stem}.vtu"))

    def _load(self, data: bytes) -> None:
        self._frames = self._parsed(data) if data else []
        self.times = [t for t, _ in self._frames]
        files = self._files_in(self.folder)
        for file in files:
            if not is_ours(file):
                raise foreign(file, "a frame")
        last = max([*files.values(), *self._numbers(self._frames)], default=-1)
        self._unused = itertools.count(last + 1)
        self._is_plain = data.endswith(_FOOT) and data.startswith(_HEAD)

    def _parsed(self, data: bytes) -> list[Frame]:
        """Return the frames that a collection lists. It may be cut off, as by a power failure."""
        parser: Any = ElementTree.XMLPullParser(["start"])
        prefix = f"{self.folder.name}/"
        try:
            parser.feed(data.rstrip(b"\x1a"))
            root, _, *entries = (event[-1] for event in parser.read_events())
            files = [(float(one.attrib["timestep"]), one.attrib["file"]) for one in entries]
        except (ElementTree.ParseError, LookupError, ValueError):
            raise foreign(self.path, "a series") from None
        if root.attrib != _ROOT or not all(
            file.startswith(prefix) and self._pattern.fullmatch(file, len(prefix))
            for _, file in files
        ):
            raise foreign(self.path, "a series")
        frames = itertools.groupby(files, lambda one: one[0])
        return [(t, [file.removeprefix(prefix) for _, file in same]) for t, same in frames]

    def _append(self, t: float, entry: list[str]) -> None:
        if not self._is_plain:
            _write(self.path, self._frames)
            self._is_plain = True
        line = _entry(self.path, t, entry)
        with self.path.open("r+b") as file:
            # White space claims the room, so the file is valid XML even if the disk is full.
            end = file.seek(0, os.SEEK_END)
            file.write(b"\n" * len(line))
            file.flush()
            file.seek(end - len(_FOOT))
            file.write(line + _FOOT)
        self._frames.append((t, entry))

    def _keep(self, count: int, backs_up: bool) -> Path | None:
        listed, kept = self._numbers(self._frames), self._numbers(self._frames[:count])
        files = {file: n for file, n in self._files_in(self.folder).items() if n in listed}
        files = {file: n for file, n in files.items() if is_ours(file)}
        backup = self._back_up(list(files)) if backs_up else None
        _write(self.path, self._frames[:count])
        for file, number in files.items():
            if number not in kept:
                file.unlink()
        return backup

    def _back_up(self, files: list[Path]) -> Path:
        """Keep the whole series under another name, with a folder of its own."""
        backup = backup_path(self.path, self._can_hold_frames)
        _write(backup, self._frames)
        sign(backup, "backup", checksum(backup))
        (folder := backup.with_suffix("")).mkdir(exist_ok=True)
        for file in self._files_in(folder):
            file.unlink()
        for file in files:
            duplicate(file, folder / file.name)
        return backup

    def _can_hold_frames(self, backup: Path) -> bool:
        """Return whether a backup's folder is free, or holds the frames of that backup."""
        if not os.path.lexists(folder := backup.with_suffix("")):
            return True
        is_listed = backup.exists() and folder.is_dir() and not folder.is_symlink()
        return is_listed and all(map(is_ours, self._files_in(folder)))

    def _files_in(self, folder: Path) -> dict[Path, int]:
        """Return the files that have the name of a frame, and the number of that frame."""
        matches = map(self._pattern.fullmatch, os.listdir(folder) if folder.exists() else ())
        return {folder / match[0]: int(match[1]) for match in matches if match}

    def _numbers(self, frames: list[Frame]) -> set[int]:
        matches = (self._pattern.fullmatch(file) for _, files in frames for file in files)
        return {int(match[1]) for match in matches if match}


def _write(path: Path, frames: list[Frame]) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(_HEAD + b"".join(_entry(path, *frame) for frame in frames) + _FOOT)


def _entry(path: Path, t: float, files: list[str]) -> bytes:
    parts = [f' part="{part}"' * (len(files) > 1) for part in range(len(files))]
    lines = (
        f'<DataSet timestep="{float(t)!r}"{part} file={quoteattr(f"{path.stem}/{file}")}/>\n'
        for part, file in zip(parts, files, strict=True)
    )
    return "".join(lines).encode("ascii", "xmlcharrefreplace")
