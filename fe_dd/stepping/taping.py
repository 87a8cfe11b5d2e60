"""Shows a stepper's moves to pyadjoint's tape, and keeps its inner work off that tape."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyadjoint import annotate_tape

from fe_dd.adjoint.annotation import set_annotation
from fe_dd.adjoint.operations import Restart, Sample, TapeEntry
from fe_dd.stepping.position import Position


def tape_entries(before: Position, after: Position) -> list[TapeEntry]:
    """Return the operations that lead from one position to the next."""
    if after.step is None:
        return [TapeEntry(Restart())]
    entries = [] if after.step is before.step else after.step.tape()
    if not after.is_between_steps:
        sample = Sample(after.t, after.step.weights(after.t))
        entries.append(TapeEntry(sample, [after.present.u.array_r]))
    return entries


class Annotation:
    """Holds the user's annotation, while it is switched off for the stepper's own work.

    The recorder tapes whole operations, so Firedrake must not tape the calls inside them.
    """

    def __init__(self) -> None:
        self.is_on = annotate_tape()

    def note(self) -> None:
        self.is_on = annotate_tape()

    def pause(self) -> None:
        set_annotation(False)

    def resume(self) -> None:
        set_annotation(self.is_on)

    @contextmanager
    def resumed(self) -> Iterator[None]:
        """Give a callback the user's annotation, which it may switch on or off."""
        self.resume()
        try:
            yield
        finally:
            self.note()
            self.pause()
