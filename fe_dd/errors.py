"""The errors and warnings that fe_dd raises."""


class FeDDError(Exception):
    """The base of every error raised for a user's input or a failed run."""


class StepError(FeDDError):
    """A step diverged, produced NaN or could not be solved. `u` and `t` keep the last good step."""


class FeDDWarning(UserWarning):
    """The run goes on, but its result may be poorer than the user expects."""
