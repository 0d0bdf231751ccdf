"""Signed URLs. nginx is the judge of `secure_link`, and RFC 9246 has an example of its own."""

import hashlib
import re
import time
import zlib
from base64 import urlsafe_b64encode

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from emulation.system.tools import wait_for
from tests.support.cache_network import write_video
from tests.support.fake_server import ask, at_once, scripted_origin
from tests.support.programs import way

OLD, NEW, STRANGER = (letter * 32 for letter in "ons")
CURVE = ec.generate_private_key(ec.SECP256R1())
SOON = int(time.time()) + 36_000


def encoded(data):
    return urlsafe_b64encode(data).rstrip(b"=").decode()


JWKS = {"keys": [{"kty": "oct", "alg": "HS256", "k": encoded(key.encode())} for key in (OLD, NEW)]}
JWKS["keys"].append(jwt.algorithms.ECAlgorithm.to_jwk(CURVE.public_key(), as_dict=True))


def package(key=NEW, algorithm="HS256", **claims):
    claims = {name: v for name, v in ({"exp": SOON} | claims).items() if v is not None}
    return f"URISigningPackage={jwt.encode(claims, key, algorithm)}"


def link(covered, key=NEW, expires=SOON):
    digest = hashlib.md5(f"{expires}{covered} {key}".encode()).digest()
    return f"md5={encoded(digest)}&expires={expires}"


@pytest.fixture
def signed(tenants_file):
    """Write a file in which the ISP's own content is signed so."""

    def write(scheme, **signing):
        keys = JWKS if scheme == "uri-signing" else f"{OLD}\r\n{NEW}\r\n"
        return tenants_file(own={"signing": {"scheme": scheme, "keys": "k", **signing}}, k=keys)

    return write


@pytest.mark.parametrize("scheme", ["uri-signing", "secure-link"])
def test_a_hundred_tokens_cause_one_fetch_and_a_bad_one_gets_nothing(
    programs, signed, tmp_path, scheme
):
    def token(expires, key=NEW):
        return (
            package(key, exp=expires) if scheme == "uri-signing" else link("/1.m4s", key, expires)
        )

    log, tokens = tmp_path / "log", [token(SOON + n, (OLD, NEW)[n % 2]) for n in range(100)]
    with scripted_origin(lambda request: time.sleep(0.1) or (200, {}, b"film")) as origin:
        options = "--tenants", signed(scheme), "--workers", 2, "--access-log", log
        cache = programs.cache(origin, options=options)
        assert set(at_once(lambda n: ask(cache, f"/1.m4s?{tokens[n]}").body, 100)) == {b"film"}
        (fetched,) = origin.requests
        assert fetched.path.removeprefix("/1.m4s?") in tokens

        good = tokens[1]
        altered = good[:-5] + "12"[good[-5] == "1"] + good[-4:]
        bad = ["", token(int(time.time()) - 2), token(SOON, STRANGER), altered, good[:-1]]
        ways = [{}, {"Range": "bytes=0-1"}, {"Cache-Control": "only-if-cached"}]
        ways += [{"Authorization": "Bearer guess"}, {"If-None-Match": "*"}]
        assert {ask(cache, f"/1.m4s?{q}", headers).status for q in bad for headers in ways} == {403}
        assert {ask(cache, "/1.m4s", method=each).status for each in ("HEAD", "POST")} == {403}
        for wrong in f"/1.m4s?a&amp;{good}", f"/1.m4s%3B{good}", f"/1.m4s?a?{good}":
            assert ask(cache, wrong).status == 403
        assert "hit" in ask(cache, f"/1.m4s?{good}").headers["Cache-Status"]
        assert len(origin.requests) == 1
    wait_for("the log", lambda: len(log.read_text().splitlines()) == 131)
    assert set(re.findall('"url":"(.*?)"', log.read_text())) == {"/1.m4s"}


def test_secure_link_opens_what_nginx_opens(nginx, servers, signed, tmp_path):
    rules = f"""secure_link $arg_st,$arg_e; secure_link_md5 "$secure_link_expires$uri$remote_addr {NEW}";
        if ($secure_link != 1) {{ return 403; }} return 200 film;"""  # noqa: E501
    expression = "$secure_link_expires$uri$remote_addr $secret"
    path = signed("secure-link", parameter="st", expires_parameter="e", expression=expression)

    def url(target, covered, **more):
        return f"{target}?{link(covered, **more).replace('md5', 'st').replace('expires', 'e')}"

    urls = [
        url("/a.ts", "/a.ts127.0.0.1"),
        url("/caf%C3%A9%20a.ts", "/café a.ts127.0.0.1"),
        url("/a.ts", "/a.ts127.0.0.1").replace("&", "==&"),
        url("/a.ts", "/a.ts127.0.0.1") + "&e=1&more",
        url("/a.ts", "/a.ts127.0.0.2"),
        url("/b.ts", "/a.ts127.0.0.1"),
        url("/a.ts", "/a.ts127.0.0.1", expires=1000),
        url("/a.ts", "/a.ts127.0.0.1", expires="never"),
        url("/a.ts", "/a.ts127.0.0.1").replace("?", f"?e={SOON + 1}&"),
    ]
    with nginx(tmp_path / "nginx", f"location / {{ {rules} }}") as judge:
        expected = [ask(judge, each).status for each in urls]
    assert expected == [200] * 4 + [403] * 5
    with scripted_origin(lambda request: (200, {}, b"film")) as origin:
        cache = servers.cache(origin, path=path)
        assert [ask(cache, each).status for each in urls] == expected


def test_each_claim_of_uri_signing_is_enforced(proxied, signed):
    # The hash is the RFC's, for http://cdni.example/foo/bar.
    exact = package(cdniuc="hash:sha-256;2tderfWPa86Ku7YnzW51YUp7dGUjBS_3SW3ELx4hmWY")
    numbered = package(cdniuc=r"regex:https://cdni\.example/foo/[[:digit:]]{3}\.ts")
    opened = [
        f"/foo/bar?{exact}",
        f"/foo;{exact}/bar",
        f"/foo/%62ar?{exact}&CMCD=br%3D1",
        f"/foo/123.ts?{numbered}",
        f"/a?{package(CURVE, 'ES256', iss='anyone', sub='viewer', cdniv=1, nbf=5, cdnistt=1)}",
    ]
    refused = [
        f"/foo/bar2?{exact}",
        f"/foo/bar?a=1&{exact}",
        f"/foo/123.ts.key?{numbered}",
        f"/a?{package(None, 'none')}",
        f"/a?{package(exp=None)}",
        f"/a?{package(exp=str(SOON))}",
        f"/a?{package(nbf=SOON - 10)}",
        f"/a?{package(aud='another cache')}",
        f"/a?{package(jti='once')}",
        f"/a?{package(cdniip='sealed')}",
        f"/a?{package(cdniv=2)}",
        f"/a?{package(cdnicrit='new', new=1)}",
        f"/a?{package(cdniuc='regex:(')}",
        f"/a?{package(cdniuc='glob:*')}",
        "/a?URISigningPackage=%ff.%00",
    ]
    _, cache = proxied(lambda request: (200, {}, b"film"), path=signed("uri-signing"))
    statuses = [ask(cache, each, {"Host": "cdni.example:8080"}).status for each in opened + refused]
    assert statuses == [200] * len(opened) + [403] * len(refused)
    assert ask(cache, opened[0], {"Host": "other.example"}).status == 403


def test_the_issuer_and_the_audience_must_be_the_stated_ones(proxied, signed):
    _, cache = proxied(
        lambda r: (200, {}, b""), path=signed("uri-signing", issuer="i", audience="a")
    )
    claims = {"iss": "i", "aud": ["b", "a"]}, {"iss": "j", "aud": "a"}, {"iss": "i"}, {"aud": "a"}
    assert [ask(cache, f"/a?{package(**each)}").status for each in claims] == [200, 403, 403, 403]


def test_a_token_that_was_accepted_still_expires(proxied, signed):
    _, cache = proxied(lambda request: (200, {}, b"film"), path=signed("uri-signing"))
    url = f"/1.m4s?{package(exp=(until_s := time.time() + 1))}"
    assert ask(cache, url).status == 200 or time.time() > until_s
    time.sleep(max(0, until_s - time.time()))
    assert ask(cache, url).status == 403


@pytest.mark.parametrize("coding", ["", "identity", "aws-chunked", "deflate"])
def test_a_token_follows_its_viewer_to_the_segments(proxied, tenants_file, coding):
    def answer(request):
        if request.path.startswith("/old.m3u8?"):
            return 302, {"Location": "https://s.test/new.m3u8"}, b""
        text = b"#EXTM3U\n#EXTINF:1,\nhttp://s.test/1.ts\n#EXTINF:1,\nhttp://ads.test/2.ts\n"
        body = zlib.compress(text, wbits=-15) if coding == "deflate" else text
        return 200, {"Content-Encoding": coding}, body

    own = {"hosts": "s.test", "signing": {"scheme": "uri-signing", "keys": "k"}}
    origin, cache = proxied(answer, path=tenants_file(own=own, k=JWKS))
    token, host = package(), {"Host": "s.test"}
    location = ask(cache, f"/old.m3u8;{token}", host).headers["Location"]
    assert (origin.requests[0].path, location) == (f"/old.m3u8?{token}", f"/new.m3u8?{token}")
    urls = ask(cache, location, host).body.decode().splitlines()[2::2]
    assert urls == [f"/1.ts?{token}", "http://ads.test/2.ts"]


def test_a_steered_manifest_hands_each_viewer_its_own_token(servers, tenants_file, tmp_path):
    (root := tmp_path / "origin").mkdir()
    write_video(root, "v", 1)
    signing = {"scheme": "secure-link", "keys": "k"}
    signing["expression"] = "$secure_link_expires$folder $secret"
    studio = {
        "name": "s",
        "hosts": "s.test",
        "origin": servers.origin(root).url,
        "signing": signing,
    }
    path = tenants_file(studio, k=NEW)
    west, east = (servers.cache(None, name, path=path) for name in ("west", "east"))
    film, quota = {"manifest": "/v/manifest.mpd", "master": "high", "tenant": "s"}, 10**6
    common = {"tenants": {"s": {"total_bytes": quota, "lru_bytes": 0}}}
    common["steering"] = {"url": "http://steer.test", "caches": {"east": east.url}}
    west.follow("west", videos=[film | {"stored": ["low"]}], **common)
    east.follow(
        "east", videos=[film | {"serve": {"low": [way("west")]}}], peers={"west": west}, **common
    )
    for expires in SOON, SOON + 1:
        token = link("/v/", expires=expires)
        text = ask(west, f"/v/manifest.mpd?{token}", {"Host": "s.test"}).body.decode()
        base, media = (re.search(form, text)[1] for form in (">(http[^<]*)</Base", 'media="(.*?)"'))
        assert base == f"{east.url}/_telcocdn/hosts/s.test/v/"
        assert media == f"$RepresentationID$-$Number$?{token.replace('&', '&amp;')}"
        segment = ask(east, f"/_telcocdn/hosts/s.test/v/low-0?{token}")
        assert (segment.status, segment.headers["Cache-Status"][-11:]) == (200, "detail=peer")
        assert ask(east, f"/_telcocdn/hosts/s.test/w/low-0?{token}").status == 403
