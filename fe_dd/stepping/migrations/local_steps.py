"""The memory of `LocalSteps` in an earlier checkpoint."""

import numpy as np

from fe_dd.control.error_control import AdaptiveControl
from fe_dd.control.error_norm import Extent
from fe_dd.control.integrator import State
from fe_dd.methods.local_steps import LocalSteps
from fe_dd.methods.local_steps.memory import LocalMemory
from fe_dd.methods.local_steps.pace import Pace
from fe_dd.methods.protocol import History
from fe_dd.stepping.migrations.core import budget, memory, step_length


@memory.register
def _local_steps(method: LocalSteps, history: History, dt: float, state: State) -> LocalMemory:
    paces = []
    for depth in range(len(history["paces"])):
        speed, pause, misses, _, *length = history["paces"][str(depth)]
        unknown = Extent(np.zeros((2, 1)))  # a patch takes it from the level around it
        control = AdaptiveControl(unknown, step_length(length)) if depth else None
        paces.append(Pace(control, speed, int(misses), int(pause)))
    _, sufficient, unknowns, steps = history["counts"]
    spent = budget(history["accumulation"])
    return LocalMemory(tuple(paces), spent, False, sufficient, int(unknowns), int(steps))
