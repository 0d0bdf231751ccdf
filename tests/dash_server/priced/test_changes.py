"""Priced caches through new plans, restarts, purges and failures."""

import base64
import gc
import io
import struct
import sys
import weakref
from functools import partial
from itertools import pairwise
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from dash_server.priced.exchange import FIRST_PEER
from emulation.system.tools import wait_for
from tests.support.cache_network import viewings, write_video
from tests.support.local_servers import on_loop
from tests.support.marks import thorough
from tests.support.programs import AUTHORIZED, call
from tests.support.stores import write_store

HIT, ONE_OFFS = "/v0/low-0", [f"/v{number}/low-0" for number in range(1, 6)]
SIX = {f"v{number}": {} for number in range(6)}


def holders(cache, path):
    return on_loop(lambda: cache.cache.directory.holders(path))


@pytest.mark.parametrize("change", ["prices", "catalog", "restart", "rcdn"])
def test_what_was_learnt_outlives_a_change(network, change):
    network.start("a")
    network.follow_all(3000)
    network.ask("a", HIT, 6)
    if change == "restart":
        network.stop("a")
        network.start("a")
    if change == "rcdn":
        network.follow_all(3000, kind="rcdn")
    network.follow_all(3000, videos=SIX if change == "catalog" else None, id="second")
    assert viewings(network.caches["a"]) == 6
    for path in ONE_OFFS:
        network.ask("a", path, 2)
    assert network.ask("a", HIT) == ["local"]


def rewritten(data, **tables):
    with np.load(io.BytesIO(data)) as stored:
        np.savez(changed := io.BytesIO(), **(dict(stored) | tables))
    return changed.getvalue()


DAMAGE = {
    "a table is wrong": lambda data: rewritten(data, counts=np.zeros(3)),
    "later version": lambda data: rewritten(data, version=2),
    "cut short": lambda data: data[: len(data) // 2],
    "empty": lambda data: b"",
    "unknown compression": lambda data: data.replace(b"\x2d\0\0\0\0\0", b"\x2d\0\0\0\x63\0"),
}


@pytest.mark.parametrize("damage", [*[*DAMAGE][:3], *thorough(*[*DAMAGE][3:])])
def test_an_unusable_popularity_file_is_ignored(network, tmp_path, caplog, damage):
    network.start("a")
    network.follow_all(3000, videos=SIX)
    network.ask("a", HIT, 3)
    network.stop("a")
    file = tmp_path / "a/popularity.npz"
    file.write_bytes(damaged := DAMAGE[damage](file.read_bytes()))
    (a,) = network.start("a")
    network.follow_all(3000, videos=SIX)
    assert (viewings(a), network.ask("a", HIT)) == (0, ["local"])
    assert "popularity.npz is " in caplog.text
    network.stop("a")
    assert (file.read_bytes() == damaged) == (damage == "later version")


def test_a_purge_empties_the_queue_and_the_peers_view(network):
    a, b = network.start("ab")
    network.follow_all(3000)
    network.ask("a", HIT, 5)
    assert holders(b, HIT) == ["a"]
    video = {"manifest": "/v0/manifest.mpd"}
    assert call("POST", f"{a.url}/_telcocdn/purge", json=video, headers=AUTHORIZED).json()["purged"]
    network.settle(HIT)
    assert holders(b, HIT) == []
    for times, path in enumerate(ONE_OFFS, 1):
        network.ask("a", path, 2 * times)
    assert network.ask("a", HIT) == ["origin"]


def test_a_peer_that_dies_holds_nothing_and_has_no_room(network):
    a, _ = network.start("ab")
    network.follow("a", 0)
    network.follow("b", 9000)
    network.ask("b", HIT)
    network.stop("b")
    wait_for("b's loss", lambda: a.status()["unheard_peers"] == ["b"])
    assert network.ask("a", HIT) + network.ask("a", ONE_OFFS[0]) == ["origin", "origin"]


def test_a_peer_that_moves_is_not_taken_to_hold_what_it_did(network):
    a, _ = network.start("ab")
    network.follow_all(9000)
    network.ask("b", HIT)
    network.caches["b"] = network.servers.cache(network.origin, "empty")
    network.follow_all(9000)
    assert holders(a, HIT) == []


def test_switching_planners_keeps_serving_and_keeps_the_holdings_right(network):
    a, b = network.start("ab")
    paths = [f"/v{video}/low-{position}" for video in range(3) for position in range(3)]
    kinds = ["rcdn", "joint", "hashed", "joint", "rcdn", "hashed", "rcdn"]
    network.follow_all(4000, kind=kinds[0], videos=SIX)
    for _, kind in pairwise(kinds):
        for name in "ab":  # In between, the two follow different planners.
            network.follow(name, 4000, kind=kind, videos=SIX)
            for path in paths[name == "b" :: 2]:
                assert a.get(path).content == b.get(path).content == bytes(1000)
        network.settle(*paths)
        assert 0 < a.status()["lru_bytes"] + b.status()["lru_bytes"] <= 8000


def test_a_peer_that_is_still_on_a_plan_without_prices_is_asked(network):
    network.start("ab")
    network.follow("a", 3000, kind="rcdn")
    network.follow("b", 3000)
    wait_for(
        "a's holdings",
        lambda: network.caches["a"].source(HIT) and holders(network.caches["b"], HIT),
    )
    assert network.caches["b"].source(HIT) == "peer"


def test_a_copy_that_is_pinned_and_dropped_stays_known_and_can_be_evicted(network):
    _, b = network.start("ab")
    pinned, paths = SIX | {"v0": {"stored": ["low"]}}, [f"/v0/low-{at}" for at in range(3)]

    def planned_at_a():
        return on_loop(lambda: int(b.cache.plans.priced.market.planned[:, FIRST_PEER].sum()))

    network.follow("b", 0, videos=SIX)
    network.follow("a", 3000, videos=SIX)
    for path in paths:
        network.ask("a", path)
    assert network.follow("a", 1000, videos=pinned)["pinned_bytes"] == 3000
    network.settle(*paths)
    assert planned_at_a() == 1

    status = network.follow("a", 1000, videos=SIX)
    assert [status[f"{area}_bytes"] for area in ("pinned", "lru", "lingering")] == [0, 1000, 2000]
    network.settle(*paths)
    assert (planned_at_a(), [holders(b, path) for path in paths]) == (0, [["a"]] * 3)

    assert network.follow("a", 3000, videos=SIX)["lru_bytes"] == 3000
    for path in ONE_OFFS[:3]:
        network.ask("a", path, 5)
    network.settle(*paths)
    assert [holders(b, path) for path in paths] == [[]] * 3


def test_a_policy_that_failed_is_back_with_the_next_plan(network, monkeypatch, caplog):
    network.start("a")
    network.follow_all(2000)
    network.ask("a", ONE_OFFS[0])
    with monkeypatch.context() as broken:
        broken.setattr("dash_server.priced.policy.worth", None)
        for path in ONE_OFFS[1:3]:
            network.ask("a", path, 2)
    assert "the eviction policy failed" in caplog.text
    caplog.clear()
    network.follow_all(2000, id="second")
    network.ask("a", HIT, 9)
    for path in ONE_OFFS[3:]:
        network.ask("a", path, 4)
    assert network.ask("a", HIT) == ["local"]


def test_a_plan_that_cannot_be_numbered_fails_and_leaves_the_old_one(network, monkeypatch, caplog):
    (a,) = network.start("a")
    network.follow_all(3000, kind="rcdn", id="old")
    monkeypatch.setattr("dash_server.priced.segments.Numbering.of", Mock(side_effect=MemoryError))
    status = a.follow("a", id="new", cooperative=True, prices={"byte_from": {"origin": 1}})
    assert (status["state"], status["in_force"]) == ("failed", "old")
    assert status["problems"] == ["internal error: MemoryError()"]
    assert network.ask("a", HIT, 2) == ["origin", "local"]
    caplog.clear()


def line(kind, layout, *fields):
    return f"={kind}{base64.b64encode(struct.pack(layout, *fields)).decode()}\n"


LINES = {
    "no Base64": lambda rep: "=h!!\n",
    "part of a record": lambda rep: line("h", "<q", rep),
    "a page past the end": lambda rep: line("h", "<qIIB", rep, 2**32 - 1, 1, 0),
    "too many viewings": lambda rep: line("c", "<qH", rep, 65535),
    "too long": lambda rep: f"=h{'A' * 2**21}\n",
    "part of a shard": lambda rep: line("s", "<HB", 1, 2),
    "part of a change": lambda rep: line("d", "<I", 1),
    "a later kind": lambda rep: "=z1234\n",
    "no kind": lambda rep: "=\n",
}


def test_damaged_lines_change_nothing(network):
    a, b = network.start("ab")
    network.follow_all(9000)
    network.ask("a", HIT)
    rep = int(a.cache.plans.priced.numbering.ids[0])
    for damaged in LINES.values():
        on_loop(partial(a.cache.announcer.send, damaged(rep)))
        network.settle(HIT, *ONE_OFFS)
        assert (viewings(b), holders(b, HIT)) == (1, ["a"])


def test_a_plan_adds_no_object_for_each_segment(network, servers, tmp_path):
    (root := tmp_path / "long").mkdir()
    for video in "v0", "v1":
        write_video(root, video, 1)
    manifest = root / "v0/manifest.mpd"
    manifest.write_text(manifest.read_text().replace("PT1S", "PT200000S"))
    network.origin = servers.origin(root)
    write_store(tmp_path / "a", ((f"/v0/low-{at}", b"x") for at in range(0, 200_000, 20)))
    _, b = network.start("ab")
    network.follow_all(10**5, videos={"v1": {}})  # The first video fills the interpreter's caches.
    gc.collect()
    before = sys.getallocatedblocks()
    network.follow_all(10**5, videos={"v0": {}, "v1": {}})
    exchange = b.cache.plans.priced.exchange
    wait_for("10,000 segments", lambda: on_loop(lambda: exchange.holders("/v0/low-199980")))
    gc.collect()
    assert sys.getallocatedblocks() - before < 10_000


@pytest.mark.parametrize("kind", ["joint", "rcdn"])
def test_a_plan_that_is_replaced_is_freed_without_the_garbage_collector(network, kind):
    a, _ = network.start("ab")
    network.follow_all(3000, kind=kind)
    network.ask("a", HIT)
    old = [weakref.ref(each) for each in (a.cache.plans.current, a.cache.plans.priced) if each]
    gc.disable()
    try:
        network.follow_all(3000, kind=kind, videos=SIX)
        wait_for("the old plan to be freed", lambda: not any(each() for each in old), 10)
    finally:
        gc.enable()


def test_a_catalog_may_have_a_single_video(network):
    network.start("ab")
    network.follow_all(3000, videos={"v0": {}})
    assert network.ask("a", HIT) + network.ask("b", HIT) == ["origin", "peer"]


def test_a_cache_imports_numpy_only_for_a_plan_with_prices(network, programs):
    cache = network.caches["a"] = programs.cache(network.origin, cores=0)
    maps = Path(f"/proc/{cache.process.pid}/maps")
    for kind in "rcdn", "hashed", "joint":
        network.follow("a", 9000, kind=kind, eviction="lfu")
        assert cache.source(HIT) in ("origin", "local")
        assert ("numpy" in maps.read_text()) == (kind == "joint")
