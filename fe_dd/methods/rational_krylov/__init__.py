"""Linear problems, solved exactly in time on a small rational Krylov space."""

from fe_dd.methods.rational_krylov.method import RationalKrylov

__all__ = ["RationalKrylov"]
