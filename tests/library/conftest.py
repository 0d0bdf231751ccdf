import json
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from telcocdn.cli.main import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write bytes, text or (as JSON) data into an empty working folder, and return the name."""
    monkeypatch.chdir(tmp_path)

    def write(name, content):
        if not isinstance(content, str | bytes):
            content = json.dumps(content, indent=1)
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write


@pytest.fixture
def telcocdn(write, monkeypatch, capsys):
    """Run the command in this process. What would be a traceback fails the test."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["telcocdn", *arguments])
        monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # Typer replaces it.
        with pytest.raises(SystemExit) as exit_:
            main()
        return Outcome(exit_.value.code, *capsys.readouterr())

    return run
