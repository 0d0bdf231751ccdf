"""Real caches under tenants' quotas, and with parents."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from emulation.system.tools import wait_for
from telcocdn.formats.http.cache_status import read_served
from tests.support.fake_server import fake_server
from tests.support.programs import AUTHORIZED, call, film

LOW = [f"/film/1/{number}.m4s" for number in range(1, 9)]


@pytest.fixture
def origin(servers, packaged):
    return servers.origin(packaged)


def test_a_tenant_keeps_to_the_lesser_of_its_quotas_until_the_switch(servers, origin, tmp_path):
    def quota(size):
        return {"x": {"total_bytes": size, "lru_bytes": 0}}

    def on_disk():
        files = tmp_path.glob("store/??/*")
        return sum(len(path.read_bytes().partition(b"\n")[2]) for path in files)

    def prepare(size):
        plan = {"version": 1, "site": "a", "videos": videos, "tenants": quota(size)}
        call("PUT", f"{cache.url}/_telcocdn/next", json=plan, headers=AUTHORIZED)
        wait_for("the next plan", lambda: cache.status()["next"]["state"] == "ready")

    cache, videos = servers.cache(origin), film(tenant="x", stored=["1"])
    status = cache.follow("a", videos=videos, tenants=quota(80_000))
    assert "no room" in status["problems"][0]
    assert 50_000 < on_disk() == status["tenants"]["x"]["held_bytes"] <= 80_000
    prepare(10**6)
    assert {cache.source(path) for path in LOW} == {"local", "origin"}
    assert on_disk() <= 80_000
    prepare(40_000)
    assert 0 < on_disk() <= 40_000
    call("POST", f"{cache.url}/_telcocdn/release", headers=AUTHORIZED)
    wait_for("the copies to return", lambda: on_disk() > 50_000)
    # A query makes no way round the quota.
    cache.follow("a", videos=videos, tenants=quota(80_000), lru_bytes=1e6)
    assert {cache.source(f"{path}?session=1") for path in LOW * 2} == {"origin"}
    assert cache.follow("a", videos=videos, tenants=quota(10**6))["problems"] == []
    assert {cache.source(path) for path in LOW} == {"local"}


def test_parents_keep_what_passes_and_cannot_loop(servers, origin):
    a, b = servers.cache(origin, "a"), servers.cache(origin, "b")
    a.follow("a", videos=film(), lru_bytes=1e6, history_s=100)
    b.follow("b", videos=film(), lru_bytes=1e6, peers={"a": a}, parents=["a"])
    assert [cache.source(LOW[0]) for cache in (b, b)] == ["origin", "local"]
    assert a.get("/_telcocdn/demand", **AUTHORIZED).json()["watched_s"] == {}
    assert a.source(LOW[0]) == "local"
    assert [cache.source(LOW[1]) for cache in (a, b)] == ["origin", "peer"]
    unsigned = {"Cache-Control": "only-if-cached", "Telcocdn-Relay": "0"}
    assert a.get(LOW[2], **unsigned).status_code == 401

    # Under two different plans, each is the other's parent.
    a.follow("a", videos=film(), lru_bytes=1e6, peers={"b": b}, parents=["b"])
    with ThreadPoolExecutor(12) as pool:
        asked = [pool.submit(cache.source, path) for path in LOW[2:] for cache in (a, b)]
        assert {each.result() for each in asked} <= {"origin", "peer", "local"}
    assert a.status()["fallbacks"] == b.status()["fallbacks"] == 0


def test_a_fill_takes_what_any_ancestor_holds_and_stores_nothing_there(servers, origin):
    a, b, c = (servers.cache(origin, name) for name in "abc")
    a.follow("a", videos=film(), lru_bytes=1e6)
    b.follow("b", videos=film(), lru_bytes=1e6, peers={"a": a}, parents=["a"])
    assert {a.source(path) for path in LOW[:3]} == {"origin"}
    before, held = origin.status()["responses"], a.status()["lru_bytes"]
    status = c.follow("c", videos=film(stored=["1"]), peers={"b": b, "a": a}, parents=["b", "a"])
    assert (status["segments_done"], status["problems"]) == (8, [])
    # Five segments, the manifest and two init segments
    assert origin.status()["responses"] - before == 8
    assert (a.status()["lru_bytes"], b.status()["lru_bytes"]) == (held, 0)
    for cache in a, b, c:
        metrics = cache.get("/_telcocdn/metrics").text
        assert ("upstream_failures_total{" in metrics, 'status="5' in metrics) == (False, False)


def test_a_viewer_shares_the_fetch_of_a_fill_through_a_parent(servers, packaged):
    def answer(request):
        if request.path == LOW[0]:
            request.begin(200, len(first))
            request.wfile.write(first[:100])
            viewer_has_begun.wait(30)
            request.wfile.write(first[100:])
            return None
        return (packaged / request.path[1:]).read_bytes()

    first, viewer_has_begun = (packaged / LOW[0][1:]).read_bytes(), threading.Event()
    with fake_server(answer) as origin, ThreadPoolExecutor() as pool:
        a, b = servers.cache(origin, "a"), servers.cache(origin, "b")
        a.follow("a", videos=film(), lru_bytes=1e6)
        filled = pool.submit(
            b.follow, "b", videos=film(stored=["1"]), peers={"a": a}, parents=["a"]
        )
        wait_for("the other segments", lambda: b.status()["segments_done"] == 7)
        with call("GET", b.url + LOW[0], stream=True) as response:
            viewer_has_begun.set()
            assert (response.content, read_served(response.headers).collapsed) == (first, True)
        assert filled.result()["problems"] == []
    assert [path for path, _ in origin.seen].count(LOW[0]) == 1
