"""Chooses the cell field that holds region numbers, in formats that have no groups."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Contents, ElementSet, Field
from fe_dd.mesh.indexing import joined, split_by

# The usual names of region fields, each with the value that means "in no group".
_CONVENTIONAL = {"MaterialIDs": None, "gmsh:physical": 0, "CellEntityIds": -1}
# Fields with these prefixes hold ghost flags or element numbers.
_BOOKKEEPING_PREFIXES = ("vtk", "GlobalElementId", "PedigreeElementId", "bulk_")
# On more cells than this, a field whose values are all different is taken for cell numbers.
_FEW_CELLS = 100


def groups_from_fields(
    contents: Contents, dim: int, wanted: Sequence[str] | None
) -> list[ElementSet]:
    """Return one group for each value of the region field, on the cells and on the facets.

    `wanted` names the fields to use. If it is None, the field is detected.
    """
    integer_fields = [field for field in contents.fields if _is_integer_valued(field.values)]
    for name in wanted or ():
        if all(field.name != name for field in integer_fields):
            names = _listed(integer_fields)
            remedy = f"Pass regions= one of {names}" if names else "Leave out regions="
            raise FeDDError(f"it has no integer cell field {name!r}. {remedy}.")
    if not integer_fields or (wanted is not None and not wanted):
        return []
    groups = []
    for kind, kind_dim in (("cells", dim), ("facets", dim - 1)):
        is_of_kind = np.zeros(contents.element_count, dtype=bool)
        is_of_kind[joined(block.elements for block in contents.blocks_of(kind_dim))] = True
        field = _choose(_restricted(integer_fields, is_of_kind), wanted or (), kind)
        if field is not None:
            groups += [
                ElementSet(None, value, elements)
                for value, elements in split_by(field.values, field.elements)
                if value != _CONVENTIONAL.get(field.name)
            ]
    return groups


def _is_integer_valued(values: NDArray) -> bool:
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        return False
    return bool(np.isfinite(values).all() and (values == values.round()).all())


def _restricted(fields: list[Field], is_kept: NDArray) -> list[Field]:
    """Return the fields restricted to some elements, with fields of the same name joined."""
    result = []
    for name in dict.fromkeys(field.name for field in fields):
        parts = [field for field in fields if field.name == name]
        elements = joined(part.elements for part in parts)
        values = np.concatenate([part.values for part in parts])
        kept = is_kept[elements]
        if kept.any():
            result.append(Field(name, elements[kept], values[kept], parts[0].holds_tags))
    return result


def _choose(fields: list[Field], wanted: Sequence[str], kind: str) -> Field | None:
    """Return the field that holds the regions, or None. Raise an error if several qualify."""
    candidates = (
        [field for field in fields if field.name in wanted]
        or [field for field in fields if field.name in _CONVENTIONAL]
        or [field for field in fields if _is_plain_candidate(field)]
        or [field for field in fields if field.holds_tags]
    )
    if len(candidates) > 1:
        example = candidates[0].name if kind == "cells" else ("<cell field>", candidates[0].name)
        raise FeDDError(
            f"several fields could hold the groups of its {kind}: {_listed(candidates)}. "
            f"Choose one, as in regions={example!r}, or none with regions=()."
        )
    return candidates[0] if candidates else None


def _is_plain_candidate(field: Field) -> bool:
    if field.values.dtype.kind == "f" or field.name.startswith(_BOOKKEEPING_PREFIXES):
        return False
    return len(field.values) <= _FEW_CELLS or len(np.unique(field.values)) < len(field.values)


def _listed(fields: list[Field]) -> str:
    return ", ".join(map(repr, dict.fromkeys(field.name for field in fields)))
