"""Runge-Kutta-Chebyshev steps, which need no solver."""

from fe_dd.methods.rkc.method import RKC

__all__ = ["RKC"]
