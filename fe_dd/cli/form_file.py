"""Loads a form file, and combines its settings with the command-line options."""

import sys
from argparse import Namespace
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

from fe_dd.arguments import positive, real
from fe_dd.cli.choices import decomposition_from, mesh_from
from fe_dd.errors import FeDDError
from fe_dd.mesh.formats.text import read_unmarked, with_unix_line_ends
from fe_dd.problem import Problem

_PACKAGE = Path(__file__).parents[1]
_MODULE = "fe_dd_form_file"


def bundled_forms() -> dict[str, Path]:
    """Return the paths of the bundled form files, by name.

    They are inside the package in a wheel, and next to the package in a checkout.
    """
    home = _PACKAGE if (_PACKAGE / "forms").is_dir() else _PACKAGE.parent
    return {path.stem: path for path in sorted(home.glob("forms/*.py"))}


def locate(name: str) -> Path:
    """Return the path of the file `name` if it exists, or else of the bundled form of that name."""
    if Path(name).is_file():
        return Path(name)
    bundled = bundled_forms()
    if name in bundled:
        return bundled[name]
    raise FeDDError(f"There is no form file {name}. The bundled ones are {', '.join(bundled)}.")


def _run(path: Path) -> dict[str, Any]:
    """Execute a form file, and return its global names."""
    try:
        code = compile(_source(path), str(path), "exec", dont_inherit=True)
    except SyntaxError as error:
        line = f", line {error.lineno}" if error.lineno else ""
        raise FeDDError(f"{path}{line} is not valid Python: {error.msg}.") from None
    except (OSError, ValueError) as error:
        raise FeDDError(f"Cannot read {path} as Python: {error}") from None
    module = sys.modules[_MODULE] = ModuleType(_MODULE)  # dataclasses need to find the module
    module.__file__ = str(path)
    exec(code, vars(module))
    return vars(module)


def _source(path: Path) -> str:
    """Return the text of a Python file, even if it was saved as UTF-16 or Windows-1252."""
    data = with_unix_line_ends(read_unmarked(path))
    if b"\0" in data:
        raise ValueError("it may be UTF-16 without a byte-order mark. Save it as UTF-8.")
    try:
        is_marked = not path.read_bytes().startswith(data[:1])
        return data.decode() if is_marked else decode_source(data)
    except (SyntaxError, UnicodeError):
        return data.decode("cp1252", errors="replace")


class FormFile:
    """The mesh, problem, decomposition and settings that a form file and the options define."""

    def __init__(self, options: Namespace) -> None:
        self.path, self._options = locate(options.form), options
        sys.path.insert(0, str(self.path.resolve().parent))  # it may import its neighbours
        self._names = _run(self.path.resolve())
        if not callable(self._names.get("problem")):
            raise FeDDError(f"{self.path} must define a function problem(mesh, tags).")
        self.dt = None if (dt := self.setting("dt")) is None else positive("dt", dt)
        self.t_end = real("The end time", self._required("t_end"))
        if not isinstance(mesh_path := self._required("mesh"), str | Path):
            raise FeDDError(f"MESH in {self.path} must be the path of a mesh file.")
        self.mesh_path = Path(mesh_path)
        self.mesh, tags = mesh_from(self.mesh_path, options, self._names)
        self.problem = self._names["problem"](self.mesh, tags)
        if not isinstance(self.problem, Problem):
            raise FeDDError(f"problem(mesh, tags) in {self.path} must return a Problem.")
        self.until, self.values, self.fields, self.events = (
            build(self.problem, tags) if callable(build := self._names.get(name)) else None
            for name in ("until", "run_values", "run_fields", "run_events")
        )
        split = self.setting("subdomains")
        self.decomposition = None if split is None else decomposition_from(split, self.mesh)

    def setting(self, name: str) -> Any:
        """Return an option if it was given, or else the form file's variable, or else None."""
        given = getattr(self._options, name, None)
        return self._names.get(name.upper()) if given is None else given

    def _required(self, name: str) -> Any:
        if (value := self.setting(name)) is None:
            option = name.replace("_", "-")
            raise FeDDError(f"Pass --{option}, or set {name.upper()} in {self.path}.")
        return value
