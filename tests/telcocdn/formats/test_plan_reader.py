"""Plan files: their figures, their round trip, and the rules that they must keep."""

import json
import unicodedata

import pytest

from telcocdn.formats.plan import read_plan
from telcocdn.formats.plan_writer import plan_document
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.loads import compute_loads
from tests.support.scenarios import planned, random_scenario, triangle, triangle_plan


def test_the_figures_of_a_plan_written_by_hand():
    scenario = read_scenario(triangle())
    loads = compute_loads(scenario, read_plan(triangle_plan(), scenario))
    assert loads.bps_by_source == {"local": 40e6, "peer": 12e6, "transcoded": 2e6, "origin": 4e6}
    assert (loads.interdomain_bps, loads.mlu) == (4e6, 0.6)
    assert loads.cores.tolist() == [0.2, 0, 0]
    assert loads.stored_bytes.tolist() == [4e6, 0, 0]


def test_transcoding_at_a_third_site_moves_the_master_there_and_the_result_on():
    # B's two viewers of news/low take 8 Mbps from A to C, 0.2 cores at C, and 2 Mbps on to B.
    document, plan = triangle(), triangle_plan()
    document["topology"]["sites"][2]["cores"] = 1
    document["demand"]["rates"] = [document["demand"]["rates"][1] | {"site": "B"}]
    plan["sites"]["B"]["serve"] = {"news/low": [{"from": "A", "transcode_at": "C", "share": 1}]}
    plan["routes"] = [
        {"src": a, "dst": b, "paths": [{"via": [a, b], "share": 1}]} for a, b in ("AC", "CB")
    ]
    scenario = read_scenario(document)
    loads = compute_loads(scenario, read_plan(plan, scenario))
    assert loads.traffic_bps[:3, :3].tolist() == [[0, 0, 8e6], [0, 0, 0], [0, 2e6, 0]]
    assert loads.cores.tolist() == [0, 0, 0.2]


@pytest.mark.parametrize("planner", ["cad", "rcdn"])
@pytest.mark.parametrize("seed", range(8))
def test_a_plan_survives_its_file(seed, planner):
    document = random_scenario(seed, "links")
    scenario, plan = read_scenario(document), planned(document, planner)
    assert plan_document(scenario, read_plan(json.loads(json.dumps(plan)), scenario)) == plan


def test_a_planner_s_own_fields_are_ignored():
    scenario, plan = read_scenario(triangle()), triangle_plan()
    for part in plan, plan["sites"]["A"], plan["routes"][0], plan["routes"][0]["paths"][0]:
        part["note"] = "mine"
    assert compute_loads(scenario, read_plan(plan, scenario)).mlu == 0.6


def test_names_match_however_their_accents_are_encoded():
    def renamed(document, form):
        name = unicodedata.normalize(form, "café")
        return json.loads(json.dumps(document).replace("news", name))

    scenario = read_scenario(renamed(triangle(), "NFC"))
    assert read_plan(renamed(triangle_plan(), "NFD"), scenario).stored[0, 0]


def serving(key, *ways):
    return lambda plan: plan["sites"]["A"]["serve"].update({key: list(ways)})


def routed(*paths):
    entries = [{"via": list(via), "share": share} for via, share in paths]
    return lambda plan: plan["routes"][0].update(paths=entries)


def at_a(**fields):
    return lambda plan: plan["sites"]["A"].update(fields)


MAKE = {"from": "A", "transcode_at": "A", "share": 1}
FAULTS = {
    "version: 2 is not known": lambda plan: plan.update(version=2),
    "routes: missing; add it": lambda plan: plan.pop("routes"),
    "metrics.mlu: should be a valid number": lambda plan: plan.update(metrics={"mlu": "low"}),
    "sites.c: unknown site 'c'; did you mean 'C'?": lambda plan: plan["sites"].update(c={}),
    "sites: the key 'B' appears twice": lambda plan: plan["sites"].update({"B ": {}}),
    "sites.A: unknown representation 'news/hi'": at_a(stored=["news/high", "news/hi"]),
    "site A: needs 5 MB of storage and has 4 MB": at_a(stored=["news/high", "film/low"]),
    "site A: needs 6 MB of storage and has 4 MB": at_a(lru="2 MB"),
    "site B, news/high: A does not store news/high": at_a(stored=[]),
    "site A, news/low: shares must add up to 1": serving("news/low", MAKE | {"share": 0.9}),
    "site A, film/low: A does not store film/high": serving("film/low", MAKE),
    "site A, news/high: cannot be transcoded": serving("news/high", MAKE),
    "site A, news/mid: one segment takes longer": serving("news/mid", MAKE),
    "sites.A.serve.news/low[0]: unknown key 'transcode'; did you mean 'transcode_at'?": serving(
        "news/low", {"from": "A", "transcode": "A", "share": 1}
    ),
    "route origin to A: missing": lambda plan: plan["routes"].pop(),
    "routes: the route 'A to B' appears twice": lambda p: p["routes"].append(p["routes"][0]),
    "route A to B: shares must be positive and add up to 1": routed(("AB", 1.5), ("ACB", -0.5)),
    "route A to B: the path ['A', 'C'] must start at A and end at B": routed(("AC", 1)),
    "route A to B: the paths together form a loop": routed(("AB", 0.5), ("ACAB", 0.5)),
    "route origin to A: there is no link from origin to B": lambda plan: plan["routes"][1].update(
        paths=[{"via": ["origin", "B", "A"], "share": 1}]
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_plan_is_explained(telcocdn, write, message):
    plan = triangle_plan()
    FAULTS[message](plan)
    scenario = write("s.json", triangle(max_transcode_latency="0.4 s"))
    status, out, err = telcocdn("check", scenario, write("p.json", plan))
    assert (status, out) == (2, "")
    assert err.startswith(f"error: p.json: {message}")


def test_a_plan_must_leave_the_cpu_headroom(telcocdn, write):
    scenario = write("s.json", triangle(max_cpu_utilization=0.1))
    status, _, err = telcocdn("check", scenario, write("p.json", triangle_plan()))
    assert (status, err) == (2, "error: p.json: site A: needs 0.2 cores and may use 0.1\n")
