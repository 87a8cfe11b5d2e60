"""Finds the nodes that ties, contacts, equations and gap elements couple."""

from collections import defaultdict
from collections.abc import Iterator

from numpy.typing import NDArray

from fe_dd.mesh.contents import ALL_NODES, Constraint
from fe_dd.mesh.formats.abaqus.cards import Card, key_of
from fe_dd.mesh.formats.abaqus.scope import Scope
from fe_dd.mesh.indexing import joined

_PAIRS = {"tie": "*Tie", "contactpair": "*Contact Pair"}
# Couplings whose nodes Abaqus finds by itself.
_IMPLICIT = {
    "embeddedelement": "*Embedded Element",
    "fastener": "*Fastener",
    "shelltosolidcoupling": "*Shell to Solid Coupling",
}
_TEMPERATURE = "11"  # the number of that degree of freedom


def constraints_of(cards: list[Card], scope: Scope) -> Iterator[Constraint]:
    """Yield the constraints among the cards, except those that only make a part rigid."""
    # The cards of one kind are pooled, since they may couple nodes through a reference node.
    items: dict[str, list[str]] = defaultdict(list)
    for card in cards:
        keyword, kind = card.keyword, key_of(card.options.get("type", "")).upper()
        if keyword in _PAIRS:
            for row in card.rows():
                surfaces = [_surface(scope, name) for name in row[:2]]
                yield Constraint(f"{_PAIRS[keyword]} of {row[0]!r}", surfaces=surfaces)
        elif keyword == "contact":
            yield Constraint("*Contact", surfaces=[ALL_NODES])
        elif keyword in _IMPLICIT:
            yield Constraint(_IMPLICIT[keyword])
        elif keyword == "equation":
            items["*Equation"] += [item for row in card.rows() if row[1:] for item in row[::3]]
        elif keyword == "mpc":
            items["*MPC"] += [item for row in card.rows() for item in row[1:]]
        elif keyword == "element" and kind.startswith(("DGAP", "GAP")):
            items[f"{kind} element"] += [item for row in card.rows() for item in row[1:]]
        elif keyword == "kinematiccoupling":
            rows = (row for row in card.rows() if _TEMPERATURE in row[1:])
            items["*Kinematic Coupling"] += [row[0] for row in rows]
        elif (keyword == "kinematic" and any(_TEMPERATURE in row for row in card.rows())) or (
            keyword == "rigidbody" and key_of(card.options.get("isothermal", "no")) != "no"
        ):
            yield Constraint("isothermal coupling")
    yield from (Constraint(name, scope.members("nset", own)) for name, own in items.items() if own)


def _surface(scope: Scope, name: str) -> NDArray | slice:
    """Return the nodes of a surface, or all nodes if it is not known."""
    for kind in ("surface", "node surface"):
        owner, key = scope.located(kind, name)
        if (named := owner.sets[kind].get(key)) and not named.is_unreadable:
            return owner.nodes_of(joined(named.parts)) if kind == "surface" else joined(named.parts)
    return ALL_NODES
