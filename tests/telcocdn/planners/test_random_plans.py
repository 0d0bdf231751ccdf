"""Plans for seeded random scenarios, audited from the two documents alone."""

import json
import subprocess
import sys
from collections import defaultdict
from functools import cache
from itertools import pairwise
from types import SimpleNamespace

import pytest

from tests.support.marks import thorough
from tests.support.paths import SHARED
from tests.support.scenarios import planned, random_scenario

BOUNDS = ["storage", "links", "cpu"]
SEEDS = range(40)
CHECKER = SHARED.parent / "tools" / "check_plan.py"
MARGIN = 1.0001

every_case = pytest.mark.parametrize(("bound", "seed"), [(b, s) for b in BOUNDS for s in SEEDS])


@cache
def case(bound, seed, planner="cad"):
    scenario = random_scenario(seed, bound)
    return scenario, planned(scenario, planner)


def amount(text):
    """Return kB, kbps or ms: the only units that random scenarios use."""
    return int(text.split()[0])


def deliveries(scenario, plan):
    """Yield (sender, receiver, kbps, cores at the receiver) for demand that is not stored."""
    ladders = {v["name"]: v["representations"] for v in scenario["catalog"]["videos"]}
    for row in scenario["demand"]["rates"]:
        site, video, name = row["site"], row["video"], row["representation"]
        entry = plan["sites"][site]
        if f"{video}/{name}" in entry["stored"]:
            continue
        (wanted,) = (rep for rep in ladders[video] if rep["name"] == name)
        viewers = amount(row["rate"]) / amount(wanted["bitrate"])
        ways = entry["serve"].get(f"{video}/{name}", [{"from": "origin", "share": 1}])
        assert sum(way["share"] for way in ways) == pytest.approx(1)
        for way in ways:
            assert way["share"] > 0
            sent, work = wanted, 0
            if "transcode_at" in way:
                assert way["transcode_at"] == site
                assert way["from"] != "origin"
                assert amount(wanted["cpu"]) <= amount(scenario["max_transcode_latency"])
                sent = max(ladders[video], key=lambda rep: amount(rep["bitrate"]))
                work = amount(wanted["cpu"]) / amount(scenario["catalog"]["segment"])
            if way["from"] != "origin":
                assert f"{video}/{sent['name']}" in plan["sites"][way["from"]]["stored"]
            watching = viewers * way["share"]
            yield way["from"], site, watching * amount(sent["bitrate"]), watching * work


def has_loop(hops):
    while hops:
        entered = {head for _, head in hops}
        rest = {(tail, head) for tail, head in hops if tail in entered}
        if rest == hops:
            return True
        hops = rest
    return False


def audit(scenario, plan):
    """Return the used part of each link, each site's usable cores and each site's storage."""
    topology = scenario["topology"]
    capacity = {("origin", link["site"]): amount(link["capacity"]) for link in topology["ingress"]}
    for link in topology["links"]:
        for hop in (link["a"], link["b"]), (link["b"], link["a"]):
            capacity[hop] = amount(link["capacity"])
    routes = {(route["src"], route["dst"]): route["paths"] for route in plan["routes"]}
    used = SimpleNamespace(links=defaultdict(float), cores=defaultdict(float), kb={}, ingress=0)
    for src, dst, kbps, cores in deliveries(scenario, plan):
        used.cores[dst] += cores
        used.ingress += kbps * (src == "origin")
        for path in routes[src, dst] if src != dst else []:
            for hop in pairwise(path["via"]):
                used.links[hop] += kbps * path["share"] / capacity[hop]
    for name, entry in plan["sites"].items():
        used.kb[name] = sum(
            amount(rep["bitrate"]) * amount(video["duration"]) / 8000
            for video in scenario["catalog"]["videos"]
            for rep in video["representations"]
            if f"{video['name']}/{rep['name']}" in entry["stored"]
        )
    return used


@every_case
def test_a_plan_keeps_every_limit_and_states_its_figures(bound, seed):
    scenario, plan = case(bound, seed)
    used, metrics = audit(scenario, plan), plan["metrics"]

    for site in scenario["topology"]["sites"]:
        assert used.kb[site["name"]] <= amount(site["storage"]) * MARGIN
        assert used.cores[site["name"]] <= site["cores"] * scenario["max_cpu_utilization"] * MARGIN

    for route in plan["routes"]:
        paths = route["paths"]
        assert sum(path["share"] for path in paths) == pytest.approx(1)
        assert all(path["share"] > 0 for path in paths)
        assert {(path["via"][0], path["via"][-1]) for path in paths} == {
            (route["src"], route["dst"])
        }
        assert not has_loop({hop for path in paths for hop in pairwise(path["via"])})

    limit = scenario["max_link_utilization"] * MARGIN
    over = {hop for hop, part in used.links.items() if part > limit}
    assert over == {(link["from"], link["to"]) for link in metrics["overloaded"]}
    # Only overflow to the origin may overload a link, and only where links are scarce.
    from_origin = [p["via"] for r in plan["routes"] if r["src"] == "origin" for p in r["paths"]]
    assert over <= {hop for via in from_origin for hop in pairwise(via)}
    assert bound == "links" or not over

    inside = [part for (tail, _), part in used.links.items() if tail != "origin"]
    assert metrics["mlu"] == pytest.approx(max(inside, default=0))
    assert metrics["interdomain_bps"] == pytest.approx(used.ingress * 1000)
    demand = sum(amount(row["rate"]) for row in scenario["demand"]["rates"])
    assert sum(metrics["bps_by_source"].values()) == pytest.approx(demand * 1000)


def test_the_random_scenarios_press_on_the_limits_that_they_are_named_for():
    def count(bound, pressed):
        return sum(bool(pressed(*case(bound, seed))) for seed in SEEDS)

    def a_full_disk(scenario, plan):
        used, sites = audit(scenario, plan).kb, scenario["topology"]["sites"]
        return any(used[s["name"]] > 0.9 * amount(s["storage"]) for s in sites)

    def busy_cores(scenario, plan):
        used, sites = audit(scenario, plan).cores, scenario["topology"]["sites"]
        usable = scenario["max_cpu_utilization"]
        return any(used[s["name"]] > 0.8 * s["cores"] * usable for s in sites)

    def a_link_filled_to_its_limit(scenario, plan):
        busiest = max(audit(scenario, plan).links.values(), default=0)
        return busiest == pytest.approx(scenario["max_link_utilization"], rel=1e-3)

    assert count("storage", a_full_disk) >= 20
    assert count("cpu", busy_cores) >= 10
    assert count("links", a_link_filled_to_its_limit) >= 5
    assert count("links", lambda _, plan: plan["metrics"]["overloaded"]) >= 5
    assert count("links", lambda _, plan: any(len(r["paths"]) > 1 for r in plan["routes"])) >= 15


@pytest.mark.skipif(not CHECKER.exists(), reason="the reference checker is not beside the checkout")
@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("seed", [*SEEDS[:8], *thorough(*SEEDS[8:])])
@pytest.mark.parametrize("planner", ["cad", "joint"])
def test_the_reference_checker_agrees(bound, seed, planner, write):
    scenario, plan = case(bound, seed, planner)
    files = write("scenario.json", scenario), write("plan.json", plan)
    run = subprocess.run([sys.executable, "-S", CHECKER, *files], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    verdict, metrics = json.loads(run.stdout), plan["metrics"]
    assert verdict["mlu"] == pytest.approx(metrics["mlu"])
    assert verdict["interdomain_bps"] == pytest.approx(metrics["interdomain_bps"])
    # It knows no headroom, so it lists only links past their whole capacity.
    past = [link for link in metrics["overloaded"] if link["utilization"] > MARGIN]
    assert verdict["overloaded"] == sorted(f"{link['from']}>{link['to']}" for link in past)
