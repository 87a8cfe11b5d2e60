"""Reports the blocks of the stages, and says if they have merged."""

from functools import cached_property

from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.linalg.blocks import Blocks
from fe_dd.methods.douglas.splitting import Splitting

_WHOLE = 0.8  # the stages save nothing if each has a block with this share of the unsplit solve


class BlockReport:
    """Keeps `stats` up to date, since the overlap grows with dt and with the coefficients."""

    def __init__(self, system: System, splitting: Splitting) -> None:
        self._system, self._splitting, self._subdomains = system, splitting, splitting.subdomains

    def note(self, stages: list[list[int]], dt: float) -> None:
        """Take the sizes of each stage's blocks, and warn when they first merge. Collective."""
        stats, sizes = self._system.stats, [size for stage in stages for size in stage]
        stats.block_sizes, stats.details["stages"] = sizes, len(stages)
        if "merged at dt" not in stats.details and self._have_merged(stages):
            stats.details["merged at dt"] = dt
            self._splitting.warn_once(
                f"The blocks of the {self._subdomains} subdomains have merged into one of "
                f"{max(sizes):,} unknowns at dt = {dt:g}, because their overlap covers them. The "
                "splitting then saves no work. Use thicker subdomains, a smaller dt or overlap, "
                "or Theta."
            )

    def _have_merged(self, stages: list[list[int]]) -> bool:
        if not (stages and self._subdomains > 1):
            return False
        is_fewer = sum(map(len, stages)) < self._subdomains * len(self._unsplit)
        return is_fewer and min(map(max, stages)) >= _WHOLE * self._unsplit.max()

    @cached_property
    def _unsplit(self) -> NDArray:
        """The sizes of the blocks without a splitting. Uncoupled fields have one each."""
        system = self._system
        return Blocks.uncoupled(system.norm, system.linearised.at(system.start), system.free).sizes
