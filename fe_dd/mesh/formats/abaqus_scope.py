"""An Abaqus instance, assembly or flat model: each has its own numbers and its own set names."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.contents import Contents, damaged
from fe_dd.mesh.formats.abaqus_cards import Card
from fe_dd.mesh.formats.abaqus_types import SIDES
from fe_dd.mesh.formats.sides import add_sides
from fe_dd.mesh.indexing import Numbering, joined, split_by

_NUMBERS_ONLY = re.compile(r"[\d,\s]*")
_SIDE = re.compile(r"(?:S|E|END)(\d)", re.IGNORECASE)


@dataclass
class NamedSet:
    """Indices into the nodes or elements of `Contents`."""

    name: str
    is_internal: bool
    parts: list[NDArray] = field(default_factory=list)


class Scope:
    """Numbers and sets, by kind: "nset" for nodes, "elset" for elements, "surface" for sides."""

    def __init__(self, contents: Contents, instances: dict[str, "Scope"]) -> None:
        self.sets: dict[str, dict[str, NamedSet]] = defaultdict(dict)
        self._contents = contents
        self._instances = instances
        self._numbered: dict[str, tuple[Numbering, NDArray]] = {}

    def number(self, kind: str, numbers: NDArray, indices: NDArray) -> None:
        """Say which indices the file's numbers stand for."""
        self._numbered[kind] = Numbering(numbers), np.append(indices, -1)

    def indices(self, kind: str, numbers: NDArray) -> NDArray:
        """The indices of the file's numbers, with -1 for an unknown one."""
        numbering, indices = self._numbered[kind]
        return indices[numbering.positions(numbers)]

    def extend(self, kind: str, name: str, members: NDArray, is_internal: bool = False) -> None:
        """Add to a set. Abaqus ignores the case of names, so the first spelling is kept."""
        named = self.sets[kind].setdefault(name.casefold(), NamedSet(name, is_internal))
        named.parts.append(members[members >= 0])

    def read_set(self, card: Card) -> None:
        """Take in an *Elset or *Nset."""
        kind, instance = card.keyword, card.options.get("instance")
        if instance and instance.casefold() not in self._instances:
            raise damaged(f"a set refers to the instance {instance!r}, which is not defined")
        source = self._instances[instance.casefold()] if instance else self
        if "generate" in card.options:
            members = joined(source._generated(kind, *map(int, row)) for row in card.rows())
        elif _NUMBERS_ONLY.fullmatch(card.data):
            members = source.indices(kind, card.numbers(np.int64))
        else:
            members = source._members(kind, [item for row in card.rows() for item in row])
        self.extend(kind, card.option(kind), members, "internal" in card.options)

    def read_surface(self, card: Card) -> None:
        """Take in a *Surface made of element sides."""
        if card.options.get("type", "element").lower() != "element":
            return
        name = card.option("name")
        items_of_side = defaultdict(list)
        for row in card.rows():
            items_of_side[row[1].upper() if len(row) > 1 else ""].append(row[0])
        if "combine" in card.options or "" in items_of_side:
            self._contents.notices.append(
                f"the surface {name!r} does not list its element faces and was left out. "
                "Give each line a face (S1, S2, ...) to use it."
            )
            return
        for side, items in items_of_side.items():
            members = self._members("elset", items)
            # SPOS and SNEG are the faces of a shell: the elements themselves.
            if numbered := _SIDE.fullmatch(side):
                members = self._sides(members[members >= 0], int(numbered[1]) - 1)
            self.extend("surface", name, members, "internal" in card.options)

    def _generated(self, kind: str, first: int, last: int, step: int = 1) -> NDArray:
        # Filtering the known numbers never allocates a range that the file merely claims.
        numbers = self._numbered[kind][0].between(first, last)
        return self.indices(kind, numbers[(numbers - first) % max(step, 1) == 0])

    def _members(self, kind: str, items: list[str]) -> NDArray:
        """The union of numbers and set names, each perhaps after an instance name and a dot."""
        numbers, parts = defaultdict(list), []
        for item in items:
            scope, key = self, item.casefold()
            instance, _, rest = key.partition(".")
            if key not in self.sets[kind] and rest and instance in self._instances:
                scope, key = self._instances[instance], rest
            if key.isdigit():
                numbers[scope].append(int(key))
            elif key in scope.sets[kind]:
                parts += scope.sets[kind][key].parts
            elif kind == "elset":
                raise damaged(f"it refers to the element set {item!r} before defining it")
        return joined([*parts, *(s.indices(kind, np.array(n)) for s, n in numbers.items())])

    def _sides(self, elements: NDArray, side: int) -> NDArray:
        blocks = list(self._contents.blocks)
        owners = np.searchsorted([block.start for block in blocks], elements, "right") - 1
        return joined(
            add_sides(
                self._contents,
                blocks[owner],
                chosen,
                np.full(len(chosen), side),
                SIDES[blocks[owner].type.shape],
            )
            for owner, chosen in split_by(owners, elements)
        )
