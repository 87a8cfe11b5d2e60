"""The conservative explicit-flux decomposition of mixed forms, after Dawson and Dupont."""

from fe_dd.methods.explicit_flux.method import ExplicitFlux

__all__ = ["ExplicitFlux"]
