"""Turns the options into a method, a decomposition and a mesh."""

import ast
import math
import operator
import re
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import firedrake as fd

from fe_dd import _interface
from fe_dd.decomposition import Decomposition
from fe_dd.errors import FeDDError
from fe_dd.mesh import Tags, read_mesh
from fe_dd.methods.protocol import Method

_PUBLIC = {name: getattr(_interface, name) for name in _interface.__all__ if name != "Method"}
_METHODS = {name.lower(): kind for name, kind in _PUBLIC.items() if hasattr(kind, "build")}
_MESH_SETTINGS = "split", "periodic", "part", "straight", "cell_dim", "ignore", "encoding"
_ARITHMETIC: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.Pow: math.pow,
}  # fmt: skip


def method_from(text: str) -> Method:
    """Return the method for a name such as `douglas-kim`, or a call such as `Theta(1/2)`.

    A call is parsed as Python, but is not executed. Its arguments may be literals, arithmetic on
    numbers, and other methods.
    """
    name, bracket, rest = text.strip().partition("(")
    name = re.sub("[-_]", "", name)
    try:
        method = _value(ast.parse(name + (bracket + rest or "()"), mode="eval").body)
    except SyntaxError as error:
        raise FeDDError(f"Cannot read the method {text!r}: {error.msg}.") from error
    except (ValueError, TypeError, ArithmeticError) as error:
        raise FeDDError(f"Cannot read the method {text!r}: {error}") from error
    if not isinstance(method, Method):
        raise FeDDError(f"{text!r} is not a method.")
    return method


def _value(node: ast.expr | None) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.Tuple(entries) | ast.List(entries):
            return [_value(entry) for entry in entries]
        case ast.Dict(keys, values):
            return dict(zip(map(_value, keys), map(_value, values), strict=True))
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return -_number(operand) if isinstance(sign, ast.USub) else _number(operand)
        case ast.BinOp(left, operation, right) if type(operation) in _ARITHMETIC:
            return _ARITHMETIC[type(operation)](_number(left), _number(right))
        case ast.Name(name) | ast.Attribute(ast.Name(), name):
            if name.lower() not in _METHODS:
                raise ValueError(f"{ast.unparse(node)} is not a method. Put text in quotes.")
            return _METHODS[name.lower()]()
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name(), name), arguments, keywords):
            if (kind := _METHODS.get(name.lower())) is None:
                known = ", ".join(kind.__name__ for kind in _METHODS.values())
                raise FeDDError(f"There is no method {name!r}. The methods are {known}.")
            return kind(*map(_value, arguments), **{str(k.arg): _value(k.value) for k in keywords})
    shown = ast.unparse(node) if node else "**"
    raise ValueError(
        f"{shown} is not a number, text or method. To use it, set METHOD in the form file."
    )


def _number(node: ast.expr) -> float:
    if not isinstance(value := _value(node), int | float):
        raise ValueError(f"{ast.unparse(node)} is not a number.")
    return value


def decomposition_from(text: str, mesh: fd.MeshGeometry) -> Decomposition:
    """Return the decomposition for a text such as `tags`, `layers:8` or `boxes:4x4`."""
    text = str(text).strip().lower()
    if text == "tags":
        return Decomposition.from_tags(mesh)
    if match := re.fullmatch(r"(?:partition:)?(\d+)", text):
        return Decomposition.partition(mesh, int(match[1]))
    if match := re.fullmatch(r"layers:(\d+)", text):
        return Decomposition.layers(mesh, int(match[1]))
    if match := re.fullmatch(r"(?:boxes:)?(\d+(?:[x,]\d+)*)", text):
        return Decomposition.boxes(mesh, [int(count) for count in re.split("[x,]", match[1])])
    raise FeDDError(f"Subdomains must be tags, layers:N, boxes:NxM or partition:N, not {text!r}.")


def mesh_from(
    path: str | Path, options: Namespace, names: Mapping[str, Any]
) -> tuple[fd.MeshGeometry, Tags]:
    """Read a mesh as the options say, or else as the `names` of a form file do."""
    given = vars(options) | {"split": _pairs(options.split) or None}
    settings: dict[str, Any] = {"size": options.size, "regions": options.regions}
    for name in _MESH_SETTINGS:
        if (value := names.get(name.upper()) if given[name] is None else given[name]) is not None:
            settings[name] = value
    return read_mesh(path, **settings)


def _pairs(texts: list[str] | None) -> list[tuple[int | str, int | str]]:
    """Return the pairs of cell groups for texts such as `chip,lid`."""
    pairs = []
    for text in texts or ():
        if len(names := [name.strip() for name in text.split(",")]) != 2:
            raise FeDDError(f"--split takes two cell groups, such as chip,lid, not {text!r}.")
        a, b = (int(name) if name.isdecimal() else name for name in names)
        pairs.append((a, b))
    return pairs
