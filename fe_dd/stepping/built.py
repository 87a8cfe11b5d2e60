"""A method's scheme, which is built again if it cannot change its step length."""

from fe_dd.decomposition import Decomposition
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.methods.protocol import Method


class Built:
    """Follows the step length.

    Attributes
    ----------
    first_dt
        The one that the scheme was built for. What a method chooses from that, such as an overlap,
        shapes its history.
    """

    def __init__(
        self, system: System, method: Method, decomposition: Decomposition | None, dt: float
    ) -> None:
        self.system, self.method, self.decomposition = system, method, decomposition
        self.build(dt)

    def build(self, dt: float) -> None:
        with self.system.phases("set-up"):
            self.scheme = self.method.build(self.system, self.decomposition, dt)
        self.dt = self.first_dt = dt

    def change_dt(self, dt: float, carries_on: bool = True) -> None:
        if dt == self.dt:
            return
        try:
            with self.system.phases("set-up"):
                is_changed = self.scheme.change_dt(dt)
            if not is_changed:
                history, growth = self.scheme.history() if carries_on else None, dt / self.dt
                self.build(dt)
                if history is not None:
                    self.scheme.carry_on(history, growth)
        except FeDDError:
            self.scheme.change_dt(self.dt)
            raise
        self.dt = dt
