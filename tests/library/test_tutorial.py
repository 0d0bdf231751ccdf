"""The tutorial's commands print what it shows."""

import re
import shlex
from pathlib import Path

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"


def test_the_tutorial(telcocdn):
    examples = re.findall(r"```console\n\$ telcocdn (.*)\n([^`]*)```", TUTORIAL.read_text())
    assert len(examples) >= 3
    for command, shown in examples:
        outcome = telcocdn(*shlex.split(command))
        assert outcome.status == 0
        assert set(shown.splitlines()) <= set(outcome.out.splitlines())
