"""Which of the frames or rows that are already in a file a run goes on from."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from fe_dd.linalg.parallel import warn

_LOG = logging.getLogger("fe_dd")


class Start(NamedTuple):
    """Of a run.

    Attributes
    ----------
    is_shown
        Whether the user has asked to see this time.
    continues
        Whether the stepper has come here by its own steps, or by a restart.
    is_restored
        Whether u is that of a checkpoint.
    """

    t: float
    is_shown: bool = True
    continues: bool = False
    is_restored: bool = False

    def kept(self, times: Sequence[float], path: Path, comm: MPI.Comm) -> int:
        """How many entries stay: those before the start, and one at it that ends a run.

        The user is told of any later ones, which belong to another course of events. Collective.
        """
        before = next((n for n, t in enumerate(times) if t > self.t or self.is_at(t)), len(times))
        has_present = before < len(times) and self.is_at(times[before])
        later = len(times) - before - has_present
        if later and before and not self.continues:
            warn(
                f"This run starts at t = {self.t:g}, inside the results in {path}. It keeps the "
                f"{before} earlier ones, and replaces those up to t = {times[-1]:g}."
            )
        elif later:
            tell(f"the results in {path} from t = {self.t:g} to {times[-1]:g} are replaced.", comm)
        stays = self.is_restored or (before > 0 and not (later and self.is_shown))
        return before + (has_present and stays)

    def is_at(self, t: float) -> bool:
        return math.isclose(t, self.t, rel_tol=1e-14)


def tell(message: str, comm: MPI.Comm) -> None:
    """Of something that the user has most likely meant, so that a warning would be too much."""
    if comm.rank == 0:
        _LOG.warning("fe_dd: %s", message)
