import pytest

from deep2bsde_cli.experiment import run


@pytest.fixture(autouse=True)
def poll_at_every_row(monkeypatch):
    """So that a test stops a run at a known row, not at a time."""
    monkeypatch.setattr(run, "POLL_SECONDS", 0)
