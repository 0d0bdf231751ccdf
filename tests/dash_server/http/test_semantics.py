"""HTTP as players and CDNs expect it. nginx is the origin, and the judge of ranges."""

import json
import os
import random
import socket
import subprocess
import time
from itertools import count
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from emulation.system.tools import wait_for
from tests.support.fake_server import fake_server
from tests.support.programs import AUTHORIZED, Programs, call, children, free_port

SIZES = {"small.m4s": 5000, "long.mp4": 2_500_000, "huge.mp4": 34_000_000}
LOCATIONS = """
    location /private/ { add_header Cache-Control private; }
    location /no-store/ { add_header Cache-Control no-store; }
    location /no-cache/ { add_header Cache-Control no-cache; }
    location /brief/ { add_header Cache-Control "max-age=1"; }
    location /shared/ { add_header Cache-Control "max-age=0, s-maxage=600"; }
    location /expired/ { expires epoch; }
    location /busy { add_header Retry-After 7 always; return 503; }
    location /rangeless/ { max_ranges 0; rewrite ^/rangeless(.*) $1 break; }
    default_type application/octet-stream; types {}
"""
_numbers = count()


@pytest.fixture(scope="module")
def site(nginx, tmp_path_factory):
    folder = tmp_path_factory.mktemp("http")
    (root := folder / "root").mkdir()
    for name, size in SIZES.items():
        (root / name).write_bytes(random.Random(name).randbytes(size))
    log, cert = folder / "access.json", folder / "cert.pem"
    request = "req -x509 -newkey ed25519 -nodes -subj /CN=a -addext subjectAltName=IP:127.0.0.1"
    files = "-keyout", folder / "key.pem", "-out", cert
    subprocess.run(["openssl", *request.split(), *files], check=True, capture_output=True)
    with nginx(folder, f"root {root}; {LOCATIONS}") as origin, Programs(folder) as programs:
        tls_port = free_port()
        tls = "--tls-cert", cert, "--tls-key", folder / "key.pem", "--tls-port", tls_port
        options = "--workers", 2, "--access-log", log, *tls
        cache = programs.cache(origin, storage="1 GB", options=options)
        secure = f"https://127.0.0.1:{tls_port}"
        yield SimpleNamespace(**locals())


def publish(site, path, body=b"first"):
    (file := site.root / path[1:]).parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(body)
    return path


def fetches(site, path):
    site.cache.get("/flush")  # nginx logs a request after it has answered.
    return [line.split()[0] for line in site.origin.asked() if line.split()[1] == path]


def essence(method, server, path, headers):
    response = call(method, server.url + path, headers=headers)
    if not response.ok:
        return response.status_code, response.headers.get("Content-Range")
    names = "Content-Range", "Content-Length", "ETag", "Last-Modified"
    return response.status_code, *map(response.headers.get, names), hash(response.content)


@pytest.mark.parametrize("name", SIZES)
def test_ranges_and_conditions_are_answered_as_nginx_does(site, name):
    size, rng = SIZES[name], random.Random(1)
    known = call("HEAD", f"{site.origin.url}/{name}").headers
    tag, date = known["ETag"], known["Last-Modified"]
    early, spans = "Mon, 01 Jan 2001 00:00:00 GMT", ["0-0", "-100", f"{size - 9}-", f"{size}-"]
    spans += [f"{(a := rng.randrange(size))}-{a + rng.randrange(1_500_000)}" for _ in range(4)]
    cases = [{"Range": f"bytes={span}"} for span in spans]
    cases += [{"Range": "bytes=5-9", "If-Range": each} for each in (tag, date)]
    cases += [{"If-None-Match": f'"other", W/{tag}'}, {"If-Modified-Since": date}]
    cases += [{"If-Match": '"other"'}, {"If-Unmodified-Since": early}, {}]
    if size < 10**7:
        cases += [{"Range": "bytes=0-"}, {"Range": f"bytes=-{size + 1}"}, {"If-Match": tag}]
        cases += [{"Range": "bytes=5-9", "If-Range": '"other"'}, {"If-Modified-Since": early}]
    for method, headers in [("HEAD", {}), *(("GET", each) for each in cases)]:
        path = f"/{name}?{next(_numbers)}"
        expected = essence(method, site.origin, path, headers)
        for state in "a miss", "a hit":
            assert essence(method, site.cache, path, headers) == expected, (state, headers)


def test_a_range_of_a_long_file_fetches_one_slice(site):
    before = site.cache.status()["lru_bytes"]
    for first in 20_000_000, 20_000_100:
        site.cache.get("/huge.mp4?slice", Range=f"bytes={first}-{first + 99}")
    assert fetches(site, "/huge.mp4?slice") == ["206"]
    assert site.cache.status()["lru_bytes"] - before == 2**20


@pytest.mark.parametrize("name", ["long.mp4", "huge.mp4"])
def test_ranges_work_with_an_origin_that_has_none(site, name):
    got = site.cache.get(f"/rangeless/{name}", Range="bytes=2000000-2200000")
    assert got.status_code == 206
    assert got.content == (site.root / name).read_bytes()[2_000_000:2_200_001]


def test_a_file_that_changes_is_never_served_as_a_mixture(site):
    path = publish(site, "/changing.mp4", b"a" * 3_000_000)
    site.cache.get(path, Range="bytes=1-2")
    publish(site, path, b"b" * 3_000_001)
    with pytest.raises(OSError, match="IncompleteRead"):
        site.cache.get(path)
    assert site.cache.get(path).content == b"b" * 3_000_001


@pytest.mark.parametrize(
    ("folder", "asked"),
    [
        ("plain", ["200"]),
        ("shared", ["200"]),
        ("private", ["200", "200"]),
        ("no-store", ["200", "200"]),
        ("no-cache", ["200", "304"]),
        ("expired", ["200", "304"]),
    ],
)
def test_the_origins_directives_hold(site, folder, asked):
    path = publish(site, f"/{folder}/1.m4s")
    assert [site.cache.get(path).content for _ in range(2)] == [b"first"] * 2
    assert fetches(site, path) == asked


def test_a_copy_that_has_expired_is_replaced(site):
    path = publish(site, "/brief/1.m4s")
    assert site.cache.get(path).headers["Cache-Control"] == "max-age=1"
    publish(site, path, b"the second")
    time.sleep(1.05)
    assert {site.cache.get(path).content for _ in range(6)} == {b"the second"}


def test_types_cors_and_errors(site):
    kinds = {"m.mpd": "application/dash+xml", "a.m4a": "audio/mp4", "s.vtt": "text/vtt"}
    for name, kind in kinds.items():
        headers = site.cache.get(publish(site, f"/{name}")).headers
        assert (headers["Content-Type"], headers["Access-Control-Allow-Origin"]) == (kind, "*")
    asked = {"Origin": "http://page.test", "Access-Control-Request-Headers": "range, cmcd-object"}
    allowed = call("OPTIONS", f"{site.cache.url}/m.mpd", headers=asked)
    assert allowed.status_code == 204
    assert allowed.headers["Access-Control-Allow-Headers"] == "range, cmcd-object"
    busy, missing = site.cache.get("/busy"), site.cache.get("/late.m4s")
    assert (busy.status_code, busy.headers["Retry-After"]) == (503, "7")
    assert (missing.status_code, missing.headers["Access-Control-Allow-Origin"]) == (404, "*")
    assert site.cache.get(publish(site, "/late.m4s")).ok
    assert call("DELETE", f"{site.cache.url}/m.mpd").status_code == 405


def test_tls(site):
    for _ in range(6):
        got = call("GET", f"{site.secure}/long.mp4", verify=site.cert)
        assert got.content == (site.root / "long.mp4").read_bytes()


def exchange(site, data):
    with socket.create_connection(("127.0.0.1", site.cache.port), timeout=20) as line:
        line.sendall(data)
        with line.makefile("rb") as answer:
            return answer.read()


def test_pipelined_requests_are_answered_in_order(site):
    paths = [publish(site, f"/order/{n}.m4s", b"<%d>" % n).encode() for n in range(3)]
    site.cache.get("/order/1.m4s")
    last = b"GET %b HTTP/1.0\r\n\r\n" % paths.pop()
    answer = exchange(
        site, b"".join(b"GET %b HTTP/1.1\r\nHost: a\r\n\r\n" % path for path in paths) + last
    )
    assert [part[-3:] for part in answer.split(b"HTTP/1.1 200")[1:]] == [b"<0>", b"<1>", b"<2>"]


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (b"nonsense\r\n\r\n", 400),
        (b"GET ftp://127.0.0.1:1/small.m4s HTTP/1.0\r\n\r\n", 400),
        (b"GET //127.0.0.1:1/small.m4s HTTP/1.0\r\n\r\n", 400),
        (b"GET /" + b"a" * 9000 + b" HTTP/1.0\r\n\r\n", 414),
        (b"GET / HTTP/1.0\r\nA: " + b"a" * 9000 + b"\r\n\r\n", 431),
    ],
    ids=range(5),
)
def test_bad_requests_are_refused(site, data, status):
    assert exchange(site, data).startswith(b"HTTP/1.1 %d" % status)


def metric(site, name):
    families = text_string_to_metric_families(site.cache.get("/_telcocdn/metrics").text)
    return sum(s.value for f in families for s in f.samples if s.name == f"telcocdn_cache_{name}")


def test_cmcd_is_logged_and_counted_and_no_part_of_the_key(site):
    path, starved = publish(site, "/cmcd.m4s"), metric(site, "starved_total")
    site.cache.get(f"{path}?CMCD=br%3D3200%2Cbs%2Csid%3D%22a%2C%5C%22b%22")
    site.cache.get(path, **{"CMCD-Object": "ot=v,d=4004", "CMCD-Request": 'bl=21300,"broken'})
    assert fetches(site, path) == ["200"]

    def logged():
        entries = map(json.loads, site.log.read_text().splitlines())
        return {each["source"]: each for each in entries if each["url"] == path}

    wait_for("the log", lambda: len(logged()) == 2)
    assert logged()["origin"]["cmcd"] == {"br": 3200, "bs": True, "sid": 'a,"b'}
    assert logged()["local"]["cmcd"] == {"ot": "v", "d": 4004, "bl": 21300}
    assert {(each["client"], each["bytes"]) for each in logged().values()} == {("127.0.0.1", 5)}
    wait_for("the count", lambda: metric(site, "starved_total") == starved + 1)


def test_a_purge_reaches_every_worker(site):
    template = '<SegmentTemplate duration="1" media="../media/$Number$.m4s"/>'
    text = f'<MPD><Period duration="PT2S"><AdaptationSet>{template}<Representation/>'
    order = {
        "manifest": publish(site, "/a/m.mpd", f"{text}</AdaptationSet></Period></MPD>".encode())
    }
    paths = [publish(site, f"/media/{number}.m4s") for number in (1, 2, 3)]

    def bodies():
        return [{site.cache.get(path).content for _ in range(12)} for path in paths]

    bodies()
    for path in paths:
        publish(site, path, b"new")
    url = f"{site.cache.url}/_telcocdn/purge"
    assert call("POST", url, json=order).status_code == 401
    assert bodies() == [{b"first"}] * 3
    assert call("POST", url, json=order, headers=AUTHORIZED).json()["purged"] == 2
    assert bodies() == [{b"new"}, {b"new"}, {b"first"}]


def test_a_purge_finds_an_earlier_version_and_spares_the_neighbours(site):
    def manifest(name):
        template = f'<SegmentTemplate duration="1" media="{name}-$Number$.m4s?v=1"/>'
        text = f'<MPD><Period duration="PT1S"><AdaptationSet>{template}<Representation/>'
        return f"{text}</AdaptationSet></Period></MPD>".encode()

    site.cache.get(publish(site, "/flat/other.mpd", manifest("other")))
    site.cache.get(publish(site, "/flat/film.mpd", manifest("old")))
    paths = [publish(site, f"/flat/{name}-1.m4s") for name in ("old", "other")]
    for path in paths:
        site.cache.get(f"{path}?v=1&token=x")
        publish(site, path, b"new")
    order = {"manifest": publish(site, "/flat/film.mpd", manifest("later"))}
    wait_for("the new manifest", lambda: b"later" in site.cache.get("/flat/film.mpd").content)
    call("POST", f"{site.cache.url}/_telcocdn/purge", json=order, headers=AUTHORIZED)
    assert [site.cache.get(f"{path}?v=1&token=x").content for path in paths] == [b"new", b"first"]


def test_slices_of_two_versions_are_not_held_together(site):
    path, late = publish(site, "/replaced.mp4", b"a" * 2**21), "bytes=2000000-2000000"
    assert site.cache.get(path, Range=late).content == b"a"
    publish(site, path, b"b" * (2**21 + 1))
    assert [site.cache.get(path, Range=r).content for r in ("bytes=1-1", late)] == [b"b", b"b"]


def test_a_manifest_is_known_by_its_suffix_despite_a_query(site):
    got = site.cache.get(publish(site, "/a+b.MPD", b"<MPD/>") + "?token=1")
    assert got.headers["Content-Type"] == "application/dash+xml"
    assert fetches(site, "/a+b.MPD?token=1") == ["200"]


def test_a_worker_that_dies_is_replaced(site):
    worker, other = children(site.cache)
    path = publish(site, "/worker.m4s")
    site.cache.get(path)
    os.kill(worker, 9)
    assert {site.cache.get(path).content for _ in range(12)} == {b"first"}
    wait_for("a new worker", lambda: len({*children(site.cache)} - {worker, other}) == 1)


def test_a_cache_without_room_fetches_only_the_range_asked_for(servers):
    def answer(request):
        asked.append(request.headers["Range"])
        request.begin(206, 100, **{"Content-Range": "bytes 100-199/9000000"})
        request.wfile.write(bytes(100))

    asked = []
    with fake_server(answer) as origin:
        got = servers.cache(origin, storage="0 B").get("/long.mp4", Range="bytes=100-199")
    assert (got.status_code, got.content, asked) == (206, bytes(100), ["bytes=100-199"])
