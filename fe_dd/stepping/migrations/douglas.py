"""The memory of `DouglasGunn` and `DouglasKim` in an earlier checkpoint."""

import numpy as np

from fe_dd.control.integrator import State
from fe_dd.methods.douglas import DouglasGunn, DouglasKim
from fe_dd.methods.douglas.integrator import DouglasMemory
from fe_dd.methods.douglas.split_solver import Setup
from fe_dd.methods.douglas.splitting import Ramps
from fe_dd.methods.protocol import History
from fe_dd.stepping.migrations.core import memory


@memory.register
def _douglas(
    method: DouglasGunn | DouglasKim, history: History, dt: float, state: State
) -> DouglasMemory:
    old = history["splitting"]
    ramps = Ramps(old["reach"], dt * old["stiffness"].array_r) if old else None
    bends = tuple(np.atleast_1d(bend) for bend in history["bends"])
    setup = Setup(ramps, history.get("anchor"))
    return DouglasMemory(int(history["taken"]), history["trend"], dt, bends, setup)
