"""Real caches that store on demand, and fill from each other."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from emulation.system.tools import wait_for
from telcocdn.formats.http.cache_status import read_served
from tests.support.fake_server import fake_server
from tests.support.local_servers import on_loop
from tests.support.programs import film, way

LOW = [f"/film/1/{number}.m4s" for number in range(1, 9)]
ON_DEMAND = film(stored=["1"], on_demand=["1"])
# Each cache asks the origin itself for the manifest, and for the init segment of what it stores.
PER_PLAN = 3


@pytest.fixture
def sites(servers, packaged):
    origin = servers.origin(packaged)
    return origin, servers.cache(origin, "a"), servers.cache(origin, "b")


def test_a_home_fetches_a_segment_when_a_peer_first_asks(sites, packaged):
    origin, a, b = sites
    assert a.follow("a", videos=ON_DEMAND)["pinned_bytes"] == 0
    b.follow("b", videos=film(serve={"1": [way("a")]}), peers={"a": a}, lru_bytes=1e6)
    before = origin.status()["responses"]
    assert [cache.source(LOW[0]) for cache in (b, b, a)] == ["origin", "peer", "local"]
    assert origin.status()["responses"] == before + 1
    assert a.status()["pinned_bytes"] == (packaged / LOW[0][1:]).stat().st_size
    assert b.status()["lru_bytes"] == 0


def test_two_copies_take_one_from_the_origin(sites):
    origin, a, b = sites
    follower = film(stored=["1"], fill_from={"1": "a"})
    with ThreadPoolExecutor() as pool:
        filled = pool.submit(b.follow, "b", videos=follower, peers={"a": a}, cooperative=True)
        a.follow("a", videos=film(stored=["1"]), peers={"b": b}, cooperative=True)
    assert filled.result()["problems"] == []
    assert origin.status()["responses"] == len(LOW) + 2 * PER_PLAN
    assert {cache.source(path) for cache in (a, b) for path in LOW} == {"local"}


@pytest.mark.parametrize(("videos", "rest"), [(ON_DEMAND, "origin"), (film(stored=["1"]), "local")])
def test_a_copy_moves_from_the_site_that_gives_it_up(sites, videos, rest):
    origin, a, b = sites
    a.follow("a", videos=ON_DEMAND)
    assert {a.source(path) for path in LOW[:3]} == {"origin"}
    a.follow("a", videos=film(), peers={"b": b}, cooperative=True)
    before = origin.status()["responses"]
    b.follow("b", videos=videos, peers={"a": a}, cooperative=True)
    assert [b.source(path) for path in LOW] == ["local"] * 3 + [rest] * 5
    assert origin.status()["responses"] - before == 5 + PER_PLAN


def test_a_home_that_waits_for_a_slow_origin_is_not_given_up(servers, packaged):
    def answer(request):
        time.sleep(3.5 * (request.path == LOW[0]))
        return (packaged / request.path[1:]).read_bytes()

    with fake_server(answer) as origin:
        a, b = servers.cache(origin, "a"), servers.cache(origin, "b")
        a.follow("a", videos=ON_DEMAND)
        b.follow("b", videos=film(serve={"1": [way("a")]}), peers={"a": a}, cooperative=True)
        assert not read_served(b.get(LOW[0]).headers).fallback
        assert [path for path, _ in origin.seen].count(LOW[0]) == 1


def test_a_copy_on_demand_goes_after_its_holding_time(servers, sites):
    _, a, _ = sites
    a.follow("a", videos=ON_DEMAND, holding_s=200)
    assert [a.source(LOW[0]) for _ in range(2)] == ["origin", "local"]
    servers.clock.sleep(199)
    on_loop(a.cache.tick)
    assert a.source(LOW[0]) == "local"
    servers.clock.sleep(1)
    wait_for("the copy to go", lambda: not a.status()["pinned_bytes"])
    assert [a.source(LOW[0]) for _ in range(2)] == ["origin", "local"]
