"""Providers with hosts and origins of their own, and the parameters that they keep out of keys."""

import json
import signal
import socket
from types import SimpleNamespace
from urllib.parse import quote

import pytest

from emulation.system.tools import wait_for
from telcocdn.formats.http.cache_status import read_served
from tests.support.cache_network import write_video
from tests.support.fake_server import ask, scripted_origin
from tests.support.local_servers import on_loop
from tests.support.ports import free_port
from tests.support.programs import AUTHORIZED, call, way

QUOTAS = {name: {"total_bytes": 1e6, "lru_bytes": 0} for name in "ab"}


def tenant(name, origin, **more):
    return {"name": name, "hosts": [f"{name}.test", f"*.{name}.test"], "origin": origin.url, **more}


def video(name, **plan):
    return {"manifest": "/v/manifest.mpd", "master": "high", "tenant": name, **plan}


def got(cache, host, path):
    response = ask(cache, path, {"Host": host})
    return response.body[:1], str(read_served(response.headers).source)


@pytest.fixture
def twins(servers, tmp_path):
    """The origins of a and b, which have the same paths. Each segment has its tenant's letter."""
    origins = {}
    for name in "ab":
        (root := tmp_path / f"origin-{name}").mkdir()
        write_video(root, "v", 2)
        for file in root.glob("v/*[!d]"):
            file.write_bytes(name.encode() * file.stat().st_size)
        origins[name] = servers.origin(root)
    return origins


def test_a_host_gets_only_its_own_providers_bytes(servers, tenants_file):
    def named(name):
        return servers.enter_context(scripted_origin(lambda request: (200, {}, name)))

    path = tenants_file(tenant("a", named(b"a")), tenant("b", named(b"b")), own={"hosts": "i.test"})
    cache = servers.cache(named(b"i"), path=path)
    hosts = {"a.test": b"a", "b.test": b"b", "i.test": b"i", "West.A.test.:8080": b"a"}
    for _ in "a miss", "a hit":
        assert {host: got(cache, host, "/1.m4s")[0] for host in hosts} == hosts
    assert got(cache, "127.0.0.1", "/_telcocdn/hosts/b.test:80/1.m4s") == (b"b", "local")
    assert got(cache, "a.test", "http://b.test/1.m4s") == (b"b", "local")
    refused = {
        ("other.test", "/1.m4s"): 421,
        ("xa.test", "/1.m4s"): 421,
        ("127.0.0.1", "/_telcocdn/hosts/other.test/1.m4s"): 421,
        ("a.test", "/_telcocdn/hosts/b.test/1.m4s"): 421,
        ("i.test", "/_telcocdn/tenants/b/1.m4s"): 403,
        ("i.test", "/%5Ftelcocdn/tenants/b/1.m4s"): 404,
        ("i.test", "//@b/1.m4s"): 400,
    }
    assert {each: ask(cache, each[1], {"Host": each[0]}).status for each in refused} == refused
    assert ask(cache, "/licence", {"Host": "b.test"}, "POST").body == b"b"
    assert ask(cache, "/licence", {"Host": "other.test"}, "POST").status == 421


def test_plans_peers_demand_and_purges_keep_twins_apart(servers, twins, tenants_file):
    path = tenants_file(*(tenant(name, origin) for name, origin in twins.items()))
    west, east = (servers.cache(None, name, path=path) for name in ("west", "east"))
    stored = [video(name, stored=["low"]) for name in "ab"]
    assert west.follow("west", videos=stored, tenants=QUOTAS, history_s=60)["segments_done"] == 4
    remote = [video(name, serve={"low": [way("west")]}) for name in "ab"]
    east.follow("east", videos=remote, peers={"west": west}, tenants=QUOTAS)
    for name in "ab":
        assert got(west, f"{name}.test", "/v/low-0") == (name.encode(), "local")
        assert got(east, f"{name}.test", "/v/low-1") == (name.encode(), "peer")
        assert got(east, f"{name}.test", "/v/low") == (name.encode(), "local")
    got(west, "b.test", "/v/low-1")
    watched = west.get("/_telcocdn/demand", **AUTHORIZED).json()["watched_s"]
    assert watched == {"//@a/v/manifest.mpd": {"low": 1}, "//@b/v/manifest.mpd": {"low": 2}}

    url, order = f"{west.url}/_telcocdn/purge?tenant=a", {"manifest": "/v/manifest.mpd"}
    before = twins["b"].status()
    assert call("POST", url, json=order, headers=AUTHORIZED).json()["purged"] == 2
    wait_for("the fill", lambda: west.status()["state"] == "ready")
    assert twins["b"].status() == before


def test_a_manifest_cannot_name_another_tenants_segments(servers, twins, tenants_file, tmp_path):
    manifest = tmp_path / "origin-a/v/manifest.mpd"
    manifest.write_text(manifest.read_text().replace('media="', 'media="//&#64;b/v/'))
    cache = servers.cache(None, path=tenants_file(*(tenant(*each) for each in twins.items())))
    status = cache.follow("west", videos=[video("a", stored=["low"])], tenants=QUOTAS)
    assert "lies on another server" in status["problems"][0]
    assert twins["b"].status()["responses"] == 0


def test_a_plan_for_a_tenant_without_an_origin_fails(servers, twins, tenants_file):
    cache = servers.cache(None, path=tenants_file(tenant("a", twins["a"])))
    status = cache.follow("west", videos=[video("b")], tenants=QUOTAS)
    assert status["problems"] == ["/v/manifest.mpd: this cache has no origin for the tenant 'b'"]


@pytest.mark.parametrize("fault", ["refuses", "fails", "hangs"])
def test_the_backup_stands_in_for_an_origin(servers, tenants_file, fault):
    backup = servers.enter_context(scripted_origin(lambda request: (200, {}, b"backup")))
    if fault == "fails":
        first = servers.enter_context(scripted_origin(lambda request: (503, {}, b"down")))
    elif fault == "hangs":
        port = servers.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
        first = SimpleNamespace(url=f"http://127.0.0.1:{port}")
    else:
        first = SimpleNamespace(url=f"http://127.0.0.1:{free_port()}")
    cache = servers.cache(first, path=tenants_file(own={"backup": backup.url}))
    assert [ask(cache, f"/{number}.m4s").body for number in range(3)] == [b"backup"] * 3
    if fault != "fails":
        assert cache.status()["origin_error"].startswith(f"the origin at {first.url} cannot be")
    if fault != "hangs":  # A request that may have been carried out is not sent again.
        assert ask(cache, "/a", method="POST").body == (b"down" if fault == "fails" else b"backup")


def test_an_origins_404_is_not_the_backups_to_answer(proxied, servers, tenants_file):
    backup = servers.enter_context(scripted_origin(lambda request: (200, {}, b"backup")))
    _, cache = proxied(lambda r: (404, {}, b""), path=tenants_file(own={"backup": backup.url}))
    assert (ask(cache, "/1.m4s").status, backup.requests) == (404, [])


@pytest.mark.parametrize(
    ("ignored", "fetched"),
    [
        ([], [0, 1, 2, 3, 4]),
        (["user"], [0, 2, 3, 4]),
        (["user", "v"], [0, 3, 4]),
        ("all", [0, 4]),
    ],
)
def test_only_the_named_parameters_leave_the_key(proxied, tenants_file, ignored, fetched):
    queries = "v=1&user=x", "user=y&v=1", "v=2&user=x", "v=1&users=x", "v=1&_HLS_msn=7"
    origin, cache = proxied(
        lambda r: (200, {}, b"x"), path=tenants_file(own={"ignore_query": ignored})
    )
    for query in queries:
        ask(cache, f"/1.m4s?{query}")
    assert [each.path for each in origin.requests] == [f"/1.m4s?{queries[n]}" for n in fetched]


@pytest.mark.parametrize("in_manifest", ["", "?token=baked"])
def test_viewers_with_tokens_get_the_planned_copies(servers, twins, tmp_path, in_manifest):
    manifest = tmp_path / "origin-a/v/manifest.mpd"
    manifest.write_text(manifest.read_text().replace('$"/>', f'${in_manifest}"/>'))
    cache, steering = servers.cache(twins["a"], ignores_query=True), {"url": "http://steer.test"}
    steering["caches"] = {"west": "http://west.test"}
    cache.follow("west", videos=[video(None, stored=["low"])], steering=steering)
    assert {got(cache, "any", f"/v/low-0?token={n}") for n in range(3)} == {(b"a", "local")}
    assert b"http://west.test/v/" in ask(cache, "/v/manifest.mpd?token=1").body


def test_a_plan_refuses_segments_that_only_an_ignored_parameter_tells_apart(
    servers, twins, tmp_path
):
    manifest = tmp_path / "origin-a/v/manifest.mpd"
    manifest.write_text(manifest.read_text().replace("-$Number$", "?n=$Number$"))
    status = servers.cache(twins["a"], ignores_query=True).follow("west", videos=[video(None)])
    assert "differ only in a query parameter that is ignored" in status["problems"][0]


def test_what_the_origin_says_of_one_token_is_not_given_to_another(proxied):
    def answer(request):
        token = quote(request.path.partition("=")[2], "")
        headers = {"Cache-Control": "max-age=31536000", "Link": f"<2.ts?token={token}>"}
        body = "x" if ".ts" in request.path else f"#EXTM3U\n1.ts?token={token}\n"
        return 404 if token == "expired" else 200, headers, body.encode()

    origin, cache = proxied(answer, ignores_query=True)
    got = [ask(cache, f"/1.ts?token={each}") for each in ("expired", "31536000", "of-another")]
    links = [(each.status, each.headers["Link"]) for each in got]
    assert links == [(404, "<2.ts?token=expired>"), (200, "<2.ts?token=31536000>"), (200, None)]
    assert (got[2].headers["Cache-Control"], len(origin.requests)) == ("max-age=31536000", 2)
    for name in "index.m3u8", "thumbnails.vtt":
        for viewer in "first", "second":
            assert viewer.encode() in ask(cache, f"/{name}?token={viewer}/x==").body


@pytest.mark.parametrize(
    "prices", [{}, {"cooperative": True, "prices": {"byte_from": {"origin": 1}}}]
)
def test_a_tenants_video_outside_the_catalog_is_kept_in_its_lease(tenants_file, servers, prices):
    origin = servers.enter_context(scripted_origin(lambda request: (200, {}, b"a")))
    cache = servers.cache(None, path=tenants_file(tenant("a", origin)))
    cache.follow("west", tenants={"a": {"total_bytes": 100, "lru_bytes": 100}}, **prices)
    assert [got(cache, "a.test", "/new/1.m4s")[1] for _ in "ab"] == ["origin", "local"]
    assert cache.status()["tenants"]["a"]["held_bytes"] == 1


def test_a_relay_takes_the_viewers_parameters_to_the_origin(proxied, servers):
    origin, parent = proxied(lambda request: (200, {}, b"x"), ignores_query=True)
    child = servers.cache(origin, "child", ignores_query=True)
    parent.follow("parent", lru_bytes=1000)
    child.follow("child", peers={"parent": parent}, parents=["parent"])
    ask(child, "/a%2fb.m4s?token=1")
    assert [each.path for each in origin.requests] == ["/a%2fb.m4s?token=1"]
    assert on_loop(lambda: "/a%2Fb.m4s" in parent.cache.store)


def test_workers_follow_a_new_file_and_keep_the_last_good_one(
    programs, twins, tenants_file, tmp_path
):
    path, log = tenants_file(tenant("a", twins["a"], ignore_query="token")), tmp_path / "log"
    store = "--store", tmp_path / "store", "--storage", "1 MB", "--access-log", log
    cache = programs.start("cache", "--tenants", path, "--workers", 2, *store)

    def statuses(host):
        return {ask(cache, "/v/low-0?v=1&token=secret", {"Host": host}).status for _ in range(8)}

    assert (statuses("a.test"), statuses("b.test")) == ({200}, {421})
    tenants_file(tenant("b", twins["b"], ignore_query="token"))
    cache.process.send_signal(signal.SIGHUP)
    wait_for("the new hosts", lambda: (statuses("a.test"), statuses("b.test")) == ({421}, {200}))
    path.write_text("tenants: 7")
    cache.process.send_signal(signal.SIGHUP)
    wait_for("the error", lambda: "last good tenants" in (cache.status()["reload_error"] or ""))
    assert statuses("b.test") == {200}
    wait_for("the log", lambda: '"tenant":"b"' in log.read_text())
    entries = [*map(json.loads, log.read_text().splitlines())]
    assert {each["url"] for each in entries if each["status"] == 200} == {"/v/low-0?v=1"}
    assert "secret" not in log.read_text()


GOOD = {"name": "a", "hosts": ["a.test"], "origin": "http://127.0.0.1:1"}
LINK, JWT = {"scheme": "secure-link", "keys": "keys"}, {"scheme": "uri-signing", "keys": "keys"}


@pytest.mark.parametrize(
    ("tenants", "keys", "message"),
    [
        ([GOOD, GOOD | {"name": "b", "hosts": "A.test."}], "", "host 'a.test'"),
        ([GOOD | {"hosts": ["https://a.test"]}], "", "is not a host name"),
        ([GOOD | {"hosts": []}], "", "tenants[0].hosts"),
        ([GOOD | {"name": "a/b"}], "", "slash"),
        ([GOOD | {"backup": "b.test"}], "", "is not a server's URL"),
        ([GOOD | {"ignore_query": ["a&b"]}], "", "ignore_query"),
        ([GOOD | {"signing": LINK}], "\n", "has 0 keys"),
        ([GOOD | {"signing": LINK | {"keys": "absent"}}], "", "absent"),
        ([GOOD | {"signing": LINK | {"issuer": "x"}}], "k", "secure-link has no such setting"),
        ([GOOD | {"signing": LINK | {"expression": "$uri $secret"}}], "k", "$secure_link_expires"),
        ([GOOD | {"signing": LINK | {"expression": "$url"}}], "k", "$url is none of"),
        ([GOOD | {"signing": JWT}], '{"keys": [{"k": "hush-hush"}]}', "not a JWK set"),
        ([GOOD | {"signing": JWT}], '{"kty": "oct", "k": "hush-hush-12"}', "32 bytes"),
        ([], "", "give --origin"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(telcocdn, tenants_file, tenants, keys, message):
    path = tenants_file(*tenants, keys=keys)
    status, _, said = telcocdn("cache", "--tenants", path, "--store", "s", "--storage", "1 MB")
    assert (status, message in said, "hush" in said) == (2, True, False), said
