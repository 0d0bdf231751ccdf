"""The examples in the docs."""

import re
import shlex
import subprocess

from tests.support.paths import ROOT


def page_text(page):
    return (ROOT / "docs" / page).read_text()


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page_text(page), re.DOTALL)


def blocks(page, heading):
    """Return the language and the text of each example in a section."""
    section = page_text(page).split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"```(\w+)\n(.*?)```", section, re.DOTALL)


def typed_lines(text):
    return text.replace("\\\n", "").splitlines()


def commands(page):
    """Return the arguments of each `telcocdn` command."""
    text = re.sub(r"\\\n|\n(?= +\[)", "", "".join(examples(page, "sh")))
    lines = re.findall(r"(?m)^(?:\S+ )?(?:\S+/)?telcocdn (.*)", text)
    return [shlex.split(line, comments=True) for line in lines]


def command(page, name):
    return next(words for words in commands(page) if words[0] == name)


def record(name):
    """Write a stand-in for the reader's own video."""
    source = "-v error -f lavfi -i testsrc2=size=320x180:duration=2"
    subprocess.run(["ffmpeg", *source.split(), name], check=True)


def write_spread(folder):
    (folder / "spread.py").write_text(examples("python-api.md", "python")[1])
