"""Meshes Gmsh geometry scripts with the optional gmsh package."""

import os
import re
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Contents
from fe_dd.mesh.formats.child_process import SCRIPTS, ChildError, call
from fe_dd.mesh.formats.gmsh.geo_copies import ScriptCopies
from fe_dd.mesh.formats.gmsh.msh import read_msh
from fe_dd.mesh.formats.includes import Includes
from fe_dd.mesh.formats.text import read_unmarked
from fe_dd.mesh.options import Options

_MAY_BE_SKIPPED = re.compile(rb"(?s)//[^\n]*|/\*.*?\*/|\bIf\b.*\bEndIf\b")
_INCLUDE = re.compile(rb'\b(?:Include|Merge)\s*"([^"]*\.geo)"')


def read_geo(path: Path, options: Options) -> Contents:
    """Mesh a .geo file."""
    require_gmsh(".geo")
    Includes(_included_scripts).text(path)  # Gmsh would follow a circle until it has no more files
    with TemporaryDirectory() as scratch:
        copies = ScriptCopies(Path(scratch))
        source, target = copies.to_run(path.absolute()), Path(scratch, "mesh.msh")
        size, dim = float(options.size or 0), options.cell_dim or 0
        try:
            call(SCRIPTS["Gmsh"], "refuse_too_many_cells", str(source), size, dim)
            copies.forget_saved_files()
            call(SCRIPTS["Gmsh"], "mesh", str(source), size, dim, str(target))
        except ChildError as error:
            reason = copies.with_original_names(str(error))
            raise FeDDError(
                f"Gmsh could not mesh it: {reason}. Correct the script in Gmsh."
            ) from None
        if not target.exists():
            raise FeDDError("the script ended Gmsh before the mesh was saved. Remove its `Exit`.")
        return read_msh(target, options)


def require_gmsh(extension: str) -> None:
    """Raise an error with installation advice if the gmsh package is missing."""
    if find_spec("gmsh") is None:
        raise FeDDError(
            f"a {extension} file needs the gmsh package. Install it with "
            "`pip install 'fe_dd[gmsh]'`, or save the mesh in Gmsh and read the .msh."
        )


def _included_scripts(path: Path) -> list[bytes | Path]:
    names = _INCLUDE.findall(_MAY_BE_SKIPPED.sub(b"", read_unmarked(path)))
    return [file for name in names if (file := path.parent / os.fsdecode(name)).is_file()]
