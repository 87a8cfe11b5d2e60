"""Methods and decompositions from their names on the command line."""

import ast
import re
from typing import Any

import firedrake as fd

from fe_dd import _interface
from fe_dd.decomposition import Decomposition
from fe_dd.errors import FeDDError
from fe_dd.methods.protocol import Method

_PUBLIC = {name: getattr(_interface, name) for name in _interface.__all__ if name != "Method"}
_METHODS = {name.lower(): kind for name, kind in _PUBLIC.items() if hasattr(kind, "build")}


def method_from(text: str) -> Method:
    """`douglas-kim`, or a call as in Python with literals and other methods as arguments."""
    name, bracket, rest = text.strip().partition("(")
    try:
        tree = ast.parse(re.sub("[-_]", "", name) + (bracket + rest or "()"), mode="eval")
        method = _value(tree.body)
    except (SyntaxError, ValueError, TypeError) as error:
        raise FeDDError(f"Cannot make a method of {text!r}: {error}") from error
    if not isinstance(method, Method):
        raise FeDDError(f"{text!r} is not a method.")
    return method


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Name) and node.id.lower() in _METHODS:
        node = ast.Call(node, [], [])
    if isinstance(node, ast.Name):
        raise ValueError(f"{node.id} is no method. Put text in quotes.")
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return ast.literal_eval(node)
    if (kind := _METHODS.get(node.func.id.lower())) is None:
        known = ", ".join(kind.__name__ for kind in _METHODS.values())
        raise FeDDError(f"There is no method {node.func.id!r}. The methods are {known}.")
    return kind(*map(_value, node.args), **{str(k.arg): _value(k.value) for k in node.keywords})


def decomposition_from(text: str, mesh: fd.MeshGeometry) -> Decomposition:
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
