"""Real caches and the simulator give every request the same source, under random valid plans."""

import http.client
import random
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest

from controller.caches.site_plans import site_plan
from telcocdn import Plan, Way, Ways
from telcocdn.formats.http.cache_status import read_served
from telcocdn.model.delivery import SOURCES
from telcocdn.model.leases import stored_by_owner
from telcocdn.model.outage import Outage
from telcocdn.model.plan import NOWHERE, Pool
from telcocdn.planners import completed, make_plan
from telcocdn.simulation.planner_run import PlannerRun
from telcocdn.simulation.requests import REQUEST
from telcocdn.workload.sessions import Sessions
from tests.support.cache_network import SEGMENT_BYTES, hasten, settle, write_video
from tests.support.flow_tables import inventory_of
from tests.support.local_servers import on_loop
from tests.support.marks import thorough
from tests.support.scenarios import tiny

SEEDS = range(240)
SITES, SEGMENTS, REQUESTS, GAP_S = "ABCD", 3, 60, 10
LADDER = [{"name": name, "bitrate": f"{8 * size} bps"} for name, size in SEGMENT_BYTES.items()]
LADDER[1]["cpu"] = "1 ms"
REPRESENTATIONS = [(video, name) for video in ("news", "film") for name in SEGMENT_BYTES]
NEWS = 0


def inventory_for(sites, room_bytes=1e6, **settings):
    """The sites form a line from the ingress, so the lead of a fill is the first to store it."""
    document = tiny(
        sites=dict.fromkeys(sites, (room_bytes / 1e6, 1)),
        links={f"{a}-{b}": 100 for a, b in pairwise(sites)},
        ingress={"A": 100},
        ladder=LADDER,
        viewing={"duration": f"{(REQUESTS + 1) * GAP_S} s"},
        **settings,
    )
    for video in document["catalog"]["videos"]:
        video["duration"] = f"{SEGMENTS} s"
    return inventory_of(document)


def random_case(seed):
    """Return an inventory, a valid plan, and requests as (site, representation, segment)."""
    rng = random.Random(seed)
    sites, reps = range(rng.randint(2, len(SITES))), range(len(REPRESENTATIONS))
    leases = [{"name": "t", "lease": f"{rng.randint(12, 30)} kB", "videos": ["news"]}]
    inventory = inventory_for(SITES[: len(sites)], **({"tenants": leases} if seed % 4 == 3 else {}))
    scenario, origin = inventory.scenario, len(sites)
    while True:
        stored = np.array([[rng.random() < 0.3 for _ in reps] for _ in sites])
        held = stored_by_owner(scenario, Plan(stored)).sum(axis=0)
        if all(held[number] <= each.lease_bytes for number, each in enumerate(scenario.tenants)):
            break
    on_demand = stored & np.array([[rng.random() < 0.6 for _ in reps] for _ in sites])

    ways = []
    for site, rep in zip(*np.nonzero(~stored), strict=True):
        if rng.random() < 0.4:
            options = [(sender, NOWHERE) for sender in [*np.flatnonzero(stored[:, rep]), origin]]
            if (master := scenario.catalog.master[rep]) != rep:
                senders = [*np.flatnonzero(stored[:, master]), origin]
                options += [(sender, rng.choice(sites)) for sender in senders]
            chosen = rng.sample(options, rng.randint(1, min(3, len(options))))
            weights = [rng.randint(1, 4) for _ in chosen]
            shares = zip(chosen, (weight / sum(weights) for weight in weights), strict=True)
            ways += [Way(site, rep, *option, share) for option, share in shares]

    # A plan is cooperative, or has parents, or neither. A parent comes earlier in a random order.
    cooperative, order = seed % 3 == 0, rng.sample(sites, len(sites))
    parents = {
        site: rng.choice(order[:rank])
        for rank, site in enumerate(order)
        if rank and not cooperative and rng.random() < 0.75
    }
    plan = Plan(
        stored,
        Ways.of(ways),
        lru_bytes={
            site: rng.choice([1000, 2500, 4000, 9000]) for site in sites[rng.randint(0, 1) :]
        },
        cooperative=cooperative,
        on_demand=on_demand,
        holding_s=rng.choice([None, None, 7.5 * GAP_S]),
        parents=parents,
    )
    popular = [rng.random() ** 2 + 0.05 for _ in reps]
    requests = [
        (rng.choice(sites), rng.choices(reps, popular)[0], rng.randrange(SEGMENTS))
        for _ in range(REQUESTS)
    ]
    return inventory, completed(scenario, plan, "random"), requests


def simulated(scenario, plan, requests, past=0):
    """Return each request's source. The first `past` requests go through the warm-up instead."""
    run, sources = PlannerRun(scenario, plan, Outage()), []
    if past:
        site, rep, position = np.array(requests[:past]).T
        run.warm_up(Sessions(np.zeros(past), site, rep, position, np.ones(past, np.int64)))
    for number, request in list(enumerate(requests, 1))[past:]:
        before = run.world.tally.bytes_by_source.sum(axis=0)
        run.replay(np.array([(number * GAP_S, *request, 0, 0, 0)], REQUEST))
        (source,) = np.flatnonzero(run.world.tally.bytes_by_source.sum(axis=0) - before)
        sources.append(SOURCES[source])
    return sources


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    root = tmp_path_factory.mktemp("library")
    for video in "news", "film":
        write_video(root, video, SEGMENTS)
    return root


@pytest.fixture
def on_real_caches(servers, library, monkeypatch):
    # Requests are seconds apart on the clock, so peers have always heard the latest.
    hasten(monkeypatch)
    return lambda *case: _on_real_caches(servers, library, *case)


def _on_real_caches(servers, library, inventory, plan, requests):
    origin, names = servers.origin(library), SITES[: len(plan.stored)]
    caches = {name: servers.cache(origin, name, storage="1 MB", cores=0) for name in names}

    paths = {
        (rep, position): f"/{video}/{name}-{position}"
        for rep, (video, name) in enumerate(REPRESENTATIONS)
        for position in range(SEGMENTS)
    }
    # Sites fill one after another, as in the simulator: a copy on demand takes what peers hold.
    for site, name in enumerate(names):
        part = site_plan(inventory, plan, site).model_dump(by_alias=True)
        peers = {peer["name"]: caches[peer["name"]] for peer in part.pop("peers")}
        status = caches[name].follow(part.pop("site"), peers=peers, **part)
        assert (status["state"], status["problems"]) == ("ready", [])

    sources = []
    with ExitStack() as stack:
        viewers = [
            stack.enter_context(closing(http.client.HTTPConnection("127.0.0.1", cache.port, 30)))
            for cache in caches.values()
        ]
        for site, rep, position in requests:
            servers.clock.sleep(GAP_S)
            settle(caches, paths.values())
            viewers[site].request("GET", paths[rep, position])
            response = viewers[site].getresponse()
            served, size = read_served(response.headers), SEGMENT_BYTES[REPRESENTATIONS[rep][1]]
            assert (response.status, len(response.read()), served.fallback) == (200, size, False)
            sources.append(str(served.source))
            on_loop(caches[names[site]].cache.tick)  # A hit must be counted before the clock moves.
    return sources


def test_a_parent_keeps_its_copy_on_demand_for_a_child_with_no_lru(on_real_caches):
    inventory, stored = inventory_for("AB"), np.zeros((2, 4), bool)
    stored[0, NEWS] = True
    plan = completed(inventory.scenario, Plan(stored, on_demand=stored, parents={1: 0}), "by-hand")
    viewings = [(1, NEWS, position) for position in range(SEGMENTS)] * 3
    expected = ["origin"] * SEGMENTS + ["peer"] * 2 * SEGMENTS
    assert on_real_caches(inventory, plan, viewings) == expected
    assert simulated(inventory.scenario, plan, viewings) == expected
    assert simulated(inventory.scenario, plan, viewings, past=SEGMENTS) == expected[SEGMENTS:]


def test_a_childs_fill_leaves_its_parent_as_it_was(on_real_caches):
    inventory, stored = inventory_for("AB"), np.zeros((2, 4), bool)
    stored[1, NEWS] = True
    plan = completed(inventory.scenario, Plan(stored, lru_bytes={0: 9000}, parents={1: 0}), "x")
    requests, expected = [(1, NEWS, 0), (0, NEWS, 0)], ["local", "origin"]
    assert on_real_caches(inventory, plan, requests) == expected
    assert simulated(inventory.scenario, plan, requests) == expected


@pytest.mark.parametrize("seed", [*SEEDS[:48], *thorough(*SEEDS[48:])])
def test_every_request_has_the_same_source(on_real_caches, seed):
    inventory, plan, requests = random_case(seed)
    real = on_real_caches(inventory, plan, requests)
    assert simulated(inventory.scenario, plan, requests) == real
    if not plan.holding_s:  # The warm-up has no clock.
        half = REQUESTS // 2
        assert simulated(inventory.scenario, plan, requests, past=half) == real[half:]


def random_requests(rng, sites):
    popular = [rng.random() ** 2 + 0.05 for _ in REPRESENTATIONS]
    reps = rng.choices(range(len(popular)), popular, k=REQUESTS)
    return [(rng.randrange(sites), rep, rng.randrange(SEGMENTS)) for rep in reps]


def leases(has_tenant):
    return {"tenants": [{"name": "t", "lease": "12 kB", "videos": ["news"]}]} if has_tenant else {}


POLICIES = "lru", "sieve", "s3fifo", "lfu"
POOLS = [*product(POLICIES, (0, 0.25), (False, True), (False, True))]
QUICK_POOLS = 3, 13, 22, 26, 31


@pytest.mark.parametrize(
    "case", [*QUICK_POOLS, *thorough(*sorted({*range(len(POOLS))} - {*QUICK_POOLS}))]
)
def test_a_pool_gives_every_request_the_same_source(on_real_caches, case):
    eviction, front, transcoding, has_tenant = POOLS[case]
    # The pool holds less than the catalog's 18 kB, or with a tenant, than the other video's 9 kB.
    inventory = inventory_for("AB", 8000 if has_tenant else 6000, **leases(has_tenant))
    plan = make_plan(inventory.scenario, "hashed")
    plan = replace(plan, eviction=eviction, pool=Pool(front, transcoding))
    requests = random_requests(random.Random(case), 2)
    real = on_real_caches(inventory, plan, requests)
    assert simulated(inventory.scenario, plan, requests) == real
    assert transcoding or "transcoded" not in real


@pytest.mark.parametrize("seed", [*range(3), *thorough(*range(3, 36))])
def test_each_eviction_policy_gives_every_request_the_same_source(on_real_caches, seed):
    inventory, plan, requests = random_case(seed)
    # Each policy meets each kind of plan, which goes by the seed's remainder too.
    eviction = POLICIES[1 + (seed + seed // 3) % 3]
    # S3-FIFO takes only what fits in a tenth of its area.
    scale = 3 if eviction == "s3fifo" else 1
    areas = {site: scale * size for site, size in plan.lru_bytes.items()}
    plan = replace(plan, eviction=eviction, lru_bytes=areas)
    real = on_real_caches(inventory, plan, requests)
    assert simulated(inventory.scenario, plan, requests) == real


def priced_case(seed):
    """Return a case of `joint`: with no copies for even seeds, and else with half for copies."""
    rng, sites = random.Random(seed), SITES[: 2 + seed // 2 % 3]
    demand = {
        f"{site} {video}/{name}": rng.randint(1, 9) / 1000
        for site in sites
        for video, name in REPRESENTATIONS
    }
    planning = {"demand": "forecast"}
    options = {"planners": {"joint": {"reserve": "50%"}}} if seed % 2 else {}
    inventory = inventory_for(sites, 6000, demand=demand, planning=planning, **options)
    plan = make_plan(inventory.scenario, "joint")
    assert plan.prices
    assert plan.stored.any() == bool(seed % 2)
    return inventory, plan, random_requests(rng, len(sites))


@pytest.mark.parametrize("seed", [*range(2), *thorough(*range(2, 24))])
def test_prices_give_every_request_the_same_source(on_real_caches, seed):
    inventory, plan, requests = priced_case(seed)
    real = on_real_caches(inventory, plan, requests)
    assert simulated(inventory.scenario, plan, requests) == real


def test_the_random_plans_use_every_feature_and_every_source():
    used = Counter()
    for inventory, plan, requests in map(random_case, SEEDS):
        used.update(set(simulated(inventory.scenario, plan, requests)))
        features = {
            "pushed copies": plan.pushed.any(),
            "copies on demand": plan.on_demand.any(),
            "split ways": (plan.ways.share < 1).any(),
            "cooperation": plan.cooperative,
            "grandparents": any(line[1:] for line in plan.ancestors()),
            "a parent's copy on demand": plan.on_demand[[*plan.parents.values()]].any(),
            "a site without LRU": len(plan.lru_bytes) < len(plan.stored),
            "a holding time": plan.holding_s,
            "tenants": inventory.scenario.tenants,
        }
        used.update({name: int(bool(present)) for name, present in features.items()})
    assert set(SOURCES) < used.keys()
    assert min(used.values()) >= 20, used
