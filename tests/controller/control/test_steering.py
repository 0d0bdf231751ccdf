"""The steering table, as steering servers of this release and of the first read it."""

import asyncio
import json
from collections import Counter

from controller.control.steering import SteeringAnswers
from dash_server.steering.steerer import Steerer
from telcocdn.formats.inventory import read_inventory
from telcocdn.formats.manifests.steering import pathway
from telcocdn.formats.manifests.steering_table import read_steering_table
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
    steerer = steerer_of(answers.answer(dead, [{"B"}], "known="))
    assert steerer.pathways("10.2.1.77") == steerer.pathways("2001:db8::1") == ["C", "A"]
    assert steerer.pathways("::ffff:10.1.1.1") == steerer.table.elsewhere == ["A", "C"]
    assert steerer.pathways("2001:db9::1") is steerer.pathways("") is None
    # With every cache shunned, a doubtful one is better than none.
    assert steerer_of(answers.answer(dead, [{*"ABC"}], "known=")).pathways("10.2.1.7")[0] == "B"


def test_a_sites_viewers_are_spread_by_weight_and_only_a_dead_servers_move():
    weights = {"x": 1, "y": 1, "z": 2}
    listed = [{"url": f"http://{n}.example", "name": n, "weight": w} for n, w in weights.items()]
    sites = {"A": {"caches": listed}, "B": {"caches": [{"url": "http://b.example"}]}}
    document = {"version": 2, "scenario": "unused", "forwarding": "none", "sites": sites}
    answers = SteeringAnswers(read_inventory(document, read_scenario(triangle())))
    x, y, z = (pathway(f"A/{name}") for name in weights)

    def orders(dead, in_use="", query="known="):
        steerer = steerer_of(answers.answer(frozenset(), [dead], query))
        viewers = (f"10.1.{n // 250}.{n % 250}" for n in range(4000))
        return [steerer.spread(steerer.table.pathways[A], each, in_use) for each in viewers]

    before = orders(set())
    assert {(frozenset(each[:3]), each[3]) for each in before} == {(frozenset({x, y, z}), "B")}
    firsts = Counter(each[0] for each in before)
    assert all(abs(firsts[name] - n) < 120 for name, n in {x: 1000, y: 1000, z: 2000}.items())
    assert orders({"A/z"}) == [[name for name in each if name != z] for each in before]
    assert {each[0] for each in orders(set(), in_use=y)} == {y}
    assert orders(set(), in_use="B") == before
    assert orders({"A/x", "A/y", "A/z"})[0] == ["B"]
    assert orders({"A/x"}, query="")[0] == [y, z, "B"]  # Version 1 has no weights.


def test_the_longest_prefix_wins():
    steerer = steerer_of(answers_for(VIEWERS).answer(*ALL_UP, "known="))
    assert [steerer.pathways(ip)[0] for ip in ("10.2.1.9", "10.3.2.9")] == ["B", "C"]


def test_prefixes_are_sent_only_when_they_change():
    answers, avoided = answers_for(VIEWERS), [set()]
    before = steerer_of(answers.answer(frozenset(), avoided, "known="))
    avoided[0].add("B")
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
    assert json.loads(answers.answer(frozenset(), [{"A", "B"}], ""))["elsewhere"] == ["C"]
