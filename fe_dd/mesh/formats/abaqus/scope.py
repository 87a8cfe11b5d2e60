"""The numbers and sets of an Abaqus instance, assembly or flat model, each of which has its own."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.contents import Contents, ElementBlock
from fe_dd.mesh.file_errors import damaged
from fe_dd.mesh.formats.abaqus.cards import Card, key_of
from fe_dd.mesh.formats.abaqus.element_types import side_number
from fe_dd.mesh.formats.sides import add_sides, by_block, sides_of
from fe_dd.mesh.indexing import NumberLookup, distinct_indices, joined

_NUMBERS_ONLY = re.compile(r"[\d,\s]*")


@dataclass
class NamedSet:
    """A set or a surface. Its `parts` are arrays of indices of nodes or elements of `Contents`."""

    name: str
    is_internal: bool
    parts: list[NDArray] = field(default_factory=list)
    is_used: bool = False
    """Whether a boundary condition or a load acts on the set."""
    is_secondary: bool = False
    only_boundary: bool = False
    is_unreadable: bool = False


class Scope:
    """The node numbers, element numbers and named sets of one instance, assembly or flat model.

    The kinds of set are "nset", "elset", "surface", "node surface" and "loaded faces". The first
    two also stand for the numbering of nodes and of elements.
    """

    def __init__(self, contents: Contents, instances: dict[str, "Scope"]) -> None:
        self.sets: dict[str, dict[str, NamedSet]] = defaultdict(dict)
        self.nodes = np.empty(0, dtype=int)
        self.type_names: dict[ElementBlock, str] = {
            block: name for scope in instances.values() for block, name in scope.type_names.items()
        }
        self.missing: list[int] = []
        """The element numbers that sets list and the file does not define."""
        self._contents = contents
        self._instances = instances
        self._numbered: dict[str, tuple[NumberLookup, NDArray]] = {}

    def number(self, kind: str, numbers: NDArray, indices: NDArray) -> None:
        """Record the index in `Contents` of each of the file's node or element numbers.

        An element without extent, such as a spring, has the index -1.
        """
        self._numbered[kind] = NumberLookup(numbers), np.append(indices, -1)

    def indices(self, kind: str, numbers: NDArray) -> NDArray:
        """Return the index of each of the file's numbers, or -1 if the number is unknown."""
        numbering, indices = self._numbered[kind]
        positions = numbering.positions(numbers)
        if kind == "elset":
            self.missing += numbers[positions < 0][:1].tolist()
        return indices[positions]

    def extend(self, kind: str, name: str, members: NDArray, is_internal: bool = False) -> NamedSet:
        """Add members to a set, and return the set.

        Abaqus ignores the case of names, so the set keeps the first spelling of its name.
        """
        named = self.sets[kind].setdefault(name.casefold(), NamedSet(name, is_internal))
        named.parts.append(distinct_indices(members))
        return named

    def read_set(self, card: Card) -> None:
        """Read an *Elset or *Nset card."""
        kind, instance = card.keyword, card.options.get("instance")
        if instance and key_of(instance) not in self._instances:
            raise damaged(f"a set refers to the instance {instance!r}, which is not defined")
        source = self._instances[key_of(instance)] if instance else self
        if kind == "nset" and "elset" in card.options:
            members = self.nodes_of(source.members("elset", [card.option("elset")]))
        elif "generate" in card.options:
            members = joined(source._generated(kind, *map(int, row[:3])) for row in card.rows())
        elif _NUMBERS_ONLY.fullmatch(card.data):
            members = source.indices(kind, card.numbers(np.int64))
        else:
            members = source.members(kind, [item for row in card.rows() for item in row])
        self.extend(kind, card.option(kind), members, "internal" in card.options)

    def read_surface(self, card: Card) -> None:
        """Read a *Surface card that lists element sides, elements, nodes or other surfaces."""
        kind = key_of(card.options.get("type") or "element")
        name, is_internal = card.option("name"), "internal" in card.options
        if "combine" in card.options or kind.startswith("cut"):
            self._combine(self.extend("surface", name, joined([]), is_internal), card)
            return
        if "node".startswith(kind):
            members = self.members("nset", [row[0] for row in card.rows()])
            self.extend("node surface", name, members, is_internal)
        if not "element".startswith(kind):
            return
        items_of_side = defaultdict(list)
        for row in card.rows():
            items_of_side[key_of(row[1]).upper() if len(row) > 1 else ""].append(row[0])
        for label, items in items_of_side.items():
            elements = self.members("elset", items)
            # Without a label, the surface consists of the free faces of the elements.
            is_free = label in ("", "EDGE")
            sides = self.sides(elements, label)
            named = self.extend("surface", name, sides, is_internal)
            named.only_boundary |= is_free
            named.is_secondary |= is_free
            # In CalculiX, S1 and S2 of a shell are the cells themselves. Such a surface is
            # secondary, so that it does not change the ids of the element sets.
            named.is_secondary |= label[1:].isdigit() and bool(np.isin(sides, elements).any())

    def _combine(self, named: NamedSet, card: Card) -> None:
        """Fill a surface that is the union of others. Any other combination is unreadable."""
        is_union = "union".startswith(key_of(card.options.get("combine", "none")))
        places = (self.located("surface", item) for row in card.rows() for item in row)
        others = [scope.sets["surface"].get(key) for scope, key in places]
        named.is_secondary, named.is_unreadable = True, not (is_union and all(others))
        for other in filter(None, [] if named.is_unreadable else others):
            named.parts += other.parts
            named.only_boundary |= other.only_boundary
            named.is_unreadable |= other.is_unreadable

    def nodes_of(self, elements: NDArray) -> NDArray:
        """Return the nodes of some elements, with repeats."""
        parts = by_block(self._contents.blocks, elements)
        return joined(block.nodes[elements[rows] - block.start].ravel() for block, rows in parts)

    def sides(self, elements: NDArray, label: str, is_load: bool = False) -> NDArray:
        """Add the side that `label` names on each element, and return the indices of these sides.

        A face of a shell, such as SPOS, is the shell element itself. "EDGE" names every side, and
        so does "" except on a shell. For a load, elements that have no such side are skipped.
        """
        found = []
        for block, rows in by_block(list(self.type_names), elements):
            name, table = self.type_names[block], sides_of("abaqus", block.type.shape)
            own, side = elements[rows], side_number(name, label or "S1")
            if label == "EDGE" or (not label and side is not None):
                sides = np.arange(len(table)).repeat(len(own))
            elif side is None:
                found.append(own)
                continue
            elif is_load and not 0 <= side < len(table):
                continue
            else:
                sides = np.full(len(own), side)
            found.append(add_sides(self._contents, block, np.resize(own, len(sides)), sides, table))
        return joined(found)

    def located(self, kind: str, item: str) -> tuple["Scope", str]:
        """Return the scope and key of a number or set name, which may have an instance prefix."""
        scope, key = self, item.casefold()
        instance, _, rest = key.partition(".")
        if key not in self.sets[kind] and rest and key_of(instance) in self._instances:
            scope, key = self._instances[key_of(instance)], rest
        if key in scope.sets[kind] or key.isdigit():
            return scope, key
        # Blanks are ignored only if no name matches exactly, since quoted names may differ in them.
        return scope, next((name for name in scope.sets[kind] if key_of(name) == key_of(key)), key)

    def _generated(self, kind: str, first: int, last: int | None = None, step: int = 1) -> NDArray:
        # Filter the known numbers, because the range in a damaged file could be too large to build.
        numbers = self._numbered[kind][0].between(first, first if last is None else last)
        return self.indices(kind, numbers[(numbers - first) % max(step, 1) == 0])

    def members(self, kind: str, items: list[str]) -> NDArray:
        """Return the indices in the union of the items, each of which is a number or a set name."""
        numbers, parts = defaultdict(list), []
        for item in dict.fromkeys(items):
            scope, key = self.located(kind, item)
            if key.isdigit():
                numbers[scope].append(int(key))
            elif key in scope.sets[kind]:
                parts += scope.sets[kind][key].parts
            elif kind == "elset":
                raise damaged(f"it refers to the element set {item!r} before defining it")
        numbered = (scope.indices(kind, np.array(listed)) for scope, listed in numbers.items())
        return distinct_indices(joined([*parts, *numbered]))
