import pytest


@pytest.fixture(autouse=True)
def disable_fsync(monkeypatch):
    """These tests write thousands of small records, and none simulates a power failure."""
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
