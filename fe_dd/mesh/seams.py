"""Finds the places where a mesh would insulate what its geometry or its file joins."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.cells import Cells, point_text
from fe_dd.mesh.contents import Contents
from fe_dd.mesh.facets import Facets
from fe_dd.mesh.facing import facing_sides
from fe_dd.mesh.groups import Stratum
from fe_dd.mesh.indexing import split_by
from fe_dd.mesh.options import Options
from fe_dd.mesh.overlaps import overlaps
from fe_dd.mesh.separation import SplitPairs

# What a problem needs in order to close a seam. Each is also the name of a DMPlex label.
CONTACT, TIE, CONTINUITY = "Needs Contact", "Needs Tie", "Needs Continuity"


@dataclass
class Seam:
    """Two sets of cells between which nothing would flow, although something should."""

    sides: tuple[NDArray, NDArray]
    needs: str
    finding: str
    remedy: str


def seams_of(
    contents: Contents,
    cells: Cells,
    facets: Facets,
    groups: list[Stratum],
    split: SplitPairs,
    options: Options,
) -> list[Seam]:
    """Return the seams of a mesh, except those that the options declare to be meant.

    The first slit also gets a warning, since the mesh may be used without a `Problem`.
    """
    region = _regions(len(cells), groups)
    facing, is_hanging = facing_sides(cells, facets)
    facing, is_hanging = np.concatenate([facing, facing[:, ::-1]]), np.tile(is_hanging, 2)
    sides, others = np.concatenate(
        [facing // [1, facets.per_cell], overlaps(cells, facets, region)]
    ).T
    owners, vertices = sides // facets.per_cell, facets.corners[sides]
    is_attached = (vertices[:, :, None] == cells.corners[others][:, None]).any(axis=(1, 2))
    is_hanging = np.pad(is_hanging, (0, len(sides) - len(is_hanging))) & is_attached

    seams = []
    if "slits" not in options.ignore:
        pairs = np.column_stack([owners, others])
        pairs = np.take_along_axis(pairs, region[pairs].argsort(axis=1), axis=1)
        rows = np.flatnonzero(~split.separates(owners, others))
        for _, own in split_by(region[pairs[rows]] @ [region.max() + 1, 1], rows):
            first = own[is_hanging[own].argmax()]
            place = point_text(cells.vertices[vertices[first]].mean(axis=0))
            names = _separate_groups(pairs[first], groups)
            seams.append(_slit(pairs[own], place, names, is_hanging[first], cells.fills_space))
        seams += _branches(cells, facets)
        contents.notices += [f"{seam.finding}. {seam.remedy}" for seam in seams[:1]]
    if "constraints" not in options.ignore:
        is_on_slit = split.shared_vertices(cells)
        is_on_slit[vertices] = is_on_slit[cells.corners[np.setdiff1d(others, owners)]] = True
        seams += _lost_constraints(contents, cells, is_on_slit)
    return seams


def _regions(count: int, groups: list[Stratum]) -> NDArray:
    """Return a number for each cell that it shares with the cells that are in the same groups."""
    region, free = np.zeros(count, dtype=np.int64), 1
    for group in groups:
        old, new = np.unique(region[group.members], return_inverse=True)
        region[group.members], free = free + new, free + len(old)
    return region


def _separate_groups(cells: NDArray, groups: list[Stratum]) -> tuple[str, str] | None:
    """Return the names of the smallest groups of two cells that have no cell in common."""
    ordered = sorted(groups, key=lambda group: len(group.members))
    firsts, seconds = ([group for group in ordered if cell in group.members] for cell in cells)
    pairs = ((first, second) for first in firsts for second in seconds)
    return next(
        ((x.name, y.name) for x, y in pairs if not np.isin(x.members, y.members).any()), None
    )


def _slit(
    pairs: NDArray, place: str, names: tuple[str, str] | None, is_hanging: bool, fills_space: bool
) -> Seam:
    """Return the seam between pairs of cells, with the advice that suits their groups."""
    which = "two parts" if names is None else f"{names[0]!r} and {names[1]!r}"
    finding = (
        f"it has hanging nodes near {place}, where the facets of {which} do not match"
        if is_hanging
        else f"{which} touch or overlap near {place} but share no nodes there"
    )
    remedy = "Nothing would flow there. Make the cells share their facets in your mesher, in Gmsh "
    remedy += "with BooleanFragments or Coherence"
    if fills_space and names is None:
        remedy += ", or put each side into a group of its own and join them by a Contact"
    elif fills_space:
        remedy += f", or read the mesh with split=[{names}] and add Contact{names} to the Problem"
    meant = "ignore='slits'" if names is None else f"split=[{names}]"
    remedy += f". If the slit is meant, only read the mesh with {meant}."
    # The nodes that both sides share would short-circuit a conductance.
    return Seam((pairs[:, 0], pairs[:, 1]), TIE if is_hanging else CONTACT, finding, remedy)


def _branches(cells: Cells, facets: Facets) -> Iterator[Seam]:
    if len(facets.branches):
        place = point_text(cells.vertices[facets.corners[facets.branches[0]]].mean(axis=0))
        owners = facets.branches // facets.per_cell
        yield Seam(
            (owners, owners),
            CONTINUITY,
            f"more than two cells share the facet near {place}",
            "A dS integral sees only two of them, so use continuous elements. If the others are "
            "meant to be cut off, read the mesh with ignore='slits'.",
        )


def _lost_constraints(contents: Contents, cells: Cells, is_on_slit: NDArray) -> Iterator[Seam]:
    """Yield the constraints that reach beyond the slits, where no Contact can stand for them."""
    for constraint in contents.constraints:
        listed = (cells.vertex_of_node[n] for n in constraint.surfaces or [constraint.nodes])
        parts = [np.unique(vertices[vertices >= 0]) for vertices in listed]
        if constraint.surfaces:
            is_lost = all(map(len, parts)) and not all(is_on_slit[part].any() for part in parts)
        else:
            is_lost = len(parts[0]) > 1 and not is_on_slit[parts[0]].all()
        if is_lost:
            held = np.flatnonzero(np.isin(cells.corners, np.concatenate(parts)).any(axis=1))
            yield Seam(
                (held, held),
                CONTACT,
                f"its {constraint.name} couples nodes in a way that fe_dd cannot reproduce",
                "A Contact joins only parts that touch and share no nodes. Close any gap in your "
                "mesher, or read the mesh with ignore='constraints' to solve without the coupling.",
            )
