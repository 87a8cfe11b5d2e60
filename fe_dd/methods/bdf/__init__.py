"""Backward differentiation formulas of variable order and step length."""

from fe_dd.methods.bdf.method import BDF

__all__ = ["BDF"]
