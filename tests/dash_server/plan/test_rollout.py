"""A cache's side of the control loop: preparing, switching, releasing, measuring and steering."""

import asyncio
import json
import time
from xml.etree import ElementTree

import pytest

from dash_server.plan.fill import closed_for_s
from dash_server.telemetry.demand import DemandMeter
from emulation.system.tools import wait_for
from tests.support.fake_server import fake_server
from tests.support.programs import AUTHORIZED, call, film, telcocdn, way

HOUR = 3600


def size(packaged, rep):
    return sum(path.stat().st_size for path in (packaged / "film" / rep).glob("*.m4s"))


def order(cache, method, route, headers=AUTHORIZED, **plan):
    body = {"version": 1, "site": "west", **plan}
    return call(method, f"{cache.url}/_telcocdn/{route}", json=body, headers=headers)


def test_the_next_plan_fills_at_its_rate_and_the_old_copies_go_last(servers, packaged):
    cache = servers.cache(servers.origin(packaged))
    cache.follow("west", videos=film(stored=["0"]), id="old")
    new = {"videos": film(stored=["1"]), "id": "new", "linger": True, "fill_bps": 1e6}
    started = time.monotonic()
    order(cache, "PUT", "next", **new)
    wait_for("the fill", lambda: cache.status()["next"]["state"] == "ready")
    # A lower bound, which a slow machine cannot break: the last of 8 segments waits for 7.
    assert time.monotonic() - started > 7 * 150e3 / 1e6 * 0.9
    status = cache.status()
    assert status["in_force"] == "old"
    assert status["pinned_bytes"] == size(packaged, "0") + size(packaged, "1")

    status = cache.follow("west", **new)
    assert (status["in_force"], status["lingering_bytes"]) == ("new", size(packaged, "0"))
    status = order(cache, "POST", "release").json()
    assert (status["pinned_bytes"], status["lingering_bytes"]) == (size(packaged, "1"), 0)


def test_a_fill_that_joins_a_fetch_of_the_old_plan_still_stores(servers, packaged):
    cache, wanted = servers.cache(servers.origin(packaged)), "/film/0/1.m4s"

    def answer_late(request):
        order(cache, "PUT", "plan", videos=film(stored=["0"]))
        wait_for("the other segments", lambda: cache.status()["segments_done"] == 7)
        return (packaged / wanted[1:]).read_bytes()

    with fake_server(answer_late) as peer:
        cache.follow("west", videos=film(serve={"0": [way("east")]}), peers={"east": peer})
        assert cache.get(wanted).ok
    wait_for("the fill", lambda: cache.status()["state"] == "ready")
    assert (cache.status()["problems"], cache.status()["pinned_bytes"]) == ([], size(packaged, "0"))


@pytest.mark.parametrize(("answer", "state"), [(503, "failed"), (404, "ready")])
def test_an_origin_that_is_down_fails_the_fill(servers, packaged, answer, state):
    def only_manifests(request):
        if request.path.endswith(".mpd"):
            return (packaged / request.path[1:]).read_bytes()
        return request.begin(answer, 0)

    with fake_server(only_manifests) as origin:
        status = servers.cache(origin).follow("west", videos=film(stored=["0"]))
    assert (status["state"], str(answer) in status["problems"][0]) == (state, True)


def test_outside_its_window_a_cache_serves_but_does_not_fill(servers, packaged):
    cache, now = servers.cache(servers.origin(packaged)), time.localtime()
    window = [(now.tm_hour + hours) % 24 * HOUR for hours in (5, 6)]
    order(cache, "PUT", "plan", videos=film(stored=["0"]), fill_window=window, history_s=100)
    wait_for("the plan", lambda: cache.status()["segments"])
    assert cache.get("/film/0/2.m4s").ok
    status = cache.status()
    # The fill counts the viewer's segment as done if it finds it there, and fetches no other.
    assert status["state"] == "filling"
    assert status["segments_done"] <= 1
    assert status["pinned_bytes"] == (packaged / "film/0/2.m4s").stat().st_size
    demand = cache.get("/_telcocdn/demand", **AUTHORIZED).json()
    assert demand["watched_s"] == {"/film/manifest.mpd": {"0": 1}}


@pytest.mark.parametrize(("hour", "wait"), [(23, 0), (1, 0), (2, 20), (21, 1), (22, 0)])
def test_a_window_may_span_midnight(hour, wait):
    assert closed_for_s((22 * HOUR, 2 * HOUR), hour * HOUR) == wait * HOUR


def test_orders_need_the_token_and_the_latest_generation(servers, packaged):
    cache = servers.cache(servers.origin(packaged))
    assert cache.get("/_telcocdn/status", **AUTHORIZED, **{"Telcocdn-Generation": "7"}).ok
    for method, route in ("PUT", "plan"), ("PUT", "next"), ("POST", "release"), ("GET", "demand"):
        assert order(cache, method, route, {}).status_code == 401
        deposed = AUTHORIZED | {"Telcocdn-Generation": "6"}
        assert order(cache, method, route, deposed).status_code == 409
    assert (cache.status()["state"], cache.status()["next"]) == ("unplanned", None)


def test_without_a_token_a_cache_stays_on_loopback(tmp_path):
    options = "--origin", "http://127.0.0.1:1", "--store", tmp_path, "--storage", "1 MB"
    done = telcocdn("cache", *options, "--host", "192.0.2.1", TELCOCDN_TOKEN="")
    assert (done.returncode, "set TELCOCDN_TOKEN" in done.stderr) == (2, True)


def test_demand_covers_the_history_and_outlives_the_process(tmp_path):
    async def measure():
        meter = DemandMeter(tmp_path / "demand.json")
        meter.history_s = 240
        for second in range(601):
            meter.count(second, "/m", "early" if second < 480 else "late", 2)
        await meter.saved()
        return await DemandMeter(tmp_path / "demand.json").read(600)

    read = asyncio.run(measure())
    assert read.observed_s == pytest.approx(240)
    assert read.watched_s["/m"] == pytest.approx({"early": 240, "late": 240})


def test_a_viewer_is_redirected_and_then_moved_in_mid_stream(servers, programs, packaged):
    origin = servers.origin(packaged)
    caches = {name: servers.cache(origin, name) for name in ("west", "east")}
    urls = {name: cache.url for name, cache in caches.items()}

    def table(request):
        moved = caches["west"].status()["bytes_by_source"]["local"] > 100_000
        region = {"prefixes": ["127.0.0.0/8"], "pathways": ["east" if moved else "west"]}
        return json.dumps({"ttl_s": 1, "urls": urls, "regions": [region], "elsewhere": []}).encode()

    with fake_server(table) as controller:
        steer = programs.start("steer", "--controller", controller.url)
        for name, cache in caches.items():
            steering = {"url": steer.url, "caches": {name: cache.url} | urls}
            cache.follow(name, videos=film(stored=["0"]), steering=steering)
        url = f"{steer.url}/film/manifest.mpd"
        redirect = call("GET", f"{url}?a=b", allow_redirects=False)
        assert redirect.headers["Location"] == f"{urls['west']}/film/manifest.mpd?a=b"
        root = ElementTree.fromstring(call("GET", url).content)
        bases = [(base.get("serviceLocation"), base.text) for base in root.findall("{*}BaseURL")]
        assert bases == [(name, f"{base}/film/") for name, base in urls.items()]
        played = json.loads(telcocdn("play", url, "--abr=fixed", "--buffer=2 s", "--json").stdout)
        assert (played["segments"], played["retries"]) == (8, 0)
        assert caches["east"].status()["bytes_by_source"]["local"] > 100_000
    # The last table stays in force without a controller.
    answer = steer.get("/_telcocdn/steering").json()
    assert (answer["VERSION"], answer["TTL"], answer["PATHWAY-PRIORITY"]) == (1, 1, ["east"])


def test_no_viewer_waits_for_an_init_segment(servers, packaged):
    cache = servers.cache(origin := servers.origin(packaged))
    cache.follow("west", videos=film(stored=[]))
    for rep in "01":
        assert "; hit" in cache.get(f"/film/{rep}/init.mp4").headers["Cache-Status"]
    before = origin.status()["responses"]
    cache.follow("west", videos=film(stored=[]), id="next")
    assert origin.status()["responses"] - before == 0
