"""The Douglas-Gunn and Douglas-Kim splittings, after Arrarás and Portero."""

from fe_dd.methods.douglas.method import DouglasGunn, DouglasKim

__all__ = ["DouglasGunn", "DouglasKim"]
