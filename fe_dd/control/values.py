"""The immutable records of which the state of a run consists."""

from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, dataclass_transform

from numpy.typing import NDArray

# Marks an array whose last axis runs over this rank's unknowns. Others are the same on all ranks.
Nodal = Annotated[NDArray, "nodal"]


def transient(default: Any = None) -> Any:
    """Declare a field of a `Value` that a checkpoint leaves out, and that then has its default."""
    return field(default=default, metadata={"transient": True})


@dataclass_transform(frozen_default=True, eq_default=False)
class Value:
    """The base of a frozen dataclass that a checkpoint can hold.

    Its fields are numbers, text, None, arrays, vectors laid out like u, `Function`s, other values,
    and tuples or dictionaries of these. Nobody changes an array or a vector once it is in a value.
    An array over this rank's unknowns must be annotated as `Nodal`.

    A checkpoint records the names of the class and its fields, so renaming them needs a migration.
    """

    kinds: ClassVar[dict[str, type["Value"]]] = {}

    def for_checkpoint(self) -> "Value":
        """Return the value as a checkpoint holds it, if that takes a conversion."""
        return self

    def __init_subclass__(cls) -> None:
        if (known := Value.kinds.get(cls.__name__, cls)).__module__ != cls.__module__:
            raise TypeError(f"{known.__module__} already has a Value named {cls.__name__}.")
        Value.kinds[cls.__name__] = dataclass(frozen=True, eq=False)(cls)
