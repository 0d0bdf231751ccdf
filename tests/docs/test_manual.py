"""The commands and links in the README and the docs."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer

from telcocdn.cli.main import app
from tests.support.manual import commands, examples, record, write_spread
from tests.support.marks import thorough
from tests.support.paths import ROOT

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}

ONLY_PARSED = re.compile(
    r"^(demo|emulate|testbed|doctor|reproduce|origin|cache|steer|agent|play|pilot|withdraw)\b"
    r"|^controller(?!.*--dry-run)|--scheduler|SCENARIO"
)
"""Synopses, and what needs root, a service or many minutes. Other tests run those commands."""

WALKED = "pilot.md"
"""Its commands build on running services, and test_pilot_page.py runs them."""

SMALLER = {
    "cad-paper": ["--set=catalog.videos=4", "--set=viewing.duration=1min"],
    "geant-vod": ["--set=viewing.duration=1min"],
    "sweep": ["--set=viewing.duration=1s", "--seeds=1", "--planner=lru", "--workers=1"],
    "forward": ["--method=greedy"],
    "out/forward/scenario.json": ["--set=viewing.duration=1s"],
}


def test_the_tutorial_prints_what_it_shows(telcocdn):
    shown = [text.splitlines() for text in examples("tutorial.md", "console")]
    assert len(shown) >= 3
    for command, *lines in shown:
        outcome = telcocdn(*shlex.split(command)[2:])
        assert outcome.status == 0
        assert set(lines) <= set(outcome.out.splitlines())


def assert_known(words):
    command = typer.main.get_command(app)
    while hasattr(command, "get_command"):
        command = command.get_command(None, words[0])
        words = words[1:]
    known = {name for each in command.params for name in each.opts + each.secondary_opts}
    assert set(re.findall(r"(?<![\w-])--[a-z-]+", " ".join(words))) <= known


@pytest.fixture
def example_files(write, ffmpeg):
    """Those that the pages show under a name, and stand-ins for the reader's own."""
    for page in PAGES.values():
        for name, text in re.findall(r"```\w+ (\S+)\n(.*?)```", page.read_text(), re.DOTALL):
            write(name, text)
    shutil.copytree(ROOT / "deploy", ".", dirs_exist_ok=True)
    write_spread(Path())


def made_smaller(words):
    """Add the options in SMALLER. They replace the command's own, apart from its overrides."""
    added, words = [more for word in words for more in SMALLER.get(word, ())], [*words]
    for option in {each.partition("=")[0] for each in added} & set(words) - {"--set"}:
        del words[words.index(option) : words.index(option) + 2]
    return [*words, *added]


WITH_COMMANDS = [name for name, page in PAGES.items() if commands(page)]
SLOW = ["forward-caching.md", "joint.md", "tenant-ilp.md"]


@pytest.mark.parametrize("page", [*(n for n in WITH_COMMANDS if n not in SLOW), *thorough(*SLOW)])
def test_a_pages_commands(telcocdn, example_files, page):
    for words in commands(PAGES[page]):
        assert_known(words)
        if "/srv/www" in words:
            words[words.index("/srv/www")] = "videos"
        if page != WALKED and not ONLY_PARSED.search(" ".join(words)):
            for name in filter(re.compile(r"\.(mov|mkv)$").search, words):
                record(name)
            outcome = telcocdn(*made_smaller(words))
            assert outcome.status == 0, (words, outcome.err)


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_link_has_a_target_and_the_readme_lists_every_page():
    for page in PAGES.values():
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / (path or page.name)
            assert target.exists(), (page, path)
            assert not anchor or anchor in anchors(target), (page, path, anchor)
    listed = re.findall(r"\(docs/([\w-]+\.md)\)", PAGES["README.md"].read_text())
    assert {*listed, "README.md"} == set(PAGES)
