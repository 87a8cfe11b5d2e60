"""`fe-dd new`, which lists or copies the bundled problems."""

import ast
import os
import runpy
import shutil
from argparse import Namespace
from pathlib import Path

from mpi4py.MPI import COMM_WORLD

from fe_dd.cli.form_file import bundled_forms
from fe_dd.cli.report import say
from fe_dd.errors import FeDDError
from fe_dd.output.files import replacing, writing


def execute(options: Namespace) -> None:
    forms, folder = bundled_forms(), Path(options.folder)
    if options.name is None:
        for name, path in forms.items():
            summary = ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) or ""
            say(f"{name:22}{summary.splitlines()[0]}")
        return
    if (form := forms.get(Path(options.name).stem)) is None:
        raise FeDDError(
            f"There is no bundled form {options.name!r}. The bundled forms are {', '.join(forms)}."
        )
    mesh = runpy.run_path(str(form))["MESH"]
    # A form file looks for its mesh in ../meshes, so the copies keep that layout.
    copies = {
        path: folder / path.parent.name / path.name
        for one in (form, mesh)
        for path in sorted(one.parent.glob(f"{one.stem}.*"))
    }
    with writing(folder, COMM_WORLD):
        if COMM_WORLD.rank == 0:
            for source, copy in copies.items():
                is_same = copy.is_file() and copy.read_bytes() == source.read_bytes()
                if os.path.lexists(copy) and not is_same:
                    raise FeDDError(f"{copy} exists and differs. Move it, or give another folder.")
            for source, copy in copies.items():
                if not copy.exists():
                    with replacing(copy) as scratch:
                        shutil.copyfile(source, scratch)
                say(f"copied {copy}")
    say(f"Solve it with: fe-dd run {copies[form]}")
