"""What BDF remembers of earlier steps, and the choice of its order."""

from dataclasses import replace

from firedrake.petsc import PETSc

from fe_dd.control.error_norm import ErrorNorm
from fe_dd.control.step_length import StepProposal
from fe_dd.control.values import Nodal, Value
from fe_dd.methods.bdf.differences import Differences
from fe_dd.methods.bdf.errors import GlobalError

# At a front a low order seems best, but its smooth error adds up everywhere else. These are the
# weights of the low orders while the local errors are transported. Without them, the error of the
# benchmark `freezing` is nearly three times as large.
_MERITS = {2: 0.4, 3: 0.7}
# The local errors are transported after this many steps whose order is at most _LOW_ORDER.
# Without it, `freezing` takes twice the steps.
_LOW_ORDER, _STEPS_BEFORE_TRANSPORT = 3, 32


class BDFMemory(Value):
    """The past of a run.

    Attributes
    ----------
    order
        The order of the next step, or 0 if there is no past yet.
    spacing, equal_steps
        The length of the last step, and the number of steps with that length and this order.
    low_steps
        The number of steps of a low order.
    pasts
        The differences of u, and those of H if the system has a stored quantity.
    first_stored
        H after the first step.
    errors
        The global error, once `ErrorTransport` is in use.
    """

    order: int = 0
    spacing: float = 0.0
    equal_steps: int = 0
    low_steps: int = 0
    pasts: tuple[Differences, ...] = ()
    first_stored: Nodal | None = None
    errors: GlobalError | None = None

    @property
    def transports_local_errors(self) -> bool:
        """At a low order, the cautious estimate from the correction costs many steps."""
        return self.low_steps >= _STEPS_BEFORE_TRANSPORT

    def respaced(self, dt: float) -> "BDFMemory":
        """Return the same past, as a step of length dt needs it."""
        order, growth = self.order, dt / self.spacing
        if abs(growth - 1) <= 1e-12:
            return self
        pasts = tuple(past.respaced(order, growth) for past in self.pasts)
        errors = self.errors and self.errors.respaced(order, growth)
        return replace(self, spacing=dt, equal_steps=0, pasts=pasts, errors=errors)

    def proposal(
        self, ratio: float, u: PETSc.Vec, tolerance: ErrorNorm, highest: int, is_transported: bool
    ) -> StepProposal:
        """Return the proposal for the order that allows the longest next step.

        The differences estimate the errors of the neighbouring orders only after order + 1 steps of
        equal length.
        """
        order, best = self.order, StepProposal(ratio, self.order)
        if self.equal_steps <= order:
            return best._replace(may_grow=False)

        def of_differences(order: int) -> float:
            return tolerance.ratios(self.pasts[0].rows[order + 1], u).max() / (order + 1)

        def merit(one: StepProposal) -> float:
            return one.growth * (_MERITS.get(int(one.order), 1.0) if is_transported else 1.0)

        # Assume that the transport would reduce the estimates of all orders by the same factor.
        filtered = ratio / (of_differences(order) or 1) if is_transported else 1.0
        others = (one for one in (order - 1, order + 1) if 2 <= one <= highest)
        proposals = (StepProposal(filtered * of_differences(one), one) for one in others)
        return max([best, *proposals], key=merit)

    def with_order(self, order: int, may_transport: bool) -> "BDFMemory":
        """Return the memory for a next step of this order. A fall to a low one shows a front."""
        falls = order == _LOW_ORDER < self.order
        more = (self.order <= _LOW_ORDER) + _STEPS_BEFORE_TRANSPORT * falls
        low_steps = self.low_steps + may_transport * more
        errors = self.errors
        if not errors and low_steps >= _STEPS_BEFORE_TRANSPORT:
            errors = GlobalError.none(self.pasts[0].rows.shape[1])
        equal_steps = self.equal_steps if order == self.order else 0
        return replace(
            self, order=order, equal_steps=equal_steps, low_steps=low_steps, errors=errors
        )
