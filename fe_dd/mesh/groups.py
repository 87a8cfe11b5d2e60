"""Gives each group of cells or facets a name of its own and an id that Firedrake accepts."""

from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.contents import Contents, Group
from fe_dd.mesh.indexing import distinct_indices
from fe_dd.mesh.tags import free_name

_UNMARKED = -1  # PETSc and Firedrake both take it to mean "in no group"


@dataclass
class Stratum:
    """A group as the mesh will have it."""

    name: str
    id: int
    members: NDArray


def strata_from(contents: Contents, members_of_element: NDArray) -> list[Stratum]:
    """The groups that have members, given the members (or -1) that each element stands for."""
    found = [(g, distinct_indices(members_of_element[g.elements])) for g in contents.groups]
    found = [(group, members) for group, members in found if len(members)]
    ids = _ids([group for group, _ in found])

    # A name from the file goes before the same text made from a number.
    taken: dict[str, int] = {}
    for index in sorted(range(len(found)), key=lambda i: not found[i][0].name):
        group = found[index][0]
        name = _readable(group.name, contents) if group.name else str(group.number)
        taken[free_name(name, ids[index], taken)] = ids[index]
    names = {number: name for name, number in taken.items()}
    return [Stratum(names[i], i, members) for i, (_, members) in zip(ids, found, strict=True)]


def note_stray_facets(contents: Contents, dim: int, side_of_element: NDArray) -> None:
    """Tell the user of groups whose elements have the dimension of facets but border no cell."""
    is_stray = np.zeros(contents.element_count, dtype=bool)
    for block in contents.blocks_of(dim - 1):
        is_stray[block.elements] = side_of_element[block.elements] < 0
    names = [g.name or str(g.number) for g in contents.groups if is_stray[g.elements].any()]
    if names:
        contents.notices.append(
            f"some elements of {', '.join(map(repr, names))} are not facets of any cell and were "
            "left out. Embed them in the region that they cross, or save the cells next to them."
        )


def _ids(groups: list[Group]) -> list[int]:
    """The file's own numbers where they are usable, else the lowest free positive ones."""
    own = {group.number for group in groups}
    spare = (number for number in count(1) if number not in own)
    ids: dict[int, None] = {}
    for group in groups:
        number = group.number
        if number is None or number == _UNMARKED or abs(number) >= 2**31 or number in ids:
            number = next(spare)
        ids[number] = None
    return list(ids)


def _readable(name: str, contents: Contents) -> str:
    """Readers keep the bytes that are not UTF-8 as surrogates, for this one place to decode."""
    raw = name.encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        guess = raw.decode("cp1252", errors="backslashreplace")
        contents.notices.append(
            f"a group name is not UTF-8 and was read as Windows-1252: {guess!r}. "
            "If that is wrong, save the file as UTF-8."
        )
        return guess
