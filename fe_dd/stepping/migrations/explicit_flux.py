"""The memory of `ExplicitFlux` in an earlier checkpoint."""

from fe_dd.control.integrator import State
from fe_dd.methods.explicit_flux import ExplicitFlux
from fe_dd.methods.explicit_flux.integrator import FluxMemory
from fe_dd.methods.explicit_flux.levels import EarlierLevel
from fe_dd.methods.protocol import History
from fe_dd.stepping.migrations.core import memory


@memory.register
def _explicit_flux(method: ExplicitFlux, history: History, dt: float, state: State) -> FluxMemory:
    earlier = EarlierLevel(history["before"], history["gap"]) if history.get("gap") else None
    resistance, jump = (history[name].array_r.copy() for name in ("resistance", "jump"))
    return FluxMemory(earlier, resistance, jump if method.time_order == 2 else None)
