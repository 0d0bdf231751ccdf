"""A site with several servers."""

import pytest

from emulation.system.tools import wait_for
from tests.support.cache_network import hasten, source_at, viewings, write_video
from tests.support.local_servers import on_loop
from tests.support.programs import listed_servers, way

SEGMENTS = 120
LOW = [f"/v/low-{position}" for position in range(SEGMENTS)]


def video(**plan):
    return [{"manifest": "/v/manifest.mpd", "master": "high", **plan}]


@pytest.fixture
def origin(servers, tmp_path, monkeypatch):
    hasten(monkeypatch)
    (root := tmp_path / "root").mkdir()
    write_video(root, "v", SEGMENTS)
    return servers.origin(root)


@pytest.fixture
def site(servers, origin):
    return {name: servers.cache(origin, name) for name in "xy"}


def follow(site, weights=(1, 1, 1), **plan):
    listed = [each | {"weight": w} for each, w in zip(listed_servers(site), weights, strict=False)]
    return [cache.follow("a", servers=listed, server=name, **plan) for name, cache in site.items()]


def held(cache, paths=LOW):
    return on_loop(lambda: {path for path in paths if path in cache.cache.store})


def test_servers_share_the_copies_by_weight_and_either_serves_them_all(site, origin):
    statuses = follow(site, (1, 3), videos=video(stored=["low"]))
    assert [(each["state"], each["problems"]) for each in statuses] == [("ready", [])] * 2
    x, y = map(held, site.values())
    assert (x | y, x & y) == ({*LOW}, set())
    assert 16 <= len(x) <= 44  # 30, within three standard deviations
    origin.stop()
    assert {source_at(cache, path) for cache in site.values() for path in LOW} == {"local"}
    assert [*map(held, site.values())] == [x, y]


def test_a_miss_is_stored_once_at_a_site_within_each_servers_share(site, origin):
    follow(site, videos=video(), lru_bytes=40_000)
    before = origin.status()["responses"]
    for path in LOW:
        assert [source_at(cache, path) for cache in site.values()] == ["origin", "local"]
    assert origin.status()["responses"] - before == SEGMENTS
    assert [cache.status()["lru_bytes"] for cache in site.values()] == [20_000] * 2
    assert {cache.get("/absent").status_code for cache in site.values()} == {404}


def test_a_server_that_dies_costs_only_its_share(site, servers, origin):
    follow(site, videos=video(stored=["low"]), lru_bytes=10**6)
    peer, (x, y) = servers.cache(origin, "b"), site.values()
    peer.follow("b", videos=video(serve={"low": [way("a")]}), peers={"a": site})
    assert {source_at(peer, path) for path in LOW} == {"peer"}
    own = held(x)
    y.stop()
    for cache, near in (peer, "peer"), (x, "local"):
        assert {path for path in LOW if cache.source(path) == near} == own
    assert {source_at(peer, path) for path in LOW} == {"peer"}


def test_a_new_server_takes_a_share_from_each_and_moves_nothing_else(site, servers, origin):
    follow(site, videos=video(stored=["low"]))
    before = [*map(held, site.values())]
    site["z"] = servers.cache(origin, "z")
    follow(site, videos=video(stored=["low"]))
    x, y, z = map(held, site.values())
    assert [x, y] == [each - z for each in before]
    assert 24 <= len(z) <= 56


def test_a_server_has_all_bitrates_of_its_segments_and_so_transcodes_them(site):
    made = video(stored=["high"], serve={"low": [way("a", transcode_at="a")]}, cpu_s={"low": 0.01})
    follow(site, videos=made)
    assert {source_at(site["x"], path) for path in LOW[:20]} == {"transcoded"}
    assert {cache.cache.upstream.requests["origin"] < 90 for cache in site.values()} == {True}


def test_under_prices_peers_know_each_servers_holdings_and_a_viewing_counts_once(
    site, servers, origin
):
    peer = servers.cache(origin, "b")
    plan = {"videos": video(), "cooperative": True, "lru_bytes": 10**6}
    peer.follow("b", peers={"a": site}, prices={"byte_from": {"a": 0.1, "origin": 1}}, **plan)
    follow(site, peers={"b": peer}, prices={"byte_from": {"b": 0.1, "origin": 1}}, **plan)
    wait_for(
        "the streams", lambda: [len(c.cache.directory._heard) for c in site.values()] == [2, 2]
    )
    assert {source_at(site["x"], path) for path in LOW[:20]} == {"origin"}
    x, y = map(held, site.values())
    assert (x | y, x & y) == ({*LOW[:20]}, set())
    servers.clock.sleep(1)
    wait_for("the counts", lambda: [*map(viewings, [peer, *site.values()])] == [1] * 3)
    exchange = peer.cache.plans.priced.exchange
    wait_for("the holdings", lambda: on_loop(lambda: all(map(exchange.holders, LOW[:20]))))
    assert {source_at(peer, path) for path in LOW[:20]} == {"peer"}
