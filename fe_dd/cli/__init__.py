"""The `fe-dd` command."""

from fe_dd.cli.parser import main

__all__ = ["main"]
