"""Gives a DMPlex several edges between the same two vertices, as a coarse periodic mesh needs.

PETSc identifies an edge or a face by its vertices, and so creates only one where there should be
two.
"""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.mesh.shapes import Shape


def with_copied_edges(
    plex: PETSc.DMPlex, shape: Shape, corners: NDArray, copies: NDArray
) -> PETSc.DMPlex:
    """Return a DMPlex with the same cells and vertices, and with duplicated edges and faces.

    `copies` says which copy of each of its edges a cell has, as in `SerialCells.edge_copies`.
    """
    originals = list(range(plex.getChart()[1]))
    cones = [plex.getCone(point).tolist() for point in originals]
    known: dict[tuple[int, tuple[int, ...]], int] = {}
    used: set[int] = set()

    def copy_of(point: int, cone: list[int], number: int = 0) -> int:
        """Return the copy of a point that has this cone and number, creating it if necessary."""
        key = point, (*cone, number)
        if key not in known:
            known[key] = len(cones) if point in used else point
            if point in used:
                originals.append(point)
                cones.append(cone)
            cones[known[key]] = cone
            used.add(point)
        return known[key]

    def part_of(point: int, numbers: dict[frozenset[int], int]) -> int:
        """Return the copy of an edge or a face that belongs to a cell with these edge copies."""
        cone = plex.getCone(point).tolist()
        if len(cone) == 2:
            return copy_of(point, cone, numbers[frozenset(cone)])
        return copy_of(point, [part_of(edge, numbers) for edge in cone])

    edges = len(corners) + corners[:, np.array(shape.edges)]
    is_doubled = np.zeros(len(cones), dtype=bool)
    is_doubled[edges[copies > 0]] = True
    for cell in np.flatnonzero(is_doubled[edges].all(axis=2).any(axis=1)):
        numbers = dict(
            zip(map(frozenset, edges[cell].tolist()), copies[cell].tolist(), strict=True)
        )
        cones[cell] = [part_of(facet, numbers) for facet in cones[cell]]
    return _rebuilt(plex, originals, cones)


def _rebuilt(plex: PETSc.DMPlex, originals: list[int], cones: list[list[int]]) -> PETSc.DMPlex:
    """Return a new DMPlex with these cones, in which point i is a copy of `originals[i]`.

    Each copy is numbered next to its original, which keeps the points of each depth contiguous.
    """
    number = np.argsort(np.argsort(originals, kind="stable")).astype(PETSc.IntType)
    result = PETSc.DMPlex().create(plex.comm)
    result.setDimension(plex.getDimension())
    result.setChart(0, len(cones))
    for point, cone in zip(number, cones, strict=True):
        result.setConeSize(point, len(cone))
    result.setUp()
    for point, original, cone in zip(number, originals, cones, strict=True):
        result.setCone(point, number[cone], plex.getConeOrientation(original))
    result.symmetrize()
    result.stratify()
    result.setCoordinateDim(plex.getCoordinateDim())
    result.getCoordinateDM().setLocalSection(plex.getCoordinateSection())
    result.setCoordinatesLocal(plex.getCoordinatesLocal())
    return result
