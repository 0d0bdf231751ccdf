"""Real caches on loopback, following plans."""

import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from dash_server.transcoding.pool import EMULATED_CORES_VARIABLE
from emulation.system.tools import wait_for
from telcocdn.formats.http.cache_status import read_served
from tests.support.fake_server import fake_server
from tests.support.programs import AUTHORIZED, children, film, way

LOW = [f"/film/1/{number}.m4s" for number in range(1, 9)]
MADE_HERE = {"serve": {"1": [way("a", transcode_at="a")]}, "stored": ["0"]}


@pytest.fixture
def origin(servers, packaged):
    return servers.origin(packaged)


def served(cache, path):
    response = cache.get(path)
    assert response.status_code == 200
    return read_served(response.headers)


def size(packaged, rep):
    return sum(path.stat().st_size for path in packaged.glob(f"film/{rep}/*.m4s"))


def test_a_filled_cache_serves_without_the_origin(servers, origin, packaged):
    cache = servers.cache(origin)
    status = cache.follow("a", videos=film(stored=["1"]))
    assert (status["state"], status["segments_done"], status["problems"]) == ("ready", 8, [])
    assert status["pinned_bytes"] == size(packaged, 1)
    origin.stop()
    for path in ["/film/manifest.mpd", "/film/1/init.mp4", *LOW]:
        response = cache.get(path)
        assert response.content == (packaged / path[1:]).read_bytes()
        assert response.headers["Cache-Status"] == '"a"; hit; detail=local'
    assert cache.get("/film/0/1.m4s").status_code == 502


def test_a_plan_too_large_is_reported_and_viewers_are_still_served(servers, origin, packaged):
    cache = servers.cache(origin, storage=f"{size(packaged, 1) // 2} B")
    status = cache.follow("a", videos=film(stored=["1"]))
    assert 0 < status["pinned_bytes"] <= size(packaged, 1) // 2
    assert "no room" in status["problems"][0]
    assert {served(cache, path).source for path in LOW} == {"local", "origin"}


def test_a_new_plan_evicts_and_a_broken_one_changes_nothing(servers, origin, packaged):
    cache = servers.cache(origin)
    cache.follow("a", videos=film(stored=["0", "1"]))
    assert cache.follow("a", videos=film(stored=["1"]))["pinned_bytes"] == size(packaged, 1)
    status = cache.follow("a", videos=film(stored=["4k"]))
    assert status["state"] == "failed"
    assert "unknown representation '4k'" in status["problems"][0]
    assert served(cache, LOW[0]).source == "local"


def test_a_restarted_cache_fills_from_its_own_store(servers, programs, origin):
    first = programs.cache(origin)
    first.follow("a", videos=film(stored=["1"]))
    first.kill()
    before = origin.status()["responses"]
    assert servers.cache(origin).follow("a", videos=film(stored=["1"]))["segments_done"] == 8
    assert origin.status()["responses"] - before == 3  # the manifest and two init segments


def test_a_dead_peer_costs_the_viewer_nothing(servers, programs, origin):
    a, b = servers.cache(origin, "a"), programs.cache(origin, "b")
    b.follow("b", videos=film(stored=["1"]))
    a.follow("a", videos=film(serve={"1": [way("b")]}), peers={"b": b})
    expected = '"b"; hit; detail=local, "a"; fwd=uri-miss; detail=peer'
    assert a.get(LOW[0]).headers["Cache-Status"] == expected
    b.process.send_signal(signal.SIGSTOP)
    assert (served(a, LOW[1]).source, served(a, LOW[2]).fallback) == ("origin", True)


def test_a_truncated_segment_from_a_peer_is_not_passed_on(servers, origin, packaged):
    whole = (packaged / LOW[0][1:]).read_bytes()

    def cut_short(request):
        request.close_connection = True
        request.begin(200, len(whole))
        request.wfile.write(whole[:1000])

    cache = servers.cache(origin)
    with fake_server(cut_short) as peer:
        cache.follow("a", videos=film(serve={"1": [way("b")]}), peers={"b": peer})
        assert cache.get(LOW[0]).content == whole
        assert len(peer.seen) == 1


def test_peers_that_point_at_each_other_do_not_loop(servers, origin):
    a, b = servers.cache(origin, "a"), servers.cache(origin, "b")
    a.follow("a", videos=film(serve={"1": [way("b")]}), peers={"b": b})
    b.follow("b", videos=film(serve={"1": [way("a")]}), peers={"a": a})
    before = origin.status()["responses"]
    assert served(a, LOW[0])[:4] == ("origin", True, False, True)
    assert origin.status()["responses"] == before + 1


@pytest.mark.parametrize(("split", "connections"), [([], 1), (["b"], 6)])
def test_connections_are_renewed_only_on_split_routes(servers, origin, split, connections):
    cache = servers.cache(origin)
    with fake_server(lambda request: b"segment") as peer:
        videos = film(serve={"1": [way("b")]})
        cache.follow("a", videos=videos, peers={"b": peer}, split_sources=split)
        assert {served(cache, path).source for path in LOW * 3} == {"peer"}
        assert len({port for _, port in peer.seen}) == connections


def test_a_peer_transcodes_on_request(servers, origin):
    a, b = servers.cache(origin, "a", cores=0), servers.cache(origin, "b")
    b.follow("b", videos=film(stored=["0"], cpu_s={"1": 0.05}))
    a.follow("a", videos=film(serve={"1": [way("b", transcode_at="b")]}), peers={"b": b})
    got = served(a, LOW[0])
    assert (got.source, got.fallback) == ("transcoded", False)
    assert 0 < got.transcode_s <= 5
    assert b.get(LOW[0], **{"Telcocdn-Transcode-From": "b"}).status_code == 401


def test_work_past_the_sites_cores_falls_back(servers, origin):
    # The bucket holds 5 s × 0.001 cores, which one segment overfills.
    cache = servers.cache(origin, cores=0.001)
    cache.follow("a", videos=film(**MADE_HERE, cpu_s={"1": 0.05}))
    with ThreadPoolExecutor(8) as pool:
        got = list(pool.map(lambda path: served(cache, path), LOW))
    outcomes = sorted((each.source, each.fallback) for each in got)
    assert outcomes == [("origin", True)] * 7 + [("transcoded", False)]


def test_a_stuck_transcoder_falls_back_and_a_dead_one_is_replaced(programs, origin):
    cache = programs.cache(origin)
    cache.follow("a", videos=film(**MADE_HERE, cpu_s={"1": 0.05}), max_transcode_latency_s=1)
    (worker,) = children(cache)
    os.kill(worker, signal.SIGSTOP)
    try:
        assert served(cache, LOW[0])[:4] == ("origin", True, False, True)
    finally:
        os.kill(worker, signal.SIGKILL)
    wait_for("a new transcoder", lambda: served(cache, LOW[1]).source == "transcoded")
    assert children(cache) not in ([], [worker])


def test_a_damaged_master_falls_back(servers, origin):
    cache = servers.cache(origin)
    with fake_server(lambda request: b"\0\0\0\x10moof not video") as peer:
        videos = film(serve={"1": [way("b", transcode_at="a")]}, cpu_s={"1": 0.05})
        cache.follow("a", videos=videos, peers={"b": peer})
        assert served(cache, LOW[0])[:4] == ("origin", True, False, True)
        assert [path for path, _ in peer.seen] == ["/film/0/1.m4s"]


def test_a_cooperative_miss_goes_to_the_nearest_holder(servers, origin):
    a, near, far = (servers.cache(origin, name) for name in ("a", "near", "far"))
    for name, cache in {"near": near, "far": far}.items():
        cache.follow(name, videos=film(), lru_bytes=1e6)
    for cache, path in [(near, LOW[0]), (far, LOW[0]), (far, LOW[1])]:
        assert served(cache, path).source == "origin"
    a.follow("a", videos=film(), peers={"near": near, "far": far}, cooperative=True)
    wait_for("the peers", lambda: not a.status()["unheard_peers"])

    def first_cache(path):
        return a.get(path).headers["Cache-Status"].split(";")[0]

    assert [first_cache(path) for path in LOW[:3]] == ['"near"', '"far"', '"a"']
    served(far, LOW[2])
    wait_for("news of a new segment", lambda: first_cache(LOW[2]) == '"far"')
    near.follow("near", videos=film(), lru_bytes=0)
    wait_for("news of an eviction", lambda: not served(a, LOW[0]).fallback)
    assert first_cache(LOW[0]) == '"far"'


def test_the_next_segment_is_made_ahead(programs, origin):
    def prepared(state):
        page = cache.get("/_telcocdn/metrics", **AUTHORIZED).text
        return float(re.search(rf'prepared_total{{state="{state}"}} (.+)', page)[1])

    cache = programs.cache(origin)
    cache.follow("a", videos=film(**MADE_HERE, cpu_s={"1": 0.01}))
    wait_for("a segment made ahead", lambda: served(cache, LOW[6]) and prepared("made"))
    (worker,) = children(cache)
    os.kill(worker, signal.SIGSTOP)
    try:
        assert (served(cache, LOW[7]).source, prepared("used")) == ("transcoded", 1)
    finally:
        os.kill(worker, signal.SIGCONT)


@pytest.mark.parametrize(("emulated", "second"), [(False, "origin"), (True, "transcoded")])
def test_a_job_costs_what_it_took_except_on_the_testbed(
    servers, origin, monkeypatch, emulated, second
):
    if emulated:
        monkeypatch.setenv(EMULATED_CORES_VARIABLE, "1")
    # These cores pay for 1.25 ms within the limit of 5 s, and a real job takes many times that.
    cache = servers.cache(origin, cores=0.00025)
    cache.follow("a", videos=film(**MADE_HERE, cpu_s={"1": 0.001}))
    wait_for("the transcoder", lambda: cache.source(LOW[7]) == "transcoded")
    assert cache.source(LOW[3]) == second


def test_transcoding_ahead_takes_no_master_from_the_origin(servers, origin):
    a, b = servers.cache(origin, "a", cores=0), servers.cache(origin, "b")
    a.follow("a", videos=film(stored=["0"], on_demand=["0"]))
    videos = film(serve={"1": [way("a", transcode_at="b")]}, cpu_s={"1": 0.01})
    b.follow("b", videos=videos, peers={"a": a})

    def asked_ahead():
        return (
            b.source(LOW[0]) == "transcoded" and 'status="504"' in a.get("/_telcocdn/metrics").text
        )

    wait_for("the request for the next master", asked_ahead)
    assert a.source("/film/0/2.m4s") == "origin"
    # A viewer's own request does make the home fetch.
    assert (b.source(LOW[4]), a.source("/film/0/5.m4s")) == ("transcoded", "local")
