"""The trees of live channels, and what they leave to the planners."""

import random
from collections import Counter
from itertools import combinations

import networkx as nx
import pytest

from telcocdn import InputError, make_plan
from telcocdn.formats.plan import read_plan
from telcocdn.formats.plan_writer import plan_document
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.loads import compute_loads
from telcocdn.model.outage import Outage, degraded
from tests.support.scenarios import channel, planned, random_scenario, tiny, with_background


def ring(*channels, storage=None, links=None, **settings):
    #  origin --- A --- B
    #             |     |
    #             D --- C
    return tiny(
        sites={name: ((storage or {}).get(name, 9), 0) for name in "ABCD"},
        links={"A-B": 100, "B-C": 100, "C-D": 100, "A-D": 100} | (links or {}),
        ingress={"A": 100},
        channels=list(channels),
        **settings,
    )


def parents(plan, name="sport"):
    return {site: entry["from"] for site, entry in plan["channels"][name].items()}


def live_mbps(document, planner="origin"):
    scenario = read_scenario(document)
    loads, names = compute_loads(scenario, make_plan(scenario, planner)), scenario.topology.names
    rates = zip(scenario.topology.arcs.index, loads.live_bps, strict=True)
    return {f"{names[a]}-{names[b]}": round(bps / 1e6, 6) for (a, b), bps in rates if bps}


def test_a_link_carries_each_rung_that_is_watched_below_it_once():
    sport = channel("1000 B high", "500 C low", "20 C,B low")
    assert live_mbps(ring(sport)) == {"origin-A": 5, "A-B": 5, "B-C": 1}


def test_adaptive_viewers_may_ask_for_every_rung_and_all_take_the_sound():
    sport = channel("9 B", "9 D low")
    sport["representations"].append({"name": "en", "bitrate": "100 kbps", "kind": "audio"})
    assert live_mbps(ring(sport)) == {"origin-A": 5.1, "A-B": 4.1, "A-D": 1.1}
    assert live_mbps(ring(sport, viewing={"abr": "bola"}))["A-B"] == 5.1


def test_a_tree_goes_round_a_link_that_background_traffic_or_another_channel_fills():
    long_way = {"origin-A": 4, "A-D": 4, "D-C": 4, "C-B": 4}
    assert live_mbps(with_background(ring(channel("9 B")), {"A-B": 97})) == long_way
    two = ring(channel("9 B"), channel("90 B", name="final"), links={"A-B": 6})
    assert live_mbps(two) == long_way | {"origin-A": 8, "A-B": 4}
    assert parents(planned(two), "final")["B"] == "A"


def test_a_detour_through_sites_without_storage_needs_planned_routes():
    document = ring(channel("9 B"), storage={"C": 0, "D": 0}, links={"A-B": 3})
    assert live_mbps(document) == {"origin-A": 4, "A-D": 4, "D-C": 4, "C-B": 4}
    document["planners"] = {"origin": {"routing": "shortest"}}
    overloaded = planned(document, "origin")["metrics"]["overloaded"]
    assert overloaded == [{"from": "A", "to": "B", "utilization": pytest.approx(4 / 3)}]


def test_the_root_is_at_the_ingress_with_room_that_is_nearest_the_viewers():
    document = ring(channel("9 C"))
    document["topology"]["ingress"].append({"site": "C", "capacity": "5 Mbps", "delay": "1 ms"})
    assert live_mbps(document) == {"origin-C": 4}
    document["max_link_utilization"] = 0.5
    assert parents(planned(document))["A"] == "origin"


def test_a_site_without_room_takes_a_copy_for_each_viewer():
    assert live_mbps(ring(channel("3 B"), storage={"B": 1})) == {"origin-A": 4, "A-B": 12}
    nowhere = dict.fromkeys("ABCD", 0)
    assert live_mbps(ring(channel("3 B"), storage=nowhere)) == {"origin-A": 12, "A-B": 12}


def test_leaves_of_a_router_pass_the_channel_on_to_each_other():
    leaves = [f"L{number}" for number in range(15)]
    star = tiny(
        sites={"hub": (0, 0)} | dict.fromkeys(leaves, (5, 0)),
        links={f"hub-{leaf}": 8 for leaf in leaves},
        ingress={"hub": 8},
        channels=[channel(f"9 {','.join(leaves)}")],
    )
    plan = planned(star, "origin")
    assert plan["metrics"]["live_interdomain_bps"] == 4e6
    assert max(Counter(parents(plan).values()).values()) == 2
    assert not plan["metrics"]["overloaded"]


def test_short_storage_goes_first_to_the_newest_segments_of_the_most_watched():
    # Three segments take 1.875 MB, and a whole window 5 MB.
    storage = {"A": 12, "B": 6, "C": 2, "D": 1}
    plan = planned(ring(channel("1 A"), channel("2 A", name="final"), storage=storage), "lru")
    rooms = {
        name: {site: entry.get("room") for site, entry in tree.items()}
        for name, tree in plan["channels"].items()
    }
    assert rooms["sport"] == {"A": "5 MB", "B": "3 MB"}
    assert rooms["final"] == {"A": "5 MB", "B": "3 MB", "C": "2 MB"}
    assert [plan["sites"][site].get("lru") for site in "ABCD"] == ["2 MB", None, None, "1 MB"]


@pytest.mark.parametrize("planner", ["cad", "joint"])
def test_videos_go_round_the_room_that_a_channel_takes(planner):
    # The channel leaves 6 of A-B's 10 Mbps, and no storage. The videos need 12.
    storage, links = dict.fromkeys("ABCD", 5), {"A-B": 10, "B-C": 6}
    document = ring(channel("9 B"), storage=storage, links=links, demand={"B news/high": 12})
    plan = planned(document, planner)
    assert not any(site["stored"] for site in plan["sites"].values())
    assert plan["metrics"]["mlu"] == pytest.approx(1, abs=1e-3)


def test_a_route_that_channels_and_videos_share_is_split_between_their_paths():
    # The root is B. The channel takes 4 of A-B's 5 Mbps, and CAD must send 7 of 8 the long way.
    document = ring(
        channel("9 B"),
        storage={"A": 0, "B": 5, "C": 0, "D": 0},
        links={"A-B": 5, "B-C": 7},
        demand={"B news/high": 8},
    )
    (route,) = planned(document)["routes"]
    shares = {len(path["via"]): path["share"] for path in route["paths"]}
    assert shares == pytest.approx({3: 5 / 12, 5: 7 / 12}, abs=1e-3)


def test_an_outage_gives_a_new_tree():
    scenario = read_scenario(ring(channel("9 A,B,C,D")))

    def tree(**outage):
        return make_plan(degraded(scenario, Outage(**outage)), "lru").channels["sport"].parents

    assert tree(links=frozenset({(0, 1)})) == {0: 4, 3: 0, 2: 3, 1: 2}
    assert tree(links=frozenset({(0, 1), (1, 2)})) == {0: 4, 3: 0, 2: 3}
    without_root = tree(caches=frozenset({0}))
    assert without_root.keys() == {1, 2, 3}
    assert [*without_root.values()].count(4) == 1


@pytest.mark.parametrize("seed", range(20))
def test_no_link_is_overloaded_if_any_tree_fits(seed):
    rng, names = random.Random(seed), "ABCDEFG"
    links = {f"{a}-{b}": rng.choice([3, 3, 3, 5, 50]) for a, b in combinations(names, 2)}
    document = tiny(
        sites=dict.fromkeys(names, (5, 0)),
        links=links,
        ingress={"A": 3, "B": 5},
        channels=[channel({"viewers": 9})],
    )
    wide = nx.Graph(ends.split("-") for ends, mbps in links.items() if mbps >= 4)
    fits = len(wide) == len(names) and nx.is_connected(wide)
    assert bool(planned(document, "origin")["metrics"]["overloaded"]) != fits


@pytest.mark.parametrize("routing", ["planned", "shortest", "ecmp"])
@pytest.mark.parametrize("planner", ["cad", "hashed", "path-lru"])
def test_a_plan_with_channels_is_read_back_whole(planner, routing):
    document = random_scenario(len(planner + routing), "links")
    document["channels"] = [channel({"viewers": 2}), channel("5 s1 low", name="news24")]
    scenario = read_scenario(document | {"planners": {planner: {"routing": routing}}})
    plan = make_plan(scenario, planner)
    back = read_plan(plan_document(scenario, plan), scenario)
    assert (back.channels, back.routes) == (plan.channels, plan.routes)
    for tree in plan.channels.values():
        assert {(parent, site) for site, parent in tree.parents.items()} <= plan.routes.keys()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sport": {"A": {"from": "B"}}}, "its parent B has no room"),
        ({"sport": {"A": {"from": "A", "room": "1 B"}}}, "its parents form a loop"),
        ({"sport": {"A": {"from": "origin", "room": "10 MB"}}}, "site A: needs 10 MB"),
        ({"sport": {"E": {"from": "origin"}}}, "site 'E'"),
        ({"sprot": {}}, "'sport'"),
    ],
)
def test_a_bad_tree_is_refused(change, message):
    document = ring(channel("9 B"))
    with pytest.raises(InputError, match=message):
        read_plan(planned(document, "origin") | {"channels": change}, read_scenario(document))
