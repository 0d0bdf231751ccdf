"""docs/pilot.md, run as it is written. Its fixed ports are in a network namespace of their own."""

import json
import re

import pytest

from emulation.system.isolation import run_isolated
from tests.support import pilot_network_walk
from tests.support.manual import blocks
from tests.support.pilot_walk import walk


@pytest.mark.testbed
@pytest.mark.thorough
def test_a_new_user_gets_a_planned_and_steered_video_without_root():
    seen = run_isolated(walk, print)
    commands, outputs = zip(*seen["first"].items(), strict=True)
    assert len(commands) <= 6
    examples = blocks("pilot.md", "Three caches on one machine")
    assert all(language in ("sh", "text") for language, _ in examples), "nothing is hand-written"
    assert seen["capabilities"] == 0

    played = next(text for line, text in seen["first"].items() if " play " in line)
    assert re.search(r"Failed requests\W+0\b", played), played
    west = seen["caches"][0]
    assert west["pinned_bytes"] > 0
    assert west["bytes_by_source"]["local"] > 0
    assert [cache["bytes_by_source"]["origin"] for cache in seen["caches"]] == [0, 0, 0]
    assert seen["redirects"] == [f"http://127.0.0.{number}:8080/x" for number in (11, 12, 13)]
    for status in json.loads(outputs[-1]), seen["changed"]:
        assert (status["health"], status["errors"], status["warnings"]) == ("healthy", [], [])
    assert seen["exit"] == 0


@pytest.mark.testbed
@pytest.mark.thorough
def test_an_operator_adds_switches_upgrades_and_leaves_no_trace():
    seen = run_isolated(pilot_network_walk.walk, print)
    assert [seen[step]["forwarding"] for step in ("none", "overlay")] == ["none", "overlay"]
    (blocked,) = seen["overlay"]["dead_links"]
    assert "Zürich" in blocked["between"]
    assert seen["upgraded"]["current"] == seen["before upgrade"]["current"]
    assert (seen["played"][0] > 0, seen["played"][1]) == (True, 0)

    first, connected, withdrawn, disconnected = seen["tables"]
    assert ("drop" in str(first), "group_id=7" in str(first)) == (True, True)
    assert "cookie=0x7cd" in str(seen["with rules"])
    assert first == connected == withdrawn == disconnected
