"""The further files that a mesh file names."""

import re
from pathlib import Path

from fe_dd.errors import FeDDError


def companion(folder: Path, name: str) -> Path:
    """The file where the name says, or else in the folder itself, as after a move."""
    for place in (name, name.replace("\\", "/"), re.split(r"[/\\]", name)[-1]):
        if (folder / place).is_file():
            return folder / place
    raise FeDDError(f"its data file {name} is missing. Copy it into the same folder.")
