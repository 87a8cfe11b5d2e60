"""How an outer method passes an argument to the system that an inner method steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

T = TypeVar("T")


class Parameter(Generic[T]):
    """An argument of a system's terms, which is bound for the length of a `with` block.

    An inner method is built once for its system, and keeps its factors. It knows nothing of what
    the outer method supplies to each of its steps, so that cannot be an argument of the step.
    Outside the block the parameter has its default, so nothing carries over between steps.
    """

    def __init__(self, default: T) -> None:
        self._value = default

    @property
    def value(self) -> T:
        return self._value

    @contextmanager
    def bound(self, value: T) -> Iterator[None]:
        outside, self._value = self._value, value
        try:
            yield
        finally:
            self._value = outside
