"""What priced caches keep, and where they get what they lack."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

from controller.caches.site_plans import site_plan
from controller.control.forecast import forecast
from dash_server.delivery.upstream_response import fetch
from dash_server.priced.exchange import FIRST_PEER
from dash_server.storage.objects import SLICE_BYTES
from emulation.system.tools import wait_for
from telcocdn.formats.http.cache_status import read_served
from telcocdn.formats.http.measured_demand import MeasuredDemand
from telcocdn.planners import make_plan
from tests.support.cache_network import source_at, viewings
from tests.support.flow_tables import inventory_of
from tests.support.local_servers import on_loop
from tests.support.programs import AUTHORIZED
from tests.support.scenarios import tiny

HIT, ONE_OFFS = "/v0/low-0", [f"/v{number}/low-0" for number in range(1, 12)]


@pytest.mark.parametrize(("kind", "source"), [("joint", "local"), ("rcdn", "origin")])
def test_a_popular_segment_survives_a_scan(network, kind, source):
    network.start("a")
    network.follow_all(3000, kind=kind)
    assert network.ask("a", HIT, 6) == ["origin"] + 5 * ["local"]
    for path in ONE_OFFS:
        network.ask("a", path)
    assert network.ask("a", HIT) == [source]


@pytest.mark.parametrize(("held", "first"), [("low", "peer"), ("high", "transcoded")])
def test_a_crowd_on_a_video_with_one_copy_gets_a_local_one(network, held, first):
    network.start("ab")
    network.follow("a", 0, core_price=1, videos={"v0": {"stored": [held]}, "v1": {}, "v2": {}})
    network.follow("b", 2000, core_price=1, videos={"v0": {}, "v1": {}, "v2": {}})
    network.settle(f"/v0/{held}-0")
    for path in ONE_OFFS[:2]:
        network.ask("b", path, 3)
    before = network.origin.status()["responses"]
    # The first copies in b's full area are worth more than a second copy, until the crowd is large.
    sources = network.ask("b", HIT, 40)
    waited = sources.count(first)
    assert 1 < waited < 20
    assert sources == [first] * waited + ["local"] * (40 - waited)
    assert network.origin.status()["responses"] - before <= 1  # The transcoder's init segment


def test_a_miss_is_transcoded_where_the_master_is_and_its_copies_have_no_ranges(network):
    a, b, c = network.start("abc")
    network.follow_all(9000, core_price=1)
    assert network.ask("a", "/v0/high-0") == ["origin"]
    assert network.ask("b", HIT, 2) == ["transcoded", "local"]
    assert network.ask("c", HIT) == ["peer"]
    assert [cache.status()["lru_bytes"] for cache in (a, b, c)] == [2000, 1000, 1000]
    for cache in b, c:
        response = cache.get(HIT, Range="bytes=500-")
        assert (response.status_code, response.content) == (200, b"t" * 1000)
        assert response.headers["Accept-Ranges"] == "none"


def test_cores_that_cost_more_than_the_origin_are_not_used(network):
    network.start("ab")
    # A segment takes 0.001 core-seconds, so it would cost 2000 bytes to spare 1000.
    network.follow_all(9000, core_price=2e6)
    assert network.ask("a", "/v0/high-0") + network.ask("b", HIT) == ["origin", "origin"]


def test_a_first_copy_goes_through_a_site_with_free_room(network):
    a, b = network.start("ab")
    network.follow("a", 0)
    network.follow("b", 9000)
    network.settle()
    assert network.ask("a", HIT) + network.ask("a", HIT) == ["origin", "peer"]
    assert [cache.status()["lru_bytes"] for cache in (a, b)] == [0, 1000]


def test_a_site_with_free_room_relays_nothing_in_its_first_second(network):
    a, b = network.start("ab")
    network.follow("b", 9000)
    network.servers.clock.sleep(1)
    network.follow("a", 9000)
    on_loop(b.cache.tick)
    wait_for("b's prices", lambda: a.status()["unheard_peers"] == [])
    assert a.source(HIT) == "origin"
    assert [cache.status()["lru_bytes"] for cache in (a, b)] == [1000, 0]


def test_two_sites_that_relay_to_each_other_at_once_both_answer(network, monkeypatch):
    caches = network.start("ab")
    network.follow_all(9000)
    monkeypatch.setattr("dash_server.priced.site.keeper", lambda *state: FIRST_PEER)
    waiting, both = [], asyncio.Event()

    async def together(client, step, *arguments):
        waiting.extend([step] * (step.site != "origin"))
        if len(waiting) == 2:
            both.set()
        await both.wait()
        return await fetch(client, step, *arguments)

    monkeypatch.setattr("dash_server.delivery.fetcher.fetch", together)
    with ThreadPoolExecutor() as pool:
        assert [*pool.map(source_at, caches, [HIT, HIT])] == ["origin", "origin"]
    assert len(waiting) == 2


@pytest.mark.parametrize("kind", ["joint", "hashed"])
def test_tenants_stay_within_their_quotas(network, kind):
    a, _ = network.start("ab")
    videos = {f"v{number}": {"tenant": "t"} for number in range(1, 12)} | {"v0": {}}
    front = {"pool": {"weights": {"a": 1, "b": 1}, "front": 0.5}} if kind == "hashed" else {}
    tenants = {"t": {"total_bytes": 4000, "lru_bytes": 4000}}
    network.follow_all(2000, kind=kind, videos=videos, tenants=tenants, **front)
    network.ask("a", HIT)
    for path in ONE_OFFS:
        network.ask("a", path, 3)
    held_bytes = 4000 if kind == "joint" else 2000  # Without seeds, all videos have one home.
    assert a.status()["tenants"] == {"t": {"held_bytes": held_bytes, "peak_bytes": held_bytes}}
    metrics = a.get("/_telcocdn/metrics", **AUTHORIZED).text.splitlines()
    assert [float(line.split()[-1]) for line in metrics if "tenant_bytes{" in line] == [held_bytes]
    assert network.ask("a", HIT) == ["local"]


@pytest.mark.parametrize("videos", [None, {}], ids=["catalog", "no catalog"])
def test_a_video_outside_the_catalog_is_cached_in_a_full_area(network, videos):
    network.start("ab")
    network.follow_all(3000, videos=videos)
    for path in ONE_OFFS[:4]:
        network.ask("a", path, 2)
    assert network.ask("a", "/new/low-0.m4s", 2) == ["origin", "local"]
    assert network.ask("b", "/new/low-0.m4s") == ["peer"]


def test_a_default_deployment_caches_a_video_outside_its_catalog(network):
    ladder = [{"name": "high", "bitrate": "16000 bps"}, {"name": "low", "bitrate": "8000 bps"}]
    ladder[1]["cpu"] = "1 ms"
    document = tiny(sites={"a": (0.032, 0)}, ingress={"a": 1}, ladder=ladder)
    for number, video in enumerate(document["catalog"]["videos"]):
        video["name"], rate = (
            f"v{number}",
            {"site": "a", "representation": "high", "rate": "1 kbps"},
        )
        document["demand"]["rates"].append(rate | {"video": video["name"]})
    # The two copies that are wanted, of 16 kB each, would take all of the storage.
    inventory = inventory_of(document)
    told = forecast(inventory, [MeasuredDemand(observed_s=0, watched_s={})], {})
    part = site_plan(inventory, make_plan(told, inventory.planner), 0).model_dump(by_alias=True)
    (a,) = network.start("a")
    assert a.follow(part.pop("site"), **part)["state"] == "ready"
    assert network.ask("a", "/new/low-0.m4s", 2) == ["origin", "local"]


@pytest.fixture
def long_files(servers, network, tmp_path):
    """Two videos, each one file of three slices, which players take in quarters of a slice."""
    for video in "x", "y":
        (folder := tmp_path / "files" / video).mkdir(parents=True)
        (folder / "high.mp4").write_bytes(bytes(3 * SLICE_BYTES))
        (folder / "manifest.mpd").write_text(
            '<MPD><Period duration="PT24S"><AdaptationSet mimeType="video/mp4">'
            f'<Representation id="high" bandwidth="{SLICE_BYTES}"><BaseURL>high.mp4</BaseURL>'
            '<SegmentBase indexRange="10-19"><Initialization range="0-9"/></SegmentBase>'
            "</Representation></AdaptationSet></Period></MPD>"
        )
    network.origin = servers.origin(tmp_path / "files")
    network.start("ab", storage="9 MB")
    return {"x": {}, "y": {}}


def watch(network, name, video):
    """Return the source of each quarter of a slice."""
    sources, step = [], SLICE_BYTES // 4
    for first in range(0, 3 * SLICE_BYTES, step):
        span = f"bytes={first}-{first + step - 1}"
        response = network.caches[name].get(f"/{video}/high.mp4", Range=span)
        assert (response.status_code, len(response.content)) == (206, step)
        sources.append(read_served(response.headers).source)
    network.settle(*(f"/{video}/high.mp4#{number}" for number in range(3)))
    return sources


def from_origin(cache):
    return on_loop(lambda: cache.cache.upstream.received_bytes["origin"])


def test_a_single_file_is_counted_once_a_viewing_and_shared_by_slice(network, long_files):
    network.follow_all(4 * SLICE_BYTES, videos=long_files)
    assert watch(network, "a", "x") == ["origin", "local", "local", "local"] * 3
    assert watch(network, "b", "x") == ["peer", "local", "local", "local"] * 3
    for _ in range(4):
        watch(network, "a", "x")
    assert viewings(network.caches["b"]) == 6


def test_a_slice_that_is_not_worth_keeping_is_not_fetched_for_each_of_its_ranges(
    network, long_files
):
    network.stop("b")
    network.follow_all(3 * SLICE_BYTES, videos=long_files)
    for _ in range(3):
        watch(network, "a", "x")
    before = from_origin(network.caches["a"])
    assert watch(network, "a", "y") == ["origin"] * 12
    assert from_origin(network.caches["a"]) - before == 3 * SLICE_BYTES


def test_a_pool_without_a_front_takes_only_the_range_from_a_home(network, long_files):
    network.follow_all(
        4 * SLICE_BYTES, kind="hashed", videos=long_files, pool={"weights": {"b": 1}}
    )
    assert watch(network, "a", "x") == ["origin", "peer", "peer", "peer"] * 3
    assert (
        on_loop(lambda: network.caches["a"].cache.upstream.received_bytes["b"]) == 3 * SLICE_BYTES
    )
