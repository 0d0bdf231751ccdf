"""Virtual caches. Prices are by the GB, and a representation has as many MB as Mbps."""

import random
from itertools import product

import numpy as np
import pytest

from telcocdn import load_scenario, make_plan
from telcocdn.dimensioning.virtual import rivals
from telcocdn.dimensioning.virtual.study import compare, terms_of, within_reach
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.leases import Leases
from telcocdn.planners.vcache.costs import Costs
from tests.support.replays import replayed
from tests.support.scenarios import planned, tiny

# Over 8 s, a rate of n Mbps is n viewings of low, which costs 1 to move over a link of 100 km.
PRICES = {"routing_price": 400, "circuit_price": 600, "holding_time": "8 s"}
HOLDING_COSTS_1 = 1000 * 86400 / 8


def line(requests, storing, storage=9, **options):
    #  origin, inside A -- B -- C -- D
    document = tiny(
        sites=dict.fromkeys("ABCD", (storage, 0)),
        links={"A-B": 1000, "B-C": 1000, "C-D": 1000},
        delays={"A-B": 0.5, "B-C": 0.5, "C-D": 0.5},
        ingress={"A": 1000},
        demand={(key if " " in key else f"{key} film/low"): n for key, n in requests.items()},
        planners={"vcache": PRICES | {"storage_price": storing * HOLDING_COSTS_1} | options},
    )
    document["topology"]["ingress"][0]["delay"] = "0 ms"
    return document


def holders(document):
    sites = planned(document, "vcache")["sites"]
    return "".join(name * len(site["stored"]) for name, site in sites.items())


def study(document):
    scenario = read_scenario(document)
    return Costs.of(scenario, terms_of(scenario)), terms_of(scenario)


@pytest.mark.parametrize(("terminals", "cached"), [(5.99, ""), (6, ""), (6.01, "C")])
def test_inequality_1_flips_at_six_terminals(terminals, cached):
    # C is two links away, as in the paper's Figure 2: (n - 1) × 2 > 10.
    assert holders(line({"C": terminals}, storing=10)) == cached


def test_an_attack_makes_a_cache_pay_sooner():
    # 2 × 2n > 2 + 10 from n = 3.
    assert [holders(line({"C": n}, storing=10, restriction=2)) for n in (3, 3.01)] == ["", "C"]


@pytest.mark.parametrize(
    ("order", "requests", "cached"),
    [
        # D caches (15 > 3 + 7), and C is then one link from it (5 < 2 + 7).
        ("a", {"B": 5, "C": 5, "D": 5}, "D"),
        # B does not (5 < 1 + 7), C does (10 > 2 + 7), and D is then near enough.
        ("b", {"B": 5, "C": 5, "D": 5}, "C"),
        ("auto", {"A": 5, "B": 5, "C": 5, "D": 5}, "D"),
        ("auto", {"A": 5, "B": 5, "C": 6, "D": 5}, "C"),
        ("a", {"A": 5, "B": 5, "C": 6, "D": 5}, "D"),
    ],
)
def test_the_order_decides_who_caches(order, requests, cached):
    assert holders(line(requests, storing=7, order=order)) == cached


def test_a_site_takes_the_cheapest_of_the_three_modes():
    plan = planned(line({"B": 2, "C": 1, "D": 9}, storing=7), "vcache")
    ways = {name: site["serve"].get("film/low") for name, site in plan["sites"].items()}
    assert (ways["B"], ways["C"]) == (None, [{"from": "D", "share": 1}])
    assert plan["sites"]["D"]["on_demand"] == plan["sites"]["D"]["stored"] == ["film/low"]
    assert plan["figures"] == pytest.approx({"network_cost": 2 + 1 + 3, "storage_cost": 7})


def test_scarce_storage_goes_to_what_saves_most():
    document = line({"D film/low": 5, "D news/low": 9}, storing=1, storage=1)
    assert planned(document, "vcache")["sites"]["D"]["stored"] == ["news/low"]


@pytest.mark.parametrize("seed", range(10))
def test_the_minimum_and_the_vcdn_equal_brute_force(seed, monkeypatch):
    rng = random.Random(seed)
    asked = {video: [rng.randint(1, 12) for _ in "ABCD"] for video in ("film", "news")}
    rows = {f"{s} {v}/low": n for v in asked for s, n in zip("ABCD", asked[v], strict=True)}
    costs, _ = study(line(rows, storing=(storing := rng.uniform(1, 15))))

    def cost(counts, caches):
        hops = [min(abs(site - source) for source in [0, *caches]) for site in range(4)]
        return np.dot(counts, hops) + sum(site + storing for site in caches)

    sets = [np.flatnonzero(chosen).tolist() for chosen in product([0, 1], repeat=4)]
    options = compare(costs, "auto")
    least = sum(min(cost(counts, caches) for caches in sets) for counts in asked.values())
    machines = min(sum(cost(counts, caches) for counts in asked.values()) for caches in sets)
    assert options["exhaustive"].total == pytest.approx(least)
    assert options["vCDN"].total == pytest.approx(machines)
    assert min(option.total for option in options.values()) == pytest.approx(least)

    monkeypatch.setattr(rivals, "MAX_SITES", 3)
    large = compare(costs, "auto")
    assert "exhaustive" not in large
    assert machines - 1e-9 <= large["vCDN"].total <= large["origin only"].total + 1e-9


@pytest.mark.parametrize(
    ("throughput", "accelerator", "server", "caches", "accelerated"),
    [
        # D's round trip is 3 ms, in which a window of 75 kB gives 200 Mbps.
        ("199 Mbps", 1, 0, [], []),
        # A cache costs 3 + 10 - 6 more, beside its server. Accelerators come in pairs.
        ("201 Mbps", 3.4, 0, [], [3, 4]),
        ("201 Mbps", 3.6, 0, [3], []),
        ("201 Mbps", 3.6, 0.3, [], [3, 4]),
    ],
)
def test_a_far_site_gets_the_cheaper_remedy(throughput, accelerator, server, caches, accelerated):
    prices = {"accelerator_price": accelerator, "server_price": server}
    costs, terms = study(line({"D": 2}, 10, throughput=throughput, window="75 kB", **prices))
    option, nodes = within_reach(costs, terms, np.zeros(costs.requests.shape, bool))
    assert np.flatnonzero(option.cached.any(axis=0)).tolist() == caches
    assert np.flatnonzero(nodes).tolist() == accelerated
    assert option.total == pytest.approx(13 if caches else 6 + accelerator * len(accelerated))


def test_a_segment_is_kept_from_its_first_delivery_for_the_holding_time():
    document = line({"D": 9}, storing=1)
    sessions = [(start_s, "D film/low", 1) for start_s in (1, 8.9, 9.1, 17, 17.2)]
    metrics = replayed(document, sessions, planned(document, "vcache"))["metrics"]
    assert (metrics["fill_bytes"], metrics["interdomain_bytes"]) == (0, 3 * 125_000)


def test_default_prices_keep_to_the_storage_of_an_ordinary_scenario():
    scenario = load_scenario("att-east")
    plan = make_plan(scenario, "vcache")
    used = plan.stored @ scenario.catalog.size_bytes / scenario.topology.sites[0].storage_bytes
    assert not plan.pushed.any()
    assert 0.9 < used.min() <= used.max() <= 1


def test_no_copy_is_filled_for_nothing():
    options = compare(study(line({"D": 1}, storing=0.01))[0], "auto")
    assert options["exhaustive"].total == pytest.approx(3)


def test_no_storage_is_bought_past_a_lease():
    document = line({"B": 9, "D": 9}, storing=1)
    scenario = read_scenario(
        document | {"tenants": {"generator": "even", "count": 2, "lease": "1 MB"}}
    )
    options = compare(study(document)[0], "auto", Leases.of(scenario))
    assert (options["vcache"].cached.sum(), options["exhaustive"].cached.sum()) == (1, 2)
