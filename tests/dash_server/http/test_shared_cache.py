"""What a shared cache may store, share and join (RFC 9111), against origins that a test scripts."""

import gzip
import re
import threading
import time
from contextlib import closing
from email.utils import formatdate
from http.client import HTTPConnection
from itertools import count

import pytest

from dash_server.providers.addressing import Tenancy
from emulation.system.tools import wait_for
from tests.support.fake_server import ask, at_once, scripted_origin
from tests.support.local_servers import on_loop
from tests.support.stores import write_store

MIB = 2**20
LONG = {"Cache-Control": "max-age=600"}


def numbered(headers, status=200):
    """Return an origin's script in which each answer is another."""
    numbers = count()
    return lambda request: (status, headers, b"%d" % next(numbers))


def ago(seconds):
    return formatdate(time.time() - seconds, usegmt=True)


def is_reused(cache, path, **headers):
    return ask(cache, path, headers).body == ask(cache, path).body


def test_only_media_stays_fresh_without_a_lifetime(proxied):
    kinds = {
        "/1.m4s": ("application/octet-stream", True),
        "/1.TS?a": ("text/vnd.trolltech.linguist", True),
        "/Fragments(video=0)": ("Video/MP4", True),
        "/error.m4s": ("text/html", False),
        "/index.m3u8": ("text/plain", False),
        "/playlist": ("audio/x-mpegURL", False),
        "/Manifest": ("Application/DASH+XML", False),
        "/manifest(format=mpd-time-csf)": ("application/xml", False),
        "/patch.mpp": ("application/dash-patch+xml", False),
        "/live": ("video/vnd.mpeg.dash.mpd", False),
        "/time": ("text/plain", False),
        "/aes.key": ("application/octet-stream", False),
        "/poster.jpg": ("image/jpeg", False),
    }
    numbers = count()
    _, cache = proxied(lambda r: (200, {"Content-Type": kinds[r.path][0]}, b"%d" % next(numbers)))
    assert {path: is_reused(cache, path) for path in kinds} == {p: k[1] for p, k in kinds.items()}


def test_a_playlist_with_a_segments_type_is_not_frozen(proxied):
    numbers, kind = count(), {"Content-Type": "video/mp2t"}
    _, cache = proxied(lambda request: (200, kind, b"#EXTM3U\n%d" % next(numbers)))
    assert not is_reused(cache, "/live")


def test_a_header_that_cannot_be_read_keeps_a_segment_from_being_reused(proxied):
    cases = [
        {"Cache-Control": "max-age=soon"},
        {"Cache-Control": "max-age = 600"},
        {"Cache-Control": "max-age=600, max-age=0"},
        {"Cache-Control": "max-age=600; private"},
        {"Cache-Control": 'max-age=600, x="open, no-store'},
        {"Cache-Control": "no-store, caf\xe9"},
        {"Cache-Control": "x" * 2000 + ", private"},
        {"Cache-Control": 'private="Set-Cookie"'},
        {"Cache-Control": ["max-age=600", "no-store"]},
        {"CDN-Cache-Control": "No-Store", **LONG},
        {"Expires": "never"},
        {"Expires": ""},
        {"Expires": "Thu, 31 Feb 2050 02:01:18 GMT"},
        {"Expires": ago(-600), "Date": "today"},
        {"Age": "700.5;x", **LONG},
        {"Pragma": "no-cache"},
        {"Vary": ["Origin", "*"]},
        # These can be read, and have expired.
        {"Date": ago(7200), "Expires": ago(3600)},
        {"Date": ago(700), **LONG},
    ]
    numbers = count()
    _, cache = proxied(lambda r: (200, cases[int(r.path[1:-4])], b"%d" % next(numbers)))
    assert [each for n, each in enumerate(cases) if is_reused(cache, f"/{n}.m4s")] == []


def test_the_origins_headers_and_errors_reach_the_viewer(proxied):
    own = {"X-Title": "caf\xe9", "Access-Control-Allow-Origin": "https://player.test"}
    hop = {"Connection": "X-Hop", "X-Hop": "1", "Keep-Alive": "timeout=5", "Alt-Svc": 'h3=":443"'}
    _, cache = proxied(lambda r: (int(r.path[1:4]), own | hop | LONG, b"why"))
    for status in 200, 200, 404, 404, 418, 503:
        got = ask(cache, f"/{status}.m4s")
        assert (got.status, got.body) == (status, b"why")
        assert {name: ", ".join(got.headers.get_all(name)) for name in own} == own
        assert not any(name in got.headers for name in hop)


@pytest.mark.parametrize(
    ("path", "status", "headers", "is_shared"),
    [
        ("/m.mpd", 200, {"Cache-Control": "private, no-store"}, False),
        ("/1.m4s", 200, {"Cache-Control": "private"}, False),
        ("/1.m4s", 200, {"Cache-Control": "no-cache"}, False),
        ("/m.m3u8", 200, {"Set-Cookie": "session=1"}, False),
        ("/session", 200, {}, False),
        ("/start", 302, {"Location": "/session"}, False),
        ("/1.m4s", 403, {}, False),
        ("/m.m3u8", 200, {}, True),
        ("/1.m4s", 404, {}, True),
    ],
)
def test_viewers_who_ask_at_once_share_only_what_is_for_all(
    proxied, monkeypatch, path, status, headers, is_shared
):
    everyone, routed, answer = threading.Event(), count(1), numbered(headers, status)
    _, cache = proxied(lambda request: everyone.wait(20) and answer(request))
    join = cache.cache.resolver.tickets.join

    def counted(*arguments, **more):
        if next(routed) == 5:
            everyone.set()
        return join(*arguments, **more)

    monkeypatch.setattr(cache.cache.resolver.tickets, "join", counted)
    assert len(set(at_once(lambda _: ask(cache, path).body, 5))) == (1 if is_shared else 5)


def test_workers_do_not_share_a_private_answer(programs):
    answer = numbered({"Cache-Control": "private"})
    with scripted_origin(lambda request: time.sleep(0.2) or answer(request)) as origin:
        cache = programs.cache(origin, options=["--workers", 2])
        assert len(set(at_once(lambda _: ask(cache, "/1.m4s").body, 12))) == 12


def test_a_cookie_is_set_only_for_the_viewer_who_caused_the_fetch(proxied):
    cookies = ["a=1; Expires=Wed, 01 Jan 2070 00:00:00 GMT", "b=2"]
    origin, cache = proxied(numbered({"Set-Cookie": cookies}))
    assert [ask(cache, "/1.m4s").headers.get_all("Set-Cookie") for _ in "ab"] == [cookies, None]
    assert len(origin.requests) == 1


def test_an_answer_to_credentials_is_for_no_one_else(proxied):
    numbers, said = count(), {"/public.m4s": {"Cache-Control": "public"}, "/stated.m4s": LONG}
    origin, cache = proxied(
        lambda r: (200, said.get(r.path, LONG if r.path == "/a" else {}), b"%d" % next(numbers))
    )
    paths = "/public.m4s", "/stated.m4s", "/1.m4s", "/a"
    assert [is_reused(cache, path, Cookie="a=1") for path in paths] == [True, True, False, False]
    stored = ask(cache, "/stated.m4s").body
    assert ask(cache, "/stated.m4s", {"Authorization": "Basic YTpi"}).body != stored
    assert origin.requests[-1].headers["Authorization"] == "Basic YTpi"
    assert ask(cache, "/stated.m4s").body == stored


def test_a_licence_request_goes_to_the_origin_without_the_caches_password(servers):
    with scripted_origin(lambda r: (201, {"Set-Cookie": ["a=1", "b=2"]}, r.body[::-1])) as origin:
        origin.url = origin.url.replace("//", "//cache:secret@")
        cache, lies = servers.cache(origin), {"X-Forwarded-Host": "evil.test", "X-Kind": "drm"}
        got = ask(cache, "/licence?a=%2f", lies, "POST", b"challenge")
        ask(cache, "/1.m4s", lies)
    assert (got.status, got.body) == (201, b"egnellahc")
    assert got.headers.get_all("Set-Cookie") == ["a=1", "b=2"]
    post, get = origin.requests
    assert (post.path, post.headers["Authorization"]) == ("/licence?a=%2f", None)
    assert get.headers["Authorization"] == "Basic Y2FjaGU6c2VjcmV0"
    for each in post, get:
        assert (each.headers["X-Kind"], each.headers["X-Forwarded-Host"]) == ("drm", None)


def test_a_request_does_not_circle_if_the_origin_is_the_cache_itself(proxied):
    _, cache = proxied(numbered({}))
    on_loop(lambda: cache.cache._frontend.follow(Tenancy(cache.url)))
    assert ask(cache, "/licence", method="POST").status == 508


def test_a_passed_download_is_read_no_faster_than_its_viewer_reads(proxied):
    body = bytes(range(256)) * 200_000
    _, cache = proxied(lambda request: (200, {}, body))
    with closing(HTTPConnection("127.0.0.1", cache.port, 30)) as viewer:
        viewer.request("GET", "/film.mp4", headers={"Authorization": "Bearer viewer"})
        response = viewer.getresponse()
        time.sleep(0.3)
        lines = [each._transport for each in cache.cache.server.connections]
        assert on_loop(lambda: sum(each.get_write_buffer_size() for each in lines)) < MIB
        assert response.read() == body


def test_a_change_by_another_method_drops_every_slice(proxied):
    version = [b"a"]

    def answer(request):
        if request.command == "PUT":
            version[0] = b"b"
            return 204, {}, b""
        return ranged(request, version[0] * 3 * MIB, {"ETag": f'"{version[0].decode()}"'})

    _, cache = proxied(answer)
    late = {"Range": f"bytes={2 * MIB}-{2 * MIB}"}
    assert ask(cache, "/f.mp4", late).body == b"a"
    assert ask(cache, "/f.mp4", method="PUT").status == 204
    assert ask(cache, "/f.mp4", late).body == b"b"


def test_each_variant_is_fetched_once_and_goes_to_its_own_viewers(proxied):
    def answer(request):
        return (
            200,
            {"Vary": "Accept-Language, Origin"},
            str(request.headers["Accept-Language"]).encode(),
        )

    origin, cache = proxied(answer)
    for page in "https://a.test", "https://b.test":
        for language in "de", "fr", None:
            headers = {"Origin": page} | ({"Accept-Language": language} if language else {})
            assert ask(cache, "/1.m4s", headers).body == str(language).encode()
    assert len(origin.requests) == 3


def ranged(request, body, headers):
    if not (found := re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers["Range"] or "")):
        return 200, headers, body
    first, last = int(found[1]), min(int(found[2] or len(body)), len(body) - 1)
    span = {"Content-Range": f"bytes {first}-{last}/{len(body)}"}
    return 206, headers | span, body[first : last + 1]


@pytest.mark.parametrize("size", [3 * MIB, 33 * MIB])
@pytest.mark.parametrize("validator", [None, "a weak tag", "this second"])
def test_slices_without_a_strong_validator_are_never_joined(proxied, validator, size):
    letter, now = [b"a"], ago(0)
    said = {"a weak tag": {"ETag": 'W/"1"'}, "this second": {"Last-Modified": now, "Date": now}}
    _, cache = proxied(lambda r: ranged(r, letter[0] * size, said.get(validator, {})))
    assert ask(cache, "/f.mp4", {"Range": "bytes=0-9"}).body == b"a" * 10
    letter[0] = b"b"
    assert ask(cache, "/f.mp4", {"Range": f"bytes={MIB}-{MIB + 1}"}).body == b"bb"
    assert ask(cache, "/f.mp4", {"Range": f"bytes={MIB - 1}-{MIB}"}).body == b"bb"
    assert ask(cache, "/f.mp4").body == b"b" * size


def test_a_range_of_a_file_that_still_grows_is_passed_on(proxied):
    _, cache = proxied(lambda request: (206, {"Content-Range": "bytes 5-7/*"}, b"567"))
    got = ask(cache, "/part.mp4", {"Range": "bytes=5-7"})
    assert (got.status, got.headers["Content-Range"], got.body) == (206, "bytes 5-7/*", b"567")


@pytest.mark.parametrize("name", ["a.vtt", "a.json"])
@pytest.mark.parametrize("lines", [100, 600_000])
def test_a_coding_is_kept_for_those_who_take_it_and_undone_for_the_rest(proxied, name, lines):
    plain = b"".join(b"%d\n" % number for number in range(lines))
    coded, said = gzip.compress(plain, 1), {"Content-Encoding": "gzip", "ETag": '"1"', **LONG}
    _, cache = proxied(lambda request: ranged(request, coded, said))
    for _ in "a miss", "a hit":
        got = ask(cache, f"/{name}", {"Range": "bytes=10-99"})
        assert (got.status, got.body, got.headers["Content-Encoding"]) == (206, plain[10:100], None)
        assert got.headers["ETag"] == 'W/"1"'
        got = ask(cache, f"/{name}", {"Accept-Encoding": "br, gzip;q=0.5"})
        assert (got.body, got.headers["Content-Encoding"]) == (coded, "gzip")
        assert ask(cache, f"/{name}", {"Accept-Encoding": "*, gzip;q=0"}).body == plain


@pytest.mark.parametrize(
    ("directives", "status"),
    [
        ("max-age=1", 200),
        ("max-age=1, stale-if-error=600", 200),
        ("max-age=1, stale-if-error=3", 503),
        ("max-age=1, stale-if-error=long", 503),
        ("max-age=1, must-revalidate, stale-if-error=600", 503),
    ],
)
def test_a_stale_copy_hides_an_error_only_as_long_as_the_origin_allows(proxied, directives, status):
    answers = [(503, {}, b"down"), (200, {"Cache-Control": directives, "Age": 5}, b"old")]
    _, cache = proxied(lambda request: answers.pop())
    assert [ask(cache, "/live.mpd").status for _ in "ab"] == [200, status]


def test_a_304_for_another_version_confirms_nothing(proxied):
    def answer(request):
        if len(origin.requests) == 1:
            return 200, {"ETag": '"old"', "Cache-Control": "max-age=0"}, b"old"
        is_asked = "If-None-Match" in request.headers
        return 304 if is_asked else 200, {"ETag": '"new"', **LONG}, b"" if is_asked else b"new"

    origin, cache = proxied(answer)
    got = [ask(cache, "/1.m4s") for _ in "ab"]
    assert [(each.headers["ETag"], each.body) for each in got] == [
        ('"old"', b"old"),
        ('"new"', b"new"),
    ]


def test_a_stale_copy_is_served_while_it_is_revalidated_if_the_origin_allows(proxied):
    _, cache = proxied(
        numbered({"Cache-Control": "max-age=1, stale-while-revalidate=99", "Age": 5})
    )
    assert is_reused(cache, "/live.m3u8")
    wait_for("the next version", lambda: ask(cache, "/live.m3u8").body != b"0")


def test_only_the_urls_of_media_lead_to_the_cache(proxied):
    def answer(request):
        if request.path == "/start":
            return 302, {"Location": f"{origin.url}/m.mpd"}, b""
        text = f"""<MPD><BaseURL>{origin.url}/film/</BaseURL><Period><AdaptationSet>
            <ContentProtection><Laurl>{origin.url}/licence</Laurl></ContentProtection>
            </AdaptationSet></Period><UTCTiming value="{origin.url}/time"/></MPD>"""
        rule = {"Cache-Control": "no-transform"} if "fixed" in request.path else {}
        return 200, {"ETag": '"1"', **rule}, text.encode()

    origin, cache = proxied(answer)
    assert ask(cache, "/start").headers["Location"] == "/m.mpd"
    got, fixed = ask(cache, "/m.mpd"), ask(cache, "/fixed.mpd")
    assert got.body == fixed.body.replace(f"{origin.url}/film/".encode(), b"/film/") != fixed.body
    assert (got.headers["ETag"], fixed.headers["ETag"]) == ('W/"1"', '"1"')


def test_a_playlist_in_a_store_of_version_1_is_no_longer_frozen(servers, tmp_path):
    write_store(tmp_path / "store", [("/live.m3u8", b"frozen"), ("/1.m4s", b"stored")])
    with scripted_origin(lambda request: (200, {}, b"new")) as origin:
        cache = servers.cache(origin)
        assert [ask(cache, path).body for path in ("/live.m3u8", "/1.m4s")] == [b"new", b"stored"]
