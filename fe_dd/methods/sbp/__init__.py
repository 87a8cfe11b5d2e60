"""Summation by parts in time."""

from fe_dd.methods.sbp.method import SBP

__all__ = ["SBP"]
