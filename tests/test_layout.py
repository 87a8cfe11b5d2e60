import ast
from pathlib import Path

from support import CHECKOUT

import fe_dd

# A module may import from its own layer and from those below it.
LAYERS = [
    {"errors"},
    {"arguments", "firedrake_internals"},
    {"linalg"},
    {"mesh"},
    {"problem", "decomposition"},
    {"discrete"},
    {"solvers"},
    {"adjoint"},
    {"methods"},
    {"output"},
    {"stepping"},
    {"_interface"},
    {"cli", "__init__"},
    {"__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
PACKAGE = CHECKOUT / "fe_dd"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_the_checkout_is_what_is_tested():
    assert Path(fe_dd.__file__).parent == PACKAGE


def test_imports_run_one_way():
    upwards = [
        (path, name)
        for path in PACKAGE.rglob("*.py")
        for name in imports(path)
        if name[0] == "fe_dd"
        and LEVEL[name[1]] > LEVEL[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    ]
    assert not upwards


def test_the_stepper_knows_no_method_by_name():
    names = imports(PACKAGE / "stepping/stepper.py")
    used = {name[2] for name in names if name[:2] == ["fe_dd", "methods"]}
    assert used == {"protocol"}


def test_the_reference_lists_the_public_names():
    reference = (CHECKOUT / "docs/reference.md").read_text(encoding="utf-8")
    assert [name for name in fe_dd.__all__ if f"`{name}" not in reference] == []
