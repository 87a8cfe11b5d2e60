"""Checks that the contacts of a problem fit its mesh."""

from collections.abc import Iterable

import firedrake as fd

from fe_dd.arguments import kind_of
from fe_dd.errors import FeDDError
from fe_dd.problem.contact import Contact
from fe_dd.problem.layout import meshes_of

_NODAL = "Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Kong-Mulder-Veldhuizen"


def checked_contacts(given: object, space: fd.FunctionSpace) -> tuple[Contact, ...]:
    """Return the contacts as a tuple, after checking that the mesh and elements support them."""
    contacts = tuple(given) if isinstance(given, Iterable) else () if given is None else (given,)
    for contact in contacts:
        if not isinstance(contact, Contact):
            raise FeDDError(f"contacts must hold Contact objects, not {kind_of(contact)}.")
    if not contacts:
        return ()
    mesh, *others = meshes_of(space)
    if others or mesh.extruded or mesh.geometric_dimension > mesh.topological_dimension:
        raise FeDDError(
            "A Contact needs u on one mesh that is neither extruded nor a surface or curve. "
            "Between submeshes, write the flux as an integral with intersect_measures."
        )
    for element in (part.ufl_element() for part in space):
        if element.family() not in _NODAL or element.mapping() != "identity":
            raise FeDDError(f"A Contact needs Lagrange elements, and u has {element.shortstr()}.")
    return contacts


def check_joints(
    space: fd.FunctionSpace, tags: list[list[int]], contacts: tuple[Contact, ...]
) -> None:
    """Raise an error if two contacts join the same pair of cell groups."""
    pairs = list(map(set, tags))
    for number, pair in enumerate(pairs):
        if pair in pairs[:number]:
            raise FeDDError(
                f"contacts has {contacts[number]} twice. Give each pair of groups a single "
                "Contact, with the sum of the fluxes."
            )
