"""Exponential time differencing, after Hoang, Ju and Wang."""

from fe_dd.methods.etd.method import ETD

__all__ = ["ETD"]
