"""Servers that trickle or hang, and what the cache's own HTTP client makes of odd answers."""

import gzip
import os
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from emulation.system.tools import wait_for
from tests.support.fake_server import fake_server
from tests.support.programs import children, film, way

BODY = bytes(range(256)) * 400


def test_an_origin_that_has_used_up_its_memory_does_not_hold_up_a_peer(
    servers, packaged, monkeypatch
):
    monkeypatch.setattr("dash_server.http.client.MAX_ARRIVING_BYTES", 1000)
    release = threading.Event()

    def trickle(request):
        if request.path.startswith("/film"):
            return (packaged / request.path[1:]).read_bytes()
        request.begin(200, len(BODY))
        request.wfile.write(BODY[:50_000])
        release.wait(30)
        request.wfile.write(BODY[50_000:])
        return None

    with fake_server(trickle) as origin, fake_server(lambda request: BODY * 20) as peer:
        cache = servers.cache(origin)
        cache.follow("a", videos=film(serve={"1": [way("b")]}), peers={"b": peer})
        before = len(origin.seen)
        with ThreadPoolExecutor(4) as pool:
            slow = [pool.submit(cache.get, f"/slow/{number}") for number in range(4)]
            wait_for("the slow fetches", lambda: len(origin.seen) == before + 4)
            assert cache.get("/film/1/1.m4s").content == BODY * 20
            assert not any(each.done() for each in slow)
            release.set()
            assert {each.result().content for each in slow} == {BODY}


@pytest.mark.parametrize("sends_head", [False, True])
def test_a_hanging_origin_gets_its_504_and_the_next_try_joins_the_fetch(
    servers, monkeypatch, sends_head
):
    for module in "miss_path", "fetcher":
        monkeypatch.setattr(f"dash_server.delivery.{module}.ANSWER_WITHIN_S", 0.05)

    def hang(request):
        for is_time in sends_head, not sends_head:
            request.begin(200, len(BODY)) if is_time else release.wait(30)
        request.wfile.write(BODY)

    release = threading.Event()
    with fake_server(hang) as origin:
        cache = servers.cache(origin)
        for _ in range(2):
            late = cache.get("/s.m4s")
            assert (late.status_code, "did not answer in time" in late.text) == (504, True)
        release.set()
        wait_for("the answer", lambda: cache.status()["objects"])
        assert (cache.get("/s.m4s").content, len(origin.seen)) == (BODY, 1)


@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_home_keeps_its_long_time_out_only_while_it_answers_probes(
    servers, monkeypatch, is_frozen
):
    monkeypatch.setattr("dash_server.http.client._PROBE_AFTER_S", 0.05)
    monkeypatch.setattr("dash_server.delivery.upstream.PEER_SILENCE_S", 0.2 if is_frozen else 20)
    release, probes = threading.Event(), []

    def answer_probe(request):
        probes.append(request.path)
        if is_frozen:
            release.wait(30)
        request.begin(404, 0)
        if len(probes) == 3:
            release.set()

    with (
        fake_server(lambda request: b"origin") as origin,
        fake_server(lambda request: release.wait(30) and b"home") as home,
    ):
        home.RequestHandlerClass.do_HEAD, home.handle_error = answer_probe, lambda *request: None
        cache = servers.cache(origin)
        cache.follow("a", peers={"b": home}, pool={"weights": {"b": 1}})
        assert cache.get("/s.m4s").content == (b"origin" if is_frozen else b"home")
        release.set()


def _chunked(data):
    return b"%x\r\n%b\r\n0\r\nTrailer: x\r\n\r\n" % (len(data), data)


OK, LENGTH = b"HTTP/1.1 200 OK\r\n", b"Content-Length: %d\r\n\r\n" % len(BODY)
PACKED = gzip.compress(BODY)
ANSWERS = {
    "early hints": (b"HTTP/1.1 103 Early Hints\r\nLink: <a>\r\n\r\n" + OK + LENGTH + BODY, 200),
    "bare line feeds": ((OK + LENGTH).replace(b"\r", b"") + BODY, 200),
    "HTTP/1.0": (b"HTTP/1.0 200 OK\r\n" + LENGTH + BODY, 200),
    "bytes past the end": (OK + LENGTH + BODY + b"HTTP/1.1 200 OK\r\n", 200),
    "chunks and a trailer": (OK + b"Transfer-Encoding: chunked\r\n\r\n" + _chunked(BODY), 200),
    "gzip": (
        OK + b"Content-Encoding: gzip\r\nContent-Length: %d\r\n\r\n" % len(PACKED) + PACKED,
        200,
    ),
    "gzip cut short": (
        OK + b"Content-Encoding: gzip\r\nContent-Length: 20\r\n\r\n" + PACKED[:20],
        502,
    ),
    "not gzip": (OK + b"Content-Encoding: gzip\r\n" + LENGTH + BODY, 502),
    "a 304 that was not asked for": (b"HTTP/1.1 304 Not Modified\r\n\r\n", 502),
    "two lengths": (OK + b"Content-Length: 5\r\n" + LENGTH + BODY, 502),
    "length and chunks": (OK + b"Transfer-Encoding: chunked\r\n" + LENGTH + _chunked(BODY), 502),
    "an endless head": (OK + b"A: b\r\n" * 100_000, 502),
    "an upgrade": (b"HTTP/1.1 101 Go\r\nUpgrade: x\r\nConnection: upgrade\r\n\r\n", 502),
    "not HTTP": (b"SSH-2.0\r\n", 502),
    "nothing": (b"", 502),
}


@pytest.mark.parametrize("kind", ANSWERS)
def test_an_odd_answer_is_read_or_refused_whole(servers, kind):
    def answer(request):
        request.close_connection, data = True, ANSWERS[kind][0]
        for part in data[:10], data[10:30], data[30:]:
            request.connection.sendall(part, socket.MSG_NOSIGNAL)

    with fake_server(answer) as origin:
        origin.handle_error = lambda *request: None
        got = servers.cache(origin).get("/s.m4s", Range="bytes=0-", **{"Accept-Encoding": ""})
    assert (200 if got.ok else got.status_code) == ANSWERS[kind][1]
    assert not got.ok or got.content == BODY


def test_an_idle_connection_that_the_origin_has_closed_costs_no_request(servers):
    def once_for_each_connection(request):
        if [port for _, port in origin.seen].count(request.client_address[1]) == 1:
            return BODY
        request.close_connection = True
        return None

    with fake_server(once_for_each_connection) as origin:
        cache = servers.cache(origin)
        assert {cache.get(f"/{number}").content for number in range(3)} == {BODY}
        assert cache.cache.upstream.failures["origin"] == 0


@pytest.mark.thorough
def test_a_worker_that_dies_in_a_shared_fetch_takes_only_its_own_viewers_along(programs):
    release = threading.Event()
    with fake_server(lambda request: release.wait(30) and BODY) as origin, ExitStack() as lines:
        origin.handle_error = lambda *request: None
        cache = programs.cache(origin, options=["--workers=2"])
        wait_for("the workers", lambda: all(cache.status() for _ in range(20)))
        viewers = [
            lines.enter_context(socket.create_connection(("127.0.0.1", cache.port), 30))
            for _ in range(30)
        ]
        for viewer in viewers:
            viewer.sendall(b"GET /s.m4s HTTP/1.0\r\n\r\n")
        (asked,) = wait_for("the fetch", lambda: origin.seen)
        sockets = subprocess.check_output(["ss", "-tnpH", f"sport = :{asked[1]}"], text=True)
        (leader,) = (child for child in children(cache) if f"pid={child}," in sockets)
        os.kill(leader, 9)
        wait_for("the second fetch", lambda: len(origin.seen) == 2)
        release.set()
        bodies = []
        for viewer in viewers:
            with suppress(ConnectionResetError), viewer.makefile("rb") as answer:
                bodies.append(answer.read().partition(b"\r\n\r\n")[2])
    assert {*bodies} - {b""} == {BODY}
    assert len(origin.seen) == 2
