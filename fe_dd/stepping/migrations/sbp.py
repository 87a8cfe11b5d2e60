"""The memories of `SBP`, `ETD` and `InterfaceSystem` in an earlier checkpoint."""

import firedrake as fd

from fe_dd.control.integrator import State
from fe_dd.methods.etd import ETD
from fe_dd.methods.interface_system import InterfaceSystem
from fe_dd.methods.protocol import History
from fe_dd.methods.sbp import SBP
from fe_dd.stepping.migrations.core import memory


@memory.register
def _one_step(method: SBP | ETD, history: History, dt: float, state: State) -> None:
    return None


@memory.register
def _copies(
    method: InterfaceSystem, history: History, dt: float, state: State
) -> fd.Function | None:
    return history.get("broken")
