"""The memory of `Schwarz`, from its history in an earlier checkpoint."""

from firedrake.petsc import PETSc

from fe_dd.control.integrator import State
from fe_dd.methods.protocol import History
from fe_dd.methods.schwarz import Schwarz
from fe_dd.methods.schwarz.memory import SchwarzMemory, StoredGroup
from fe_dd.methods.schwarz.sweeps import TimeWindow
from fe_dd.stepping.migrations.core import memory


@memory.register
def _schwarz(method: Schwarz, history: History, dt: float, state: State) -> SchwarzMemory | None:
    if not history:
        return None
    # Under a tolerance there are only the local histories.
    pasts = [*history.get("local", {}).values()]
    pasts += [history[key] for key in history if key.endswith(" local")]
    # The groups are in the order of their substeps, and only the single step may be absent.
    rates = sorted({1, *(method.substeps or {}).values()})
    rates = ([1] * len(pasts) + rates)[-len(pasts) :]
    groups = tuple(
        StoredGroup(
            memory(method.local, past, dt / rate, state),
            *(_by_colour(history, f"{number} {name} ") for name in ("state", "start", "slope")),
        )
        for number, (past, rate) in enumerate(zip(pasts, rates, strict=True))
    )
    if "window" not in history:
        return SchwarzMemory(None, groups)
    start, length, steps, done = history["window"]
    return SchwarzMemory(None, groups, TimeWindow(int(steps), start, length, dt), int(done))


def _by_colour(history: History, prefix: str) -> tuple[PETSc.Vec, ...]:
    return tuple(vector for key, vector in history.items() if key.startswith(prefix))
