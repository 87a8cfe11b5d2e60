"""Checks on the numbers and choices that users pass."""

import math
from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any

from fe_dd.errors import FeDDError

_MOST_COUNT = 10**6  # of subdomains, layers of overlap, substeps or sweeps; the manual states it


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return a number or a Firedrake `Constant` as a finite float between `low` and `high`."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        text = repr(value) if len(repr(value)) < 80 else kind_of(value)
        raise FeDDError(f"{name} must be a finite number, not {text}.")
    if not low <= number <= high:
        raise FeDDError(f"{name} must lie between {low:g} and {high:g}, not {number:g}.")
    return number


def positive(name: str, value: Any) -> float:
    """Return the argument called `name` as a finite, positive float."""
    number = real(name, value)
    if number <= 0:
        raise FeDDError(f"{name} must be positive, not {number:g}.")
    return number


def whole(name: str, value: Any, least: int, most: float = _MOST_COUNT) -> int:
    """Return the argument called `name` as an int between `least` and `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise FeDDError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise FeDDError(f"{name} is past its limit, which is {most:,}.")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    """Raise an error unless the argument called `name` equals one of `choices`."""
    if not any(value == choice for choice in choices):
        raise FeDDError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def known_tag(tag: Any, groups: Mapping[str, int], kind: str) -> int:
    """Return the id of a cell or facet group of the mesh, given its id or its name."""
    if isinstance(tag, str) and tag in groups:
        return groups[tag]
    if isinstance(tag, Integral) and tag in groups.values():
        return int(tag)
    known = ", ".join(tag_title(number, groups) for number in sorted(set(groups.values())))
    advice = f"Its {kind} tags are {known}." if groups else f"It has no {kind} tags at all."
    raise FeDDError(f"The mesh has no {kind} tag {tag!r}. {advice}")


def tag_title(tag: int, groups: Mapping[str, int]) -> str:
    """Return a tag and its names for a message, such as `3 ('chip')`."""
    names = [repr(name) for name, number in groups.items() if number == tag and name != str(tag)]
    return f"{tag} ({', '.join(names)})" if names else str(tag)


def kind_of(value: object) -> str:
    """Return a description of the value's type for a message."""
    return f"a value of type {type(value).__name__}"


def as_number(value: Any) -> object:
    """Return a number or a `Constant` as a float, and for anything else the name of its type."""
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return type(value).__name__
