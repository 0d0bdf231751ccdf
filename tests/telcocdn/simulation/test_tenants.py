"""Leases in scenarios, planners and the simulator. A representation has as many MB as Mbps."""

import random

import numpy as np
import pytest

from telcocdn import InputError, Plan, load_results, make_plan, simulate
from telcocdn.formats.plan import read_plan
from telcocdn.formats.scenario.loader import read_scenario, scenario_document
from telcocdn.metrics.links import unfairness
from telcocdn.model.leases import Quotas
from tests.support.replays import replayed
from tests.support.scenarios import planned, random_scenario, tiny

MB = 10**6


def tenant(name, lease, *videos):
    return {"name": name, "lease": lease, "videos": list(videos)}


def chain(tenants=(), storage=(8, 8, 8), **settings):
    #  origin -- A -- B -- C
    return tiny(
        sites={name: (size, 0) for name, size in zip("ABC", storage, strict=True)},
        links={"A-B": 100, "B-C": 100},
        ingress={"A": 100},
        tenants=tenants or [],
        **settings,
    )


def test_a_lease_is_a_size_or_a_share_of_the_tenants_own_videos():
    scenario = read_scenario(chain([tenant("x", "50%", "film"), tenant("y", "2 MB", "news")]))
    assert scenario.tenants == (("x", 3.5 * MB, (1,)), ("y", 2 * MB, (0,)))
    assert read_scenario(scenario_document(scenario)).tenants == scenario.tenants
    even = read_scenario(chain({"generator": "even", "count": 2, "lease": "100%"}))
    assert even.tenants == (("tenant1", 7 * MB, (0,)), ("tenant2", 7 * MB, (1,)))


@pytest.mark.parametrize(
    ("tenants", "message"),
    [
        ([tenant("x", "1 MB", "flim")], r"tenants\[0\].videos: .* did you mean 'film'"),
        ([tenant("x", "1 MB", "film"), tenant("y", "1 MB", "film")], "'film' appears twice"),
        ([tenant("x", 5, "film")], r"tenants\[0\].lease: .*unit"),
        ({"generator": "even", "count": 3, "lease": "5%"}, "only 2 videos"),
        ("x", "tenants: should be a valid list"),
    ],
)
def test_unsound_tenants_are_refused(tenants, message):
    with pytest.raises(InputError, match=message):
        read_scenario(chain(tenants))


def test_a_plan_past_a_lease_is_refused():
    sites = {name: {"stored": ["film/high"]} for name in "AB"}
    with pytest.raises(InputError, match="tenant x: holds 8 MB and has leased 7 MB"):
        read_plan(
            {"version": 1, "sites": sites, "routes": []},
            read_scenario(chain([tenant("x", "7 MB", "film")])),
        )


def test_what_copies_leave_of_a_lease_is_spread_evenly_over_the_lru_areas():
    scenario = read_scenario(chain([tenant("x", "7 MB", "film")]))
    stored = np.zeros((3, 6), bool)
    stored[0, scenario.catalog.number("film/high")] = True
    quotas = Quotas.of(scenario, Plan(stored, lru_bytes={1: 1 * MB, 2: 8 * MB}))
    assert quotas.lru_bytes / MB == pytest.approx(np.array([[0, 0], [1, 0], [2, 6]]))
    assert quotas.total_bytes[:, 0] / MB == pytest.approx([4, 1, 2])


def test_cad_gives_a_lease_to_the_site_that_values_it_most():
    demand = {"A film/high": 1, "C film/high": 9, "A news/high": 1}
    sites = planned(chain([tenant("x", "4 MB", "film")], (4, 0, 4), demand=demand))["sites"]
    assert (sites["A"]["stored"], sites["C"]["stored"]) == (["news/high"], ["film/high"])


def test_joint_spends_each_lease_on_what_saves_most():
    # Of x's 3 MB, mid and low save 9 Mbps, where high does not fit. y's 4 MB go to high.
    demand = {"C film/high": 20, "C film/mid": 5, "B film/low": 4, "C news/high": 8}
    demand |= {"B news/mid": 2, "B news/low": 1}
    tenants = [tenant("x", "3 MB", "film"), tenant("y", "4 MB", "news")]
    metrics = planned(chain(tenants, demand=demand), "joint")["metrics"]
    assert metrics["interdomain_bps"] == pytest.approx(23e6)
    assert 0 < metrics["lower_bound_bps"] <= 23e6


@pytest.mark.parametrize("planner", ["cad", "joint", "tenant-ilp", "greedy", "holistic", "myopic"])
@pytest.mark.parametrize("seed", range(3))
def test_planners_keep_to_leases(planner, seed):
    document, rng = random_scenario(seed, "cpu"), random.Random(seed)
    leases = [rng.randint(2000, 9000) * 1000 for _ in range(2)]
    document["tenants"] = [tenant(f"t{n}", f"{leases[n]} B", f"v{n}") for n in range(2)]
    scenario = read_scenario(document)
    held = make_plan(scenario, planner).stored.sum(axis=0) * scenario.catalog.size_bytes
    by_video = np.bincount(scenario.catalog.video, held)
    assert by_video[:2].any()
    assert (by_video[:2] <= leases).all()


def test_a_tenant_cannot_push_anothers_segments_out():
    # x's 8 segments of low fill its area. y's 4 MB of high pass through its own 1 MB.
    document = chain([tenant("x", "1 MB", "film"), tenant("y", "1 MB", "news")])
    sessions = [(0, "C film/low", 8), (10, "C news/high", 8), (20, "C film/low", 8)]
    run = replayed(document, sessions, {"sites": {"C": {"lru": "2 MB"}}, "routes": []})
    names = "tenant", "held_bytes", "local_bytes", "origin_bytes"
    assert [[each[name] for name in names] for each in run["tenants"]] == [
        ["x", MB, MB, MB],
        ["y", MB, 0, 4 * MB],
    ]


def test_path_lru_splits_leases_evenly_and_keeps_segments_on_the_way():
    document = chain([tenant("x", "6 MB", "film", "news")], storage=(20, 3, 3))
    plan = planned(document, "path-lru")
    assert [site.get("parent") for site in plan["sites"].values()] == [None, "A", "B"]

    # C's low stays at all three. A's mid pushes it out there, and B's mid then comes from A and
    # pushes it out at B. A's last low comes from the origin, though C has it.
    sessions = [(0, "C film/low", 8), (5, "B film/low", 8), (10, "A news/mid", 8)]
    run = replayed(document, [*sessions, (15, "B news/mid", 8), (20, "A film/low", 8)], plan)
    sources = {"local": MB, "peer": 2 * MB, "transcoded": 0, "origin": 4 * MB}
    assert run["metrics"]["bytes_by_source"] == sources
    sent = {link["from"] + link["to"]: link["bytes"] for link in run["links"] if link["bytes"]}
    assert sent == {"originA": 4 * MB, "AB": 3 * MB, "BC": MB}
    # In 30 s of viewing. A viewer asks for six segments in its first second.
    assert run["metrics"]["isp_bps"] == pytest.approx(32e6 / 30)
    assert run["metrics"]["ingress_bps"] == pytest.approx(32e6 / 30)
    assert run["metrics"]["max_peak_bps"] == 12e6
    assert run["metrics"]["mean_peak_bps"] == pytest.approx((12e6 + 12e6 + 6e6) / 5)


def test_parents_may_not_form_a_circle():
    sites = {"A": {"parent": "B"}, "B": {"parent": "A"}}
    with pytest.raises(InputError, match="site A: its parents lead back to it"):
        read_plan({"version": 1, "sites": sites, "routes": []}, read_scenario(chain()))


@pytest.mark.parametrize(("loads", "degree"), [([2, 2, 2], 0), ([0, 5, 0], 1), ([1, 3], 0.5)])
def test_unfairness(loads, degree):
    assert unfairness(loads) == pytest.approx(degree)


def test_migration_overhead_is_a_changes_copies_in_an_hour():
    document = chain(planning={"period": "20 s"})
    first = {"sites": {"A": {"stored": ["film/high"]}}, "routes": []}
    second = {"sites": {"B": {"stored": ["film/high", "news/low"]}}, "routes": []}
    metrics = replayed(document, [(0, "A film/low", 1)], first, second)["metrics"]
    assert metrics["migration_isp_bps"] == pytest.approx(40e6 / 3600)
    assert metrics["migration_ingress_bps"] == pytest.approx(8e6 / 3600)


def test_results_have_each_tenants_figures(tmp_path):
    tenants = [tenant("<b>x", "3 MB", "film"), tenant("=y", "1 MB", "news")]
    document = chain(tenants, demand={"C film/mid": 6, "B news/low": 3, "B news/high": 4})
    page = simulate(read_scenario(document), "rcdn,tenant-ilp").save(tmp_path)
    assert "&lt;b&gt;x" in page.read_text()
    assert ",'=y," in (tmp_path / "tenants.csv").read_text()
    for run in load_results(tmp_path).runs:
        delivered = sum(each["delivered_bytes"] for each in run["tenants"])
        assert run["metrics"]["fill_bytes"] <= 4 * MB
        assert delivered == run["metrics"]["delivered_bytes"]
        assert all(0 < each["held_bytes"] <= each["lease_bytes"] for each in run["tenants"])
