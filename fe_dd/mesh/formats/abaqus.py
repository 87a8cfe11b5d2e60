"""Abaqus input files, flat or with parts and instances, which meshio would confuse."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Contents, Group, damaged
from fe_dd.mesh.formats.abaqus_cards import Card, read_cards
from fe_dd.mesh.formats.abaqus_scope import Scope
from fe_dd.mesh.formats.abaqus_types import abaqus_type
from fe_dd.mesh.formats.quadratic import as_written
from fe_dd.mesh.indexing import joined

_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")


def read_abaqus(path: Path) -> Contents:
    """Read the nodes, elements, element sets and surfaces."""
    model, instances = _model_and_instances(path)
    contents = Contents(np.empty((0, 3)))
    scopes: dict[str, Scope] = {}
    for name, (placement, cards) in instances.items():
        scopes[name.casefold()] = _read_scope(cards, placement, contents, {})
    assembly = _read_scope(model, [], contents, scopes)

    for name in instances:
        scope = scopes[name.casefold()]
        for kind, sets in scope.sets.items():
            for key, named in sets.items():
                if len(instances) > 1 or key in assembly.sets[kind]:
                    named.name = f"{name}.{named.name}"
    for scope in [*scopes.values(), assembly]:
        for kind, sets in scope.sets.items():
            for named in sets.values():
                if named.is_internal:
                    continue
                if kind == "nset":
                    contents.add_node_set(named.name, None, joined(named.parts))
                else:
                    contents.groups.append(Group(named.name, None, joined(named.parts)))
    return contents


def _model_and_instances(
    path: Path,
) -> tuple[list[Card], dict[str, tuple[list[list[str]], list[Card]]]]:
    """The cards outside all parts, and for each instance its placement and its cards."""
    model: list[Card] = []
    parts: dict[str, tuple[str, list[Card]]] = {}
    instances = {}
    current, open_blocks = model, 0
    for card in read_cards(path):
        if card.keyword in _GENERATORS or (card.keyword == "system" and card.rows()):
            raise FeDDError(
                f"*{card.keyword.title()} is not supported. Import the file into Abaqus/CAE and "
                "write it again, which lists every node and element."
            )
        open_blocks += card.keyword in ("part", "instance", "assembly")
        open_blocks -= card.keyword in ("end part", "end instance", "end assembly")
        if card.keyword == "part":
            current = []
            parts[card.option("name").casefold()] = card.option("name"), current
        elif card.keyword == "instance":
            current = list(parts[card.option("part").casefold()][1])
            instances[card.option("name")] = card.rows(), current
        elif card.keyword in ("end part", "end instance"):
            current = model
        else:
            current.append(card)
    if open_blocks > 0:
        raise damaged("a *Part, *Instance or *Assembly has no *End")
    return model, instances or {name: ([], cards) for name, cards in parts.values()}


def _read_scope(
    cards: list[Card], placement: list[list[str]], contents: Contents, instances: dict[str, Scope]
) -> Scope:
    scope = Scope(contents, instances)
    _read_nodes([card for card in cards if card.keyword == "node"], placement, scope, contents)
    _read_elements([card for card in cards if card.keyword == "element"], scope, contents)
    for card in cards:
        if card.keyword in ("elset", "nset"):
            scope.read_set(card)
    for card in cards:
        if card.keyword == "surface":
            scope.read_surface(card)
        # A set that CAE made up for a material is a region all the same.
        section = scope.sets["elset"].get(card.options.get("elset", "").casefold())
        if section and card.keyword.endswith("section"):
            section.is_internal = False
    return scope


def _read_nodes(
    cards: list[Card], placement: list[list[str]], scope: Scope, contents: Contents
) -> None:
    tables = [_node_table(card) for card in cards]
    table = np.concatenate([np.empty((0, 4)), *tables])
    scope.number("nset", table[:, 0], len(contents.points) + np.arange(len(table)))
    contents.points = np.concatenate([contents.points, _placed(table[:, 1:], placement)])
    for card, own in zip(cards, tables, strict=True):
        if "nset" in card.options:
            scope.extend("nset", card.option("nset"), scope.indices("nset", own[:, 0]))


def _node_table(card: Card) -> NDArray:
    """Rows of number, x, y, z. A line may stop early, or go on with a normal."""
    if card.options.get("system", "R").upper() != "R":
        raise FeDDError("only Cartesian *Node coordinates are supported. Write them as x, y, z.")
    values, starts = card.numbers_by_line()
    columns = np.arange(4)
    is_given = columns < np.diff(starts, append=len(values))[:, None]
    return np.where(is_given, values.take(starts[:, None] + columns, mode="clip"), 0)


def _placed(points: NDArray, placement: list[list[str]]) -> NDArray:
    """An instance is shifted, and then turned about the axis through two points."""
    for row in (np.array(row, dtype=float) for row in placement):
        if len(row) == 7:
            origin, axis = row[:3], row[3:6] - row[:3]
            turn = Rotation.from_rotvec(row[6] * axis / np.linalg.norm(axis), degrees=True)
            points = origin + turn.apply(points - origin)
        else:
            points = points + np.pad(row, (0, 3 - len(row)))
    return points


def _read_elements(cards: list[Card], scope: Scope, contents: Contents) -> None:
    numbers, indices = [], []
    for card in cards:
        kind = abaqus_type(card.option("type"), len(card.first_row()) - 1)
        elements = np.empty(0, dtype=int)
        if kind is not None:
            values = card.numbers(np.int64)
            if len(values) % (len(kind) + 1):
                raise damaged(f"an element of type {card.option('type')} lacks some of its nodes")
            table = values.reshape(-1, len(kind) + 1)
            nodes = scope.indices("nset", table[:, 1:])
            elements = contents.add(as_written(kind, nodes, contents.points), nodes)
            numbers.append(table[:, 0])
            indices.append(elements)
        if "elset" in card.options:
            scope.extend("elset", card.option("elset"), elements)
    scope.number("elset", joined(numbers), joined(indices))
