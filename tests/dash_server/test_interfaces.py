"""What the origin and the cache accept and refuse."""

import http.client
import socket
from contextlib import closing

import pytest

from tests.support.fake_server import fake_server
from tests.support.programs import AUTHORIZED, call, telcocdn


@pytest.fixture
def origin(servers, tmp_path):
    folder = tmp_path / "public"
    folder.mkdir()
    (folder / "é 1%.m4s").write_bytes(b"segment")
    (folder / ".hidden").write_text("private")
    (tmp_path / "outside").write_text("private")
    return servers.origin(folder)


def raw_status(server, target):
    with closing(http.client.HTTPConnection("127.0.0.1", server.port)) as connection:
        connection.request("GET", target)
        return connection.getresponse().status


def test_without_a_plan_a_cache_is_plain_lru(servers, origin):
    cache = servers.cache(origin, token="")
    first, second = cache.get("/é 1%25.m4s"), cache.get("/%c3%a9%20%31%25.m4s")
    assert first.content == second.content == b"segment"
    assert second.headers["Content-Type"] == "video/iso.segment"
    assert origin.status() == {"responses": 1, "bytes": 7}
    assert cache.get("/_telcocdn/status", Authorization="Bearer ").status_code == 403


def test_nothing_outside_the_folder_is_served(servers, origin):
    expected = {"/../outside": 400, "/%2e%2e/outside": 400, "/..%2Foutside": 400, "/a%00": 400}
    expected |= {"/.hidden": 404, "/": 404, "/missing": 404, "/%ff": 404, "/" + "a" * 999: 404}
    for server in (origin, servers.cache(origin)):
        assert {target: raw_status(server, target) for target in expected} == expected


def test_a_cache_passes_a_redirect_on_and_does_not_follow_it(servers):
    with fake_server(lambda request: request.begin(302, 0, Location="/elsewhere")) as origin:
        answer = call("GET", f"{servers.cache(origin).url}/s.m4s", allow_redirects=False)
        assert (answer.status_code, answer.headers["Location"]) == (302, "/elsewhere")
        assert [path for path, _ in origin.seen] == ["/s.m4s"]


def test_plans_need_the_token_and_must_make_sense(servers, origin):
    cache = servers.cache(origin)
    url, plan = f"{cache.url}/_telcocdn/plan", {"version": 1, "site": "a"}
    assert call("PUT", url, json=plan).status_code == 401
    assert call("PUT", url, json=plan, headers={"Authorization": "Bearer é"}).status_code == 401
    assert cache.get("/_telcocdn/holdings").status_code == 401
    serve = {"low": [{"from": "b", "share": 1}]}
    stranger = [{"manifest": "/m.mpd", "master": "high", "serve": serve}]
    for change, cause in [({"version": 2}, "upgrade"), ({"videos": stranger}, "unknown site 'b'")]:
        response = call("PUT", url, json=plan | change, headers=AUTHORIZED)
        assert (response.status_code, cause in response.text) == (400, True)
    assert cache.status()["state"] == "unplanned"


def test_servers_listen_on_loopback_and_stop_cleanly(programs, tmp_path):
    origin = programs.origin(tmp_path)
    for server in (programs.cache(origin), origin):
        with socket.socket() as probe:
            assert probe.connect_ex(("127.0.0.2", server.port)) != 0
        server.process.terminate()
        assert server.process.wait(20) == 0


def test_bad_options_get_a_message(origin, tmp_path):
    store = "--store", tmp_path / "store"
    for arguments, status, cause in [
        (["origin", tmp_path / "none"], 2, "no such folder"),
        (["origin", tmp_path, "--port", origin.port], 1, "Address already in use"),
        (["cache", "--origin", "films", "--storage", "1 GB", *store], 2, "--origin: 'films'"),
        (["cache", "--origin", origin.url, "--storage", "100", *store], 2, "needs a unit"),
    ]:
        done = telcocdn(*arguments)
        assert (done.returncode, done.stderr.count("\n")) == (status, 1)
        assert cause in done.stderr
    assert not (tmp_path / "store").exists()
