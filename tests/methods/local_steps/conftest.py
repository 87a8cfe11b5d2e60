import pytest

from fe_dd.methods.local_steps import level, pace


@pytest.fixture(autouse=True)
def deep_levels(monkeypatch):
    """So that a small mesh has patches inside patches, as a large one does."""
    monkeypatch.setattr(level, "_SMALLEST", (100, 100))
    for module in (level, pace):
        monkeypatch.setattr(module, "OVERHEAD", 20)
    monkeypatch.setattr(pace, "_SOLVES", 1)
