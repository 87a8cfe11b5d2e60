"""Turns the contents of a checkpoint of format 1, 2 or 3 into those of the present format."""

from fe_dd.stepping.migrations import (  # noqa: F401  # noqa: F401
    douglas,
    explicit_flux,
    local_steps,
    sbp,
    schwarz,
    splitting,
)
from fe_dd.stepping.migrations.core import migrated
from fe_dd.stepping.migrations.files import migrated_file

__all__ = ["migrated", "migrated_file"]
