"""The examples in the docs."""

import re
import shlex

from tests.support.paths import ROOT


def page_text(page):
    return (ROOT / "docs" / page).read_text()


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page_text(page), re.DOTALL)


def commands(page):
    """Return the arguments of each `telcocdn` command."""
    text = re.sub(r"\\\n|\n(?= +\[)", "", "".join(examples(page, "sh")))
    lines = re.findall(r"(?m)^(?:\S+ )?(?:\S+/)?telcocdn (.*)", text)
    return [shlex.split(line, comments=True) for line in lines]


def command(page, name):
    return next(words for words in commands(page) if words[0] == name)


def write_spread(folder):
    (folder / "spread.py").write_text(examples("python-api.md", "python")[1])
