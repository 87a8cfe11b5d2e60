"""Only `_internals` knows the inside of a library."""

import ast

import pytest
from support import CHECKOUT

LIBRARIES = {
    *("firedrake", "pyop2", "ufl", "tsfc", "gem", "finat", "FIAT", "loopy", "petsc4py"),
    *("petsctools", "pyadjoint", "irksome", "meshio"),
}
INNER_MODULES = ("firedrake.adjoint_utils", "tsfc", "ctypes")
OF_PYTHON = {
    *("_replace", "_make", "_fields", "_asdict", "_getframe", "_exit"),
    *("_ArgumentGroup", "_SubParsersAction"),
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


def root_of(node):
    while isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
        node = node.func if isinstance(node, ast.Call) else node.value
    return getattr(node, "id", None)


def is_on_self(node):
    return ast.unparse(node.value) in ("self", "cls", "super()")


def intrusions(source):
    """A private name counts as the module's own if one of its classes defines it."""
    nodes, imported, own = list(ast.walk(ast.parse(source))), set(), set(OF_PYTHON)
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                path = ".".join(filter(None, (getattr(node, "module", None), alias.name)))
                if is_library := path.split(".")[0] in LIBRARIES:
                    imported.add(alias.asname or alias.name.split(".")[0])
                is_hidden = is_library and any(map(is_private, path.split(".")))
                if is_hidden or path.startswith(INNER_MODULES):
                    yield path
        elif isinstance(node, ast.FunctionDef):
            own.add(node.name)
            if node.name.startswith(("_ufl_", "_ad_")):
                yield node.name
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            own |= {node.attr} if is_on_self(node) else set()
    for node in nodes:
        if isinstance(node, ast.Attribute):
            is_foreign = is_private(node.attr) and node.attr not in own and not is_on_self(node)
            is_set = not isinstance(node.ctx, ast.Load)
            is_patch = is_set and (root_of(node) in imported or node.attr == "__class__")
            if is_foreign or is_patch or node.attr.startswith(("_ufl_", "_ad_")):
                yield ast.unparse(node)
        elif isinstance(node, ast.Call) and root_of(node) in ("getattr", "hasattr", "setattr"):
            names = [one.value for one in node.args[1:2] if isinstance(one, ast.Constant)]
            is_patch = root_of(node) == "setattr" and root_of(node.args[0]) in imported
            if is_patch or any(is_private(str(name)) and name not in own for name in names):
                yield ast.unparse(node)


def test_no_other_module_patches_a_library_or_uses_its_private_names():
    paths = (path for path in (CHECKOUT / "fe_dd").rglob("*.py") if "_internals" not in path.parts)
    assert [(p.name, one) for p in paths for one in intrusions(p.read_text("utf-8"))] == []


@pytest.mark.parametrize(
    "source",
    [
        "bc._indices",
        "getattr(bc, '_function_arg', None)",
        "from ufl.algorithms.analysis import _sorted_by_number_and_part",
        "from firedrake.adjoint_utils.blocks import AssembleBlock",
        "import firedrake as fd\nfd.Function.assign = other",
        "from pyadjoint import Tape\nsetattr(Tape, name, other)",
        "variable.__class__ = Other",
        "class Own(Constant):\n    def _ufl_signature_data_(self): ...",
        "import ctypes",
    ],
)
def test_each_kind_of_intrusion_is_found(source):
    assert any(intrusions(source))
