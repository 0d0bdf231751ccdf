"""The limits on connections: their number, and how long one may do nothing."""

import socket
import threading
import time
from contextlib import ExitStack, suppress

import pytest

from dash_server.http import listeners
from dash_server.http import server as http_server
from emulation.system.tools import wait_for
from tests.support.fake_server import fake_server
from tests.support.local_servers import on_loop

LARGE = bytes(30 * 10**6)  # More than the kernel buffers for a client that does not read


@pytest.fixture
def site(servers):
    """A cache, whose origin sends `/slow` only once `release` is set."""

    def answer(request):
        if request.path == "/slow":
            release.wait(30)
        return LARGE if request.path == "/large" else b"small"

    def connect(data=b""):
        line = lines.enter_context(socket.create_connection(("127.0.0.1", cache.port), 30))
        line.sendall(data)
        return line

    release = threading.Event()
    with fake_server(answer) as origin, ExitStack() as lines:
        cache = servers.cache(origin, storage="100 MB")
        cache.connect, cache.release, cache.origin = connect, release, origin
        yield cache
        release.set()


def get(path):
    return b"GET %b HTTP/1.1\r\nHost: a\r\n\r\n" % path


def read_to_the_end(line):
    data = bytearray()
    with suppress(ConnectionResetError):
        while more := line.recv(2**20):
            data += more
    return data


def is_answered(line):
    line.sendall(get(b"/small"))
    return line.recv(9999).startswith(b"HTTP/1.1 200")


def wait_for_connections(site, count):
    wait_for(
        "the connections", lambda: on_loop(lambda: len(site.cache.server.connections)) == count
    )


def sweep(site, after_s):
    """Look for stalled clients as if that much time had passed, and return how many are left."""
    on_loop(lambda: site.cache.server.drop_stalled(time.time() + after_s))
    return on_loop(lambda: len(site.cache.server.connections))


@pytest.mark.parametrize("sent", [b"", b"GET /small HTTP/1.1\r\nHost: a", get(b"/small")])
def test_a_client_that_sends_no_further_request_is_dropped_after_a_minute(site, sent):
    line = site.connect(sent)
    if sent == get(b"/small"):
        assert line.recv(9999).endswith(b"small")
    wait_for_connections(site, 1)
    assert sweep(site, 30) == 1
    assert sweep(site, 61) == 0
    assert read_to_the_end(line) == b""


def test_a_client_that_reads_nothing_is_dropped_and_one_that_waits_for_the_origin_is_not(site):
    assert site.get("/large").content == LARGE
    wait_for_connections(site, 0)
    stalled, waiting = site.connect(get(b"/large")), site.connect(get(b"/slow"))
    wait_for("the slow fetch", lambda: len(site.origin.seen) == 2)

    # A sweep that finds bytes sent since the last one starts the minute again.
    ahead_s = iter(range(61, 10**6, 61))
    wait_for("a client to be dropped", lambda: sweep(site, next(ahead_s)) < 2)
    assert 0 < len(read_to_the_end(stalled)) < len(LARGE)
    assert sweep(site, next(ahead_s)) == 1
    site.release.set()
    assert waiting.recv(9999).startswith(b"HTTP/1.1 200")


def test_the_cache_looks_for_stalled_clients_by_itself(site, monkeypatch):
    monkeypatch.setattr(listeners, "_SWEEP_S", 0)
    monkeypatch.setattr(http_server, "IDLE_TIMEOUT_S", 0)
    assert read_to_the_end(site.connect()) == b""


def test_a_connection_past_the_cap_is_closed_and_the_others_are_served(site, monkeypatch):
    monkeypatch.setattr(http_server, "MAX_CONNECTIONS", 3)
    lines = [site.connect() for _ in range(3)]
    assert all(map(is_answered, lines))
    assert read_to_the_end(site.connect()) == b""
    assert all(map(is_answered, lines))
    lines[0].close()
    wait_for_connections(site, 2)
    assert is_answered(site.connect())
