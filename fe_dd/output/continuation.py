"""Decides which of the frames or rows in an existing output file a run keeps."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

from mpi4py import MPI

from fe_dd.linalg.parallel import warn
from fe_dd.output.files import Stamp, on_first_rank, stamp, target

_LOG = logging.getLogger("fe_dd")


class FilePlan(NamedTuple):
    """What a run does to a file.

    Attributes
    ----------
    kept
        The number of entries that stay.
    adds_start
        Whether the start of the run gets an entry.
    backs_up
        Whether results would be lost without a backup.
    """

    kept: int
    adds_start: bool
    backs_up: bool = False
    warning: str = ""


class Start(NamedTuple):
    """The start of a run, as the writers of output need to know it.

    Attributes
    ----------
    t
        The start time.
    is_shown
        Whether the start time is one of the output times.
    continues
        Whether the stepper reached this time by its own steps or by a restart.
    is_restored
        Whether u has just been loaded from a checkpoint.
    """

    t: float
    is_shown: bool = True
    continues: bool = False
    is_restored: bool = False

    def plan(self, times: Sequence[float], path: Path) -> FilePlan:
        """Return the plan for a file whose entries have the given times.

        Entries before the start are kept, and later ones are dropped. An entry at the start is kept
        after a restart, and if it ends earlier results. Otherwise the run writes it again.
        """
        before = len(times)
        while before and (times[before - 1] > self.t or self.is_at(times[before - 1])):
            before -= 1
        has_present = before < len(times) and self.is_at(times[before])
        has_later = len(times) > before + has_present
        stays = (before and not has_later) if self.is_shown else (before or not has_later)
        stays = has_present and bool(stays or self.is_restored)
        warning = ""
        if has_later and before and not self.continues:
            warning = (
                f"This run starts at t = {self.t:g}, inside the results in {path}. It keeps the "
                f"{before} earlier results, and replaces the later ones up to t = {times[-1]:g}."
            )
        return FilePlan(before + stays, self.is_shown and not stays, has_later, warning)

    def is_at(self, t: float) -> bool:
        return math.isclose(t, self.t, rel_tol=1e-14)


class Journal(ABC):
    """A file with one entry for each time, as rank 0 knows it.

    All writers of a path share one journal, which reads the file again only if something else has
    changed it. So the cost of an entry or of a run does not depend on the length of the file.
    """

    times: list[float]

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stamp: Stamp | None = None

    @classmethod
    @cache
    def at(cls, path: Path) -> Self:
        return cls(path)

    def refresh(self) -> None:
        """Catch up with the file, if it has changed."""
        if self._stamp is None or self._stamp != stamp(self.path):
            self.reload()

    def reload(self) -> None:
        """Read the file. Raise an error if it is not fe_dd's."""
        self._stamp, now = None, stamp(self.path)
        self._load(self.path.read_bytes() if now else b"")
        self._stamp = now

    def keep(self, count: int, backs_up: bool) -> None:
        """Drop all entries but the first `count`."""
        self.refresh()
        if count < len(self.times):
            self._stamp, dropped = None, self.times[count:]
            if backup := self._keep(count, backs_up):
                replaced = f"the results in {self.path} from t = {dropped[0]:g} to {dropped[-1]:g}"
                log_backup(replaced, backup)

    def append(self, t: float, entry: Any) -> None:
        self.refresh()
        self._stamp = None  # after a failure, the file is read again
        self._append(t, entry)
        self.times.append(t)
        self._stamp = stamp(self.path)

    @abstractmethod
    def _load(self, data: bytes) -> None: ...

    @abstractmethod
    def _keep(self, count: int, backs_up: bool) -> Path | None:
        """Cut the file down, and return its backup if it gets one."""

    @abstractmethod
    def _append(self, t: float, entry: Any) -> None: ...


class Writer(ABC):
    """Writes the entries of runs to a journal. All methods are collective.

    `begin` only looks at the file, and holds the entry of the start in memory. `commit` changes the
    file, so that a run can wait with that until its first step has succeeded.
    """

    path: Path
    _comm: MPI.Comm
    _kind: type[Journal]

    def begin(self, start: Start) -> None:
        """Check that a run may write the file."""
        self._journal: Any = self._kind.at(target(self.path))
        self._plan = on_first_rank(self.path, self._comm, lambda: self._planned(start))
        self._first = (start.t, self._sample(start.t)) if self._plan.adds_start else None
        if self._plan.warning:
            warn(self._plan.warning)

    def commit(self) -> None:
        """Make room for the run's entries, and write that of its start."""
        first, self._first = self._first, None
        plan = self._plan
        on_first_rank(self.path, self._comm, lambda: self._journal.keep(plan.kept, plan.backs_up))
        if first:
            self._store(*first)

    def append(self, t: float) -> None:
        """Write an entry with the current values, in a run that has been committed."""
        self._store(t, self._sample(t))

    def write(self, t: float) -> None:
        """Write an entry with the current values, outside a run."""
        self.begin(Start(t))
        self.commit()

    def _planned(self, start: Start) -> FilePlan:
        self._journal.refresh()
        plan = start.plan(self._journal.times, self.path)
        if plan.kept < len(self._journal.times):
            self._journal.reload()  # refuses a foreign frame before any file is replaced
        return plan

    @abstractmethod
    def _sample(self, t: float) -> Any:
        """Return a copy of the current values."""

    @abstractmethod
    def _store(self, t: float, values: Any) -> None: ...


def log_backup(replaced: str, backup: Path) -> None:
    """Log where results have gone. It is no warning, since the user probably intends it."""
    _LOG.warning("fe_dd: replacing %s. The backup is %s.", replaced, backup)
