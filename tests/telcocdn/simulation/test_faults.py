"""Faults that a scenario schedules: reading them, and simulating them."""

import pytest

from telcocdn import InputError, simulate
from telcocdn.formats.scenario.loader import read_scenario, scenario_document
from tests.support.scenarios import tiny, triangle

CUT = {"kind": "link", "between": ["B", "A"], "start": "0 s"}


def simulated(faults, planner="origin"):
    """B has all the viewers, and the only storage."""
    document = tiny(
        sites={"A": (0, 0), "B": (100, 0), "C": (0, 0)},
        links={"A-B": 100, "A-C": 100, "C-B": 100},
        delays={"A-B": 5},
        ingress={"A": 100},
        demand={"B news/low": 20},
        viewing={"duration": "2000 s", "watch": "1 s"},
        faults=faults,
    )
    results = simulate(read_scenario(document), planner)
    links = {row["from"] + row["to"]: row["bytes"] for row in results.rows("links")}
    return results.rows()[0], links


def test_traffic_goes_round_a_cut_link_for_as_long_as_it_is_cut():
    metrics, links = simulated([CUT | {"start": "500 s", "duration": "500 s"}])
    assert links["AC"] == links["CB"] == pytest.approx(metrics["delivered_bytes"] / 4, rel=0.05)
    assert links["AB"] + links["CB"] == pytest.approx(metrics["delivered_bytes"])


def test_viewers_of_a_dead_cache_use_the_nearest_other():
    assert simulated([], "cad")[0]["interdomain_bytes"] == 0
    metrics, links = simulated([{"kind": "cache", "site": "B", "start": "1000 s"}], "cad")
    assert metrics["interdomain_bytes"] == pytest.approx(metrics["delivered_bytes"] / 2, rel=0.05)
    assert links["AC"] == pytest.approx(metrics["interdomain_bytes"])


def test_a_split_network_is_not_simulated():
    with pytest.raises(InputError, match="at 0 s the network is split"):
        simulated([CUT, CUT | {"between": ["B", "C"]}])


def test_faults_survive_the_explicit_form():
    faults = [CUT, {"kind": "controller", "start": "1 min", "duration": "5 s"}]
    scenario = read_scenario(triangle(faults=faults))
    assert scenario.faults == (("link", (0, 1), 0, float("inf")), ("controller", (), 60, 65))
    assert read_scenario(scenario_document(scenario)).faults == scenario.faults


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ([{"kind": "cache", "start": "1 s"}], "a cache fault needs site"),
        ([CUT | {"site": "A"}], "a link fault takes no site"),
        ([CUT | {"between": ["B", "origin"]}], "no link"),
        ([CUT, CUT | {"start": "9 s"}], r"overlaps or touches faults\[0\]"),
    ],
)
def test_a_faulty_fault_is_refused(faults, cause):
    with pytest.raises(InputError, match=cause):
        read_scenario(triangle(faults=faults))
