"""Copies .geo scripts so that Gmsh parses them, and so that they write no file of the user."""

import os
import re
from pathlib import Path

from fe_dd.mesh.formats.text import is_marked, read_unmarked, with_unix_line_ends

_STRING = rb""""[^"]*"|'[^']*'"""
_EXPRESSION = b""
for _ in range(9):  # a regular expression can only match a fixed depth of parentheses
    _EXPRESSION = rb"""(?:%b|[^;"'()]|\(%b\))*+""" % (_STRING, _EXPRESSION)
# Comments and strings are matched too, so that nothing inside them is taken for a command.
_FILE_COMMAND = re.compile(
    rb"""(?sx) //[^\n]* | /\*.*?\*/ | %b | \b(?P<folder>CurrentDir(?:ectory)?)\b
    | \b(?: (?P<write> Save\s+View\s*\[[^;"]*\] | Save\b | Print\b | Printf\s*\(%b\)\s*>>? )
          | (?P<read> Include\b | Merge\b | ShapeFromFile\s*\( ) )
      (?P<name>\s*(?=["'\w])%b)"""
    % (_STRING, _EXPRESSION, _EXPRESSION)
)


class ScriptCopies:
    """Copies of scripts in a scratch folder, which also receives whatever they save or print."""

    def __init__(self, scratch: Path) -> None:
        self._paths: dict[Path, Path] = {}
        self._scratch, self._writes = scratch, False

    def to_run(self, path: Path) -> Path:
        """Return the script itself if it is fit to run, and otherwise its copy.

        Gmsh cannot parse a byte-order mark, and may skip a last line that has no line end.
        """
        copy, text = self._copy(path), path.read_bytes()
        is_plain = not is_marked(text) and text.endswith(b"\n")
        return path if is_plain and not self._writes else copy

    def forget_saved_files(self) -> None:
        """Delete what a run of the script has written, so that the next run starts afresh."""
        for file in self._scratch.glob("saved *"):
            file.unlink()

    def with_original_names(self, message: str) -> str:
        for original, copy in self._paths.items():
            message = message.replace(str(copy), str(original))
        return message

    def _copy(self, path: Path) -> Path:
        path = path.parent.resolve() / path.name
        if path not in self._paths:
            self._paths[path] = self._scratch / f"{len(self._paths)}.geo"
            text = self._redirected(with_unix_line_ends(read_unmarked(path)), path.parent)
            self._paths[path].write_bytes(text + b"\n")
        return self._paths[path]

    def _redirected(self, text: bytes, folder: Path) -> bytes:
        """Wrap the names of files in expressions, since a script may compute them."""
        home = b'"%b/"' % bytes(folder)

        def replacement(match: re.Match[bytes]) -> bytes:
            if not match["name"]:
                return home if match["folder"] else match[0]
            name = self._redirected(match["name"], folder)
            is_relative = b'StrCmp(StrSub(Str(%b), 0, 1), "/")' % name
            full = b'StrCat(StrChoice(%b, %b, ""), %b)' % (is_relative, home, name)
            saved = b'StrCat("%b/saved ", StrReplace(%b, "/", " "))' % (bytes(self._scratch), name)
            if match["write"]:
                self._writes = True
                return b"%b %b" % (match["write"], saved)
            script = folder / os.fsdecode(name.strip(b"\"' \t\n"))
            if script.suffix.lower() == ".geo" and os.path.isfile(script):
                full = b'"%b"' % bytes(self._copy(script))
            return b"%b StrChoice(FileExists(%b), %b, %b)" % (match["read"], saved, saved, full)

        return _FILE_COMMAND.sub(replacement, text)
