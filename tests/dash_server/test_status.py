"""What a cache knows of itself: its site, its cores and whether it reaches the origin."""

import json
from urllib.parse import quote

import pytest

from dash_server.http.failures import PeerFailures
from emulation.system.tools import wait_for
from tests.support.cache_network import write_video
from tests.support.fake_server import fake_server
from tests.support.ports import free_port
from tests.support.programs import AUTHORIZED, HttpServer, call, way


def control(cache, method, route, site=None, generation=1, **plan):
    headers = AUTHORIZED | {"Telcocdn-Generation": str(generation)}
    headers |= {"Telcocdn-Site": quote(site)} if site else {}
    body = {"version": 1, "site": plan["planned"]} if plan else None
    return call(method, f"{cache.url}/_telcocdn/{route}", headers=headers, json=body)


@pytest.fixture
def origin(servers, tmp_path):
    (tmp_path / "s.m4s").write_bytes(b"segment")
    return servers.origin(tmp_path)


def test_a_cache_with_a_site_refuses_another(programs, origin, tmp_path):
    log = tmp_path / "access.log"
    cache = programs.cache(origin, cores=0.5, options=["--site=west", "--access-log", log])
    assert cache.get("/s.m4s").headers["Cache-Status"].startswith('"west";')
    wait_for("the log", log.read_text)
    assert json.loads(log.read_text())["site"] == "west"
    for refused in (
        control(cache, "GET", "status", "Łódź", generation=9),
        control(cache, "PUT", "plan", planned="Łódź", generation=9),
        control(cache, "PUT", "next", "west", planned="Łódź", generation=9),
    ):
        assert refused.status_code == 409
        assert refused.text == "this cache was started with --site 'west', not 'Łódź'\n"
    # A refused controller has not shut the right one out.
    status = control(cache, "GET", "status", "west").json()
    expected = {"site": "west", "state": "unplanned", "cores": 0.5, "reload_error": None}
    assert status | expected == status


def test_the_controller_names_a_cache_until_a_plan_does(servers, origin):
    cache = servers.cache(origin)
    assert cache.get("/_telcocdn/status", **{"Telcocdn-Site": "stranger"}).status_code == 401
    assert control(cache, "GET", "status", "a\nb").status_code == 400
    assert cache.status()["site"] == "telcocdn"
    assert control(cache, "GET", "status", "Łódź 1%", generation=2).json()["site"] == "Łódź 1%"
    assert control(cache, "GET", "status", "west", generation=2).json()["site"] == "west"
    assert control(cache, "GET", "status", "deposed").status_code == 409
    assert cache.get("/s.m4s").headers["Cache-Status"].startswith('"west";')
    cache.follow("east")
    assert control(cache, "GET", "status", "west", generation=2).json()["site"] == "east"


@pytest.mark.thorough
def test_every_worker_learns_the_site(programs, origin):
    cache = programs.cache(origin, options=["--workers=2"])
    control(cache, "GET", "status", "west")
    assert {cache.get("/s.m4s").headers["Cache-Status"][:6] for _ in range(16)} == {'"west"'}


def test_the_origins_failure_clears_without_a_viewer(servers, monkeypatch):
    monkeypatch.setattr("dash_server.delivery.upstream._PROBE_EVERY_S", 0.01)
    with fake_server(lambda request: request.begin(404, 0)) as origin:
        cache, handler = servers.cache(origin), origin.RequestHandlerClass
        origin.RequestHandlerClass = lambda *connection: None
        assert cache.get("/s.m4s").status_code == 502
        assert cache.status()["origin_error"].startswith("the origin cannot be reached: ")
        origin.RequestHandlerClass = handler
        wait_for("the origin", lambda: cache.status()["origin_error"] is None)
        assert cache.get("/s.m4s").status_code == 404
        assert cache.status()["origin_error"] is None


def test_a_peer_is_named_after_three_separate_failures_in_half_a_minute():
    failures = PeerFailures()
    for now_s in 0, 0.1, 1, 3.9, 5:  # One outage, and then another.
        failures.note("west", "refused", now_s)
    assert failures.persistent(5) == {}
    failures.note("west", "slow", 10)
    assert [failures.persistent(now_s) for now_s in (30, 31)] == [{"west": "slow"}, {}]


def test_the_status_says_why_bytes_came_from_the_origin(servers, tmp_path):
    (root := tmp_path / "origin").mkdir()
    for name in "ab":
        write_video(root, name, 2)
    (root / "other.m4s").write_bytes(bytes(7))
    cache, dead = servers.cache(servers.origin(root)), HttpServer(free_port())
    videos = [
        {"manifest": "/a/manifest.mpd", "stored": ["low"], "serve": {"high": [way("origin")]}},
        {"manifest": "/b/manifest.mpd", "serve": {"low": [way("dead")]}},
    ]
    cache.follow("west", videos=[{"master": "high"} | v for v in videos], peers={"dead": dead})
    for path in "/a/low-0", "/a/high-0", "/b/low-0", "/other.m4s":
        cache.get(path)
    documents = sum(each.stat().st_size for each in root.glob("*/manifest.mpd")) + 4 * len("init")
    expected = {"fill": 2000 + documents, "planned": 2000, "fallback": 1000, "unheld": 7}
    assert cache.status()["origin_bytes_by_reason"] == expected
    held = cache.get("/_telcocdn/video?manifest=/a/manifest.mpd", **AUTHORIZED).json()
    assert held["representations"] == {
        "high": {"files": 2, "held": 0},
        "low": {"files": 2, "held": 2},
    }
