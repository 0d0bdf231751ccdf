"""The examples in the docs."""

import re
from pathlib import Path


def page_text(page):
    return (Path(__file__).parents[1] / "docs" / page).read_text()


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page_text(page), re.DOTALL)


def command(page, start):
    """Return the arguments of the first `telcocdn` command that begins so."""
    lines = "".join(examples(page, "sh")).replace("\\\n", "").splitlines()
    line = next(line for line in lines if f"telcocdn {start}" in line)
    return line.split("telcocdn ")[1].split()


def write_spread(folder):
    (folder / "spread.py").write_text(examples("python-api.md", "python")[1])
