"""The controller on real Open vSwitch."""

import pytest

from emulation.system.isolation import run_isolated
from telcocdn.formats.scenario.loader import read_scenario
from tests.support import testbed_probes
from tests.support.flow_tables import two_forks
from tests.support.scenarios import tiny, triangle

pytestmark = [pytest.mark.testbed, pytest.mark.usefixtures("ffmpeg")]


def observe(work, document, *arguments):
    return run_isolated(work, print, read_scenario(document), *arguments)


@pytest.mark.thorough
def test_link_shares_hold_on_paths_that_branch_twice():
    document = two_forks()
    fetched, links, group = observe(testbed_probes.many_flows, document, 3000)
    assert [size for *_, size in fetched] == [12_500] * 3000

    sent = {(link["from"], link["to"]): link["bytes"] for link in links}
    total = sent["SRC", "A"] + sent["SRC", "B"]
    links = document["topology"]["links"]
    planned = {(link["a"], link["b"]): int(link["capacity"].split()[0]) for link in links}
    measured = {ends: round(100 * sent[ends] / total, 1) for ends in planned}
    print(measured, group)
    assert measured == pytest.approx(planned, abs=5)
    assert len(group["paths"]) >= 4
    assert group["measured"] == pytest.approx(group["planned"], abs=0.05)


# One worker runs all the tests of this fixture, so that the testbed starts once.
one_life = pytest.mark.xdist_group("life")


@pytest.fixture(scope="module")
def life(ffmpeg):
    document = triangle()
    for video in document["catalog"]["videos"]:
        video["representations"] = [{"name": "high", "bitrate": "0.1 Mbps"}]
    document["topology"]["sites"][0]["storage"] = "0.1 MB"
    del document["demand"]["rates"][1]
    return observe(testbed_probes.switch_life, document)


@one_life
def test_a_refusal_is_reported_and_undone(life):
    assert (life["refused"]["state"], life["refused"]["current"]["planner"]) == ("failed", "origin")
    assert "switch A refused" in life["refused"]["errors"][0]
    assert "TABLE_FULL" in life["refused"]["errors"][0]
    assert life["after refusal"] == life["default"]


@one_life
def test_changing_plan_and_back_restores_the_tables(life):
    assert any("type=select" in line and "watch_port" in line for line in life["cad"][0])
    assert (life["rcdn"], life["cad again"]) == (life["default"], life["cad"])


@one_life
def test_a_returning_switch_gets_what_it_lacks(life):
    assert (life["missing"], life["reconnected"]) == (["A"], life["cad"])


@one_life
def test_another_applications_rules_survive(life):
    lines = "\n".join(life["reconnected"][0])
    assert "cookie=0x99" in lines
    assert "group_id=7," in lines


def test_links_keep_their_rates_and_delays_and_nothing_leads_out():
    document = tiny(
        sites={"A": (1, 0), "B": (0, 0)},
        links={"A-B": 1},
        delays={"A-B": 20},
        ingress={"A": 2},
        ladder=[{"name": "only", "bitrate": "0.8 Mbps"}],
    )
    seen = observe(testbed_probes.links_and_routes, document)
    # Lower bounds, which a slow machine cannot break. A shaper lets two frames through at once.
    for name, round_trip_s, bps in [("from origin", 0.1, 2e6), ("between sites", 0.04, 1e6)]:
        connect_s, load_s, size = map(min, zip(*seen[name], strict=True))
        assert size == 100_000
        assert connect_s >= round_trip_s * 0.95
        assert load_s >= (size - 3028) * 8 / bps
    assert (seen["routes out"], seen["routes in"]) == ([False] * 6, [True] * 5)
