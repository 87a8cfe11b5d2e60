"""The memories of the splittings, from their histories in an earlier checkpoint."""

from fe_dd.control.integrator import State
from fe_dd.methods.protocol import History
from fe_dd.methods.splitting import IterativeSplitting, SequentialSplitting
from fe_dd.stepping.migrations.core import memory


@memory.register
def _sequential(method: SequentialSplitting, history: History, dt: float, state: State) -> tuple:
    rest, part = memory(method.rest_scheme, history["rest"], dt, state), None
    if history["part"]:  # a part that is solved node by node has no history
        length = dt / 2 if method.strang else dt
        part = memory(method.part_scheme or method.rest_scheme, history["part"], length, state)
    return rest, part


@memory.register
def _iterative(method: IterativeSplitting, history: History, dt: float, state: State) -> tuple:
    return tuple(memory(method.scheme, past, dt, state) for past in history.values())
