"""How the cache reads a request's target, host and body (RFC 9110 and 9112)."""

import socket

import pytest

from telcocdn.errors import InputError
from telcocdn.formats.http.cache_keys import cache_key
from tests.support.fake_server import ask

GET, POST = "GET /a.m4s HTTP/1.1\nHost: x\n", "POST /a HTTP/1.1\nHost: x\n"
CHUNKED = "Transfer-Encoding: chunked\n\n"
MESSAGES = {
    "absolute form": ("GET HTTP://other:81/a.m4s?b HTTP/1.1\nHost: x\n\n", [200]),
    "absolute form without a path": ("GET http://other HTTP/1.1\nHost: x\n\n", [200]),
    "absolute form with a password": ("GET http://a:b@other/ HTTP/1.1\nHost: x\n\n", [400]),
    "absolute form without Host": ("GET http://other/a HTTP/1.1\n\n", [400]),
    "no Host": ("GET /a HTTP/1.1\n\n", [400]),
    "no Host in HTTP/1.0": ("GET /a HTTP/1.0\n\n", [200]),
    "two Hosts": (f"{GET}Host: x\n\n", [400]),
    "a Host with a path": ("GET /a HTTP/1.1\nHost: x/y\n\n", [400]),
    "an address as Host": ("GET /a HTTP/1.1\nHost: [::1]:80\n\n", [200]),
    "a range in a trailer": (f"{GET}{CHUNKED}0\nRange: bytes=0-1\n\n", [200]),
    "a Host in a trailer": (f"GET /a HTTP/1.1\n{CHUNKED}0\nHost: x\n\n", [400]),
    "a length beside chunks": (f"{GET}Content-Length: 5\n{CHUNKED}0\n\n", [400]),
    "two lengths": (f"{GET}Content-Length: 1\nContent-Length: 2\n\nab", [400]),
    "an unknown transfer coding": (f"{POST}Transfer-Encoding: gzip, chunked\n\n0\n\n", [501]),
    "a body without an end": (f"{POST}Transfer-Encoding: gzip\n\n", [400]),
    "chunks in HTTP/1.0": (f"POST /a HTTP/1.0\n{CHUNKED}0\n\n", [400]),
    "a GET with a body": (f"{GET}Content-Length: 2\n\nab{GET}\n", [200, 200]),
    "a POST in chunks": (f"{POST}{CHUNKED}2\nab\n0\n\n{GET}\n", [200, 200]),
    "a body that is too long": (f"{POST}Content-Length: 1000001\n\n", [413]),
    "a space before the colon": (f"{GET}A : b\n\n", [400]),
    "a folded line": (f"{GET}A: b\n c\n\n", [400]),
    "a tunnel": ("TRACE /a HTTP/1.1\nHost: x\n\n", [405]),
    "a control route in disguise": ("GET /%5Ftelcocdn/status HTTP/1.1\nHost: x\n\n", [404]),
}


def test_each_message_gets_its_status(proxied):
    _, cache = proxied(lambda request: (200, {}, b"0123456789"))

    def statuses(text):
        with socket.create_connection(("127.0.0.1", cache.port), 20) as line:
            line.sendall(text.replace("\n", "\r\n").encode())
            line.shutdown(socket.SHUT_WR)
            with line.makefile("rb") as answers:
                return [int(each[:3]) for each in answers.read().split(b"HTTP/1.1 ")[1:]]

    got = {name: statuses(text) for name, (text, _) in MESSAGES.items()}
    assert got == {name: expected for name, (_, expected) in MESSAGES.items()}


def test_the_origin_gets_each_path_as_it_was_spelt(proxied):
    _, cache = proxied(lambda request: (200, {}, request.path.encode()))
    paths = ["/o/a%2Fb.mp4", "/o/a/b.mp4", "/o/a%2F%2Fb.mp4", "/a%3Bb.ts", "/a;b.ts", "/a+b.ts"]
    paths += ["/a%2Bb.ts", "/exp=1~acl=%2f%2A~hmac=ab%3D/1.m4s", "/%7Ex/%c3%a9.ts?q=%2f|[1]"]
    for _ in "a miss", "a hit":
        assert [ask(cache, path).body.decode() for path in paths] == paths


@pytest.mark.parametrize(
    ("spelling", "key"),
    [
        ("/%7Euser/%41.ts", "/~user/A.ts"),
        ("/a%2fb", "/a%2Fb"),
        ("/é", "/%C3%A9"),
        ("/%c3%a9%3d", "/%C3%A9%3D"),
        ("/%%32F", "/%252F"),
    ],
)
def test_only_equivalent_spellings_share_a_key(spelling, key):
    assert cache_key(spelling) == cache_key(key) == key


@pytest.mark.parametrize(
    "path", ["/a/%2e%2e%2Fb", "/%2Fother/a", "//@studio/a", "%2Fa", "/a/..;/b"]
)
def test_a_path_that_may_leave_its_origin_has_no_key(path):
    with pytest.raises(InputError, match="not a plain path"):
        cache_key(path)
