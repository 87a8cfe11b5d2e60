"""Operator splitting, after Geiser and Kravvaritis."""

from fe_dd.methods.splitting.iterative import IterativeSplitting
from fe_dd.methods.splitting.sequential import SequentialSplitting

__all__ = ["IterativeSplitting", "SequentialSplitting"]
