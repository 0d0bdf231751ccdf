"""The steering table, as steering servers of this release and of the first read it."""

import asyncio
import json

from controller.control.steering import SteeringAnswers
from dash_server.steering.steerer import Steerer
from telcocdn.formats.dash.steering import read_steering_table
from telcocdn.formats.inventory import read_inventory
from telcocdn.formats.scenario.loader import read_scenario
from tests.support.scenarios import triangle

A, B, C = range(3)
VIEWERS = {"A": ["10.1.0.0/16"], "B": ["10.2.0.0/16", "2001:db8::/32"], "C": ["10.0.0.0/8"]}
ALL_UP = frozenset(), []


def answers_for(viewers):
    sites = {
        name: {"caches": [{"url": f"http://127.0.0.1:{port}"}], "viewers": prefixes}
        for port, (name, prefixes) in enumerate(viewers.items(), 1)
    }
    document = {"version": 2, "scenario": "unused", "forwarding": "none", "sites": sites}
    return SteeringAnswers(read_inventory(document, read_scenario(triangle())))


def steerer_of(body, known=None):
    return asyncio.run(Steerer.of(read_steering_table(body), known))


def test_viewers_go_to_the_nearest_cache_that_they_can_reach():
    answers, dead = answers_for(VIEWERS), frozenset({(A, B)})
    steerer = steerer_of(answers.answer(dead, [{B}], "known="))
    assert steerer.pathways("10.2.1.77") == steerer.pathways("2001:db8::1") == ["C", "A"]
    assert steerer.pathways("::ffff:10.1.1.1") == steerer.table.elsewhere == ["A", "C"]
    assert steerer.pathways("2001:db9::1") is steerer.pathways("") is None
    # With every cache shunned, a doubtful one is better than none.
    assert steerer_of(answers.answer(dead, [{A, B, C}], "known=")).pathways("10.2.1.7")[0] == "B"


def test_the_longest_prefix_wins():
    steerer = steerer_of(answers_for(VIEWERS).answer(*ALL_UP, "known="))
    assert [steerer.pathways(ip)[0] for ip in ("10.2.1.9", "10.3.2.9")] == ["B", "C"]


def test_prefixes_are_sent_only_when_they_change():
    answers, avoided = answers_for(VIEWERS), [set()]
    before = steerer_of(answers.answer(frozenset(), avoided, "known="))
    avoided[0].add(B)
    body = answers.answer(frozenset(), avoided, query := f"known={before.prefixes_id}")
    after = steerer_of(body, before)
    assert b"10.2.0.0" not in body
    assert after.regions is before.regions
    assert "B" not in after.pathways("10.2.0.1")

    moved = answers_for(VIEWERS | {"A": VIEWERS["B"], "B": VIEWERS["A"]})
    assert steerer_of(moved.answer(*ALL_UP, query), after).pathways("10.2.0.1")[0] == "A"


def test_a_plain_request_gets_the_first_releases_shape():
    answers = answers_for(VIEWERS)
    table = json.loads(body := answers.answer(*ALL_UP, ""))
    assert (table["version"], [*table]) == (1, ["version", "ttl_s", "urls", "regions", "elsewhere"])
    region = table["regions"][B]
    assert (sorted(region["prefixes"]), region["pathways"]) == (
        sorted(VIEWERS["B"]),
        ["B", "A", "C"],
    )
    assert steerer_of(body).pathways("10.2.0.1") == ["B", "A", "C"]
    assert json.loads(answers.answer(frozenset(), [{A, B}], ""))["elsewhere"] == ["C"]
