"""Short steps only where they are needed."""

from fe_dd.methods.local_steps.method import LocalSteps

__all__ = ["LocalSteps"]
