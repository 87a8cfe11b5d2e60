"""The readers of the file formats.

A reader is a function `read(path, options)` that returns `Contents`, and `catalogue.FORMATS`
registers it. A reader only parses the file. `serial_mesh` then selects and checks the cells in the
same way for every format.

VTK reads its own formats, Gmsh reads `.geo` and `.unv` files, and meshio reads most others. meshio
gets a copy of the file without the sections that it does not know. Five formats have a parser here,
for these reasons:

- MSH: meshio keeps only one group of an element, and the gmsh package is optional.
- Abaqus: meshio knows no instances and no surfaces.
- XDMF: meshio reads only one grid, without hyperslabs or sets, and VTK fails on OpenGeoSys's files.
- MED: meshio refuses MED 2 and files with several meshes, and the gmsh package is optional.
- Exodus: meshio drops side sets, and VTK takes every triangle with three coordinates for a shell.
"""

from pathlib import Path

import numpy as np

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Contents
from fe_dd.mesh.file_errors import damaged
from fe_dd.mesh.formats.catalogue import GEO, format_of
from fe_dd.mesh.formats.text import is_marked
from fe_dd.mesh.options import Options

# The exceptions that the parsers and their libraries raise on a malformed file.
_PARSE_ERRORS = (
    ValueError,
    LookupError,
    TypeError,
    OSError,
    EOFError,
    SyntaxError,
    ArithmeticError,
    RuntimeError,
)
_SIGNATURE_BYTES = 2**20  # the signature of a format is searched for in this many bytes


def read_contents(path: Path, options: Options) -> Contents:
    """Read a file in the format that its content shows, or else that its extension names."""
    found = format_of(path, start := _start_of(path))
    if options.size is not None and found is not GEO:
        raise FeDDError("size= applies only to .geo scripts, not to meshes. Leave out size=.")
    if options.part is not None and not found.has_parts:
        raise FeDDError(f"a {found.name} file holds only one mesh. Leave out part=.")
    try:
        # NumPy need not warn, because a later check refuses coordinates that have overflowed.
        with np.errstate(over="ignore", invalid="ignore"):
            contents = found.read(path, options)
    except _PARSE_ERRORS as error:
        raise damaged(f"reading it as {found.name} failed with {repr(error)[:300]}") from error
    if options.encoding and not is_marked(start) and found.name != "XDMF":  # XML declares its own
        contents.encoding = options.encoding
    return contents


def _start_of(path: Path) -> bytes:
    """Return the first bytes of a file. Raise an error if it is missing, unreadable or empty."""
    try:
        with path.open("rb") as file:
            start = file.read(_SIGNATURE_BYTES)
    except FileNotFoundError:
        raise FeDDError(f"there is no such file. Check the path {path.absolute()}.") from None
    except OSError as error:
        raise FeDDError(f"{error.strerror}. Give the path of a readable file.") from None
    if len(start) < _SIGNATURE_BYTES and not start.strip():
        raise FeDDError("the file is empty. Export or copy it again.")
    if start.startswith(b"version https://git-lfs"):
        raise FeDDError("it is only a Git LFS pointer. Fetch the mesh with `git lfs pull`.")
    return start
