"""The errors and warnings that fe_dd raises."""

from collections.abc import Iterator
from contextlib import contextmanager

NOT_FINITE = "it gave NaN or infinity. Check u, the coefficients, the load and boundary values."


class FeDDError(Exception):
    """The base of every error raised for a user's input or a failed run."""


class StepError(FeDDError):
    """A step diverged, produced NaN or could not be solved. `u` and `t` keep the last good step."""


class NewtonError(StepError):
    """Newton's method has failed, which a shorter step may cure."""


class SingularError(StepError):
    """The equations do not determine u."""


class MethodError(StepError):
    """The method cannot go on with this problem, at any step length."""


class FeDDWarning(UserWarning):
    """The run goes on, but its result may be poorer than the user expects."""


@contextmanager
def explained(failure: str) -> Iterator[None]:
    """Raise what a library raises for the user's input as a `FeDDError`, with its first line."""
    try:
        yield
    except (FeDDError, Warning, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # UFL's ArityMismatch is no Exception
        cause = (str(error).strip().splitlines() or [""])[0][:300]
        raise FeDDError(f"{failure}. {type(error).__name__}: {cause}") from error
