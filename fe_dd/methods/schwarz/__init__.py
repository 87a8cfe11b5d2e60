"""Schwarz iteration and waveform relaxation, after Hoang, Ju and Wang."""

from fe_dd.methods.schwarz.method import Schwarz

__all__ = ["Schwarz"]
