import ast
import re
from collections import Counter
from pathlib import Path

import pytest
from support import CHECKOUT

import fe_dd

PACKAGE = CHECKOUT / "fe_dd"
PAGE = (CHECKOUT / "docs/internals/architecture.md").read_text(encoding="utf-8")
METHODS = {  # the module or folder of each public method
    name: value.__module__.split(".")[2]
    for name in fe_dd.__all__
    if isinstance(value := getattr(fe_dd, name), type)
    and hasattr(value, "build")
    and value is not fe_dd.Method
    and value.__module__.startswith("fe_dd.methods.")
}


def levels():
    """The row of each module in the architecture page's table of layers, counted from below."""
    table = PAGE.split("## Layers")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    return {name: -row for row, cell in enumerate(rows) for name in re.findall(r"\w+", cell)}


def layer(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def methods_named(source):
    """In imports, in code, and in strings such as "BDF()". Prose may advise a method."""
    for name in imports(source):
        yield from {*name} & {*METHODS, *METHODS.values()}
    for node in ast.walk(ast.parse(source)):
        for value in (getattr(node, field, None) for field in ("id", "attr", "value")):
            if isinstance(value, str) and re.sub(r"\(.*\)$|\($", "", value) in METHODS:
                yield value


def test_the_checkout_is_what_is_tested():
    assert Path(fe_dd.__file__).parent == PACKAGE


def test_the_architecture_page_has_every_layer():
    modules = [*PACKAGE.glob("*.py"), *(path.parent for path in PACKAGE.glob("*/__init__.py"))]
    assert set(levels()) == {path.stem for path in modules}


def test_imports_run_one_way():
    level = levels()
    upwards = [
        (path, name)
        for path in PACKAGE.rglob("*.py")
        for name in imports(path.read_text(encoding="utf-8"))
        if name[0] == "fe_dd" and level[name[1]] > level[layer(path)]
    ]
    assert not upwards


def test_the_core_knows_no_method_by_name_except_where_it_chooses_the_default():
    level, folder = levels(), PACKAGE / "methods"
    methods = {folder / name for name in METHODS.values()}
    core = [
        path
        for path in PACKAGE.rglob("*.py")
        if level[layer(path)] <= level["stepping"]
        and methods.isdisjoint([path.with_suffix(""), *path.parents])
        # `compare` is a user of the stepper, which it runs with each method in turn.
        and path != PACKAGE / "stepping/comparison.py"
        # Earlier checkpoints have a layout for each method.
        and path.parent != PACKAGE / "stepping/migrations"
    ]
    knowing = [path for path in core if any(methods_named(path.read_text(encoding="utf-8")))]
    assert knowing == [folder / "default.py"]


@pytest.mark.parametrize(
    "source",
    [
        "from fe_dd.methods.local_steps.activity import active_share",
        "from ..methods import bdf",
        "isinstance(method, fe_dd.Theta)",
        "method = ETD()",
        "stats.method == 'SBP(order=4, points=3)'",
        "type(method).__name__ == 'Schwarz'",
    ],
)
def test_each_way_to_name_a_method_is_found(source):
    assert any(methods_named(source))


def test_the_architecture_page_names_only_what_exists():
    modules = re.findall(r"`(\w+(?:/\w+)+)`", PAGE)
    assert [
        m for m in modules if not any(PACKAGE.glob(f"{m}.py")) and not (PACKAGE / m).is_dir()
    ] == []
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    defined = {*re.findall(r"^(?:class |)(\w+)", source, re.MULTILINE), "Constant", "Function"}
    assert set(re.findall(r"`([A-Z][a-z]\w+)[`.]", PAGE)) - defined == set()


def test_no_two_classes_share_a_name():
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    counts = Counter(re.findall(r"^class ([A-Z]\w+)", source, re.MULTILINE))
    assert [name for name, count in counts.items() if count > 1] == []
