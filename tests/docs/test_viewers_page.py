"""The examples of rules, access links and traces work as they stand."""

import json

import pytest

from telcocdn import PlayerState, load_scenario
from telcocdn.player.plugin import find_rule
from tests.support.fake_server import fake_server
from tests.support.manual import commands, examples
from tests.support.scenarios import triangle

MANIFEST = b"""<MPD mediaPresentationDuration="PT6S"><Period>
  <AdaptationSet mimeType="video/mp4">
    <SegmentTemplate duration="2" media="$Number$-$Bandwidth$"/>
    <Representation id="low" bandwidth="100000"/><Representation id="middle" bandwidth="400000"/>
    <Representation id="high" bandwidth="20000000"/>
  </AdaptationSet></Period></MPD>"""


def test_the_rule_plays_the_rung_that_its_link_carries(telcocdn, write, own_rules):
    def answer(request):
        return MANIFEST if request.path == "/m.mpd" else bytes(int(request.path[3:]) // 4)

    write("mpc.py", *examples("viewers.md", "python mpc.py"))
    _, _, *options = next(words for words in commands("viewers.md") if "--plugin" in words)
    with fake_server(answer) as server:
        status, out, err = telcocdn("play", f"{server.url}/m.mpd", *options, "--json")
    assert status == 0, err
    assert json.loads(out)["bytes_by_source"]["origin"] > 3 * 25_000
    assert {path[3:] for path, _ in server.seen[2:]} == {"100000", "400000"}

    # The top rung's 2 s take 4 s. From a buffer of 20 s none of five stalls, and it scores
    # 5 × 4 - 3 against 5. From 2 s each stalls for 2 s, which costs 5 × 2 × 4.
    states = [PlayerState([1e6, 4e6], 0, [9e6, 2e6], level_s, 20, 2) for level_s in (20, 2)]
    assert [*map(find_rule("mpc"), states)] == [1, 0]


def test_the_viewing_blocks_and_both_forms_of_the_trace(write):
    write("traces/a.json", *examples("scenarios.md", "json"))
    write("traces/b.csv", *examples("scenarios.md", "csv"))
    steady, mixed, weighted = (
        load_scenario(write("s.json", triangle() | {"viewing": write("v.yaml", text)})).viewing
        for text in examples("scenarios.md", "yaml")
        if text.startswith("viewing:")
    )
    assert steady.access[0].links == (((1,), (20e6,), (0.02,)),)
    assert mixed.access[1].links == (((30, 32), (150e6, 150e6), (0.08, 0.2)),) * 2
    assert weighted.qoe == pytest.approx((1, 3e6, 3e6))
