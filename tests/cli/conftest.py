import json
from dataclasses import dataclass
from pathlib import Path

import pytest

from deep2bsde_cli.cli.main import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @staticmethod
    def summary(directory="result"):
        return json.loads(Path(directory, "summary.json").read_text())


@pytest.fixture
def d2bsde(tmp_path, monkeypatch, capsys):
    """The command line, run inside this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        return Outcome(status, *capsys.readouterr())

    return run
