"""A cache's process at its limits: being stopped, and running out of descriptors."""

import os
import resource
import signal
import socket
import threading
from contextlib import ExitStack

import pytest
import requests

from emulation.system.tools import wait_for
from tests.support.fake_server import fake_server
from tests.support.marks import thorough
from tests.support.ports import is_listening
from tests.support.stores import write_store

LARGE = bytes(range(256)) * 120_000  # More than the kernel buffers for a client that does not read


def begin_download(cache, path):
    with requests.Session() as http:
        http.trust_env = False
        return http.get(cache.url + path, stream=True, timeout=30)


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_lets_hits_and_misses_finish_and_takes_no_new_ones(programs, tmp_path, workers):
    release = threading.Event()

    def in_halves(request):
        request.begin(200, 4)
        request.wfile.write(b"ab")
        release.wait(30)
        request.wfile.write(b"cd")

    write_store(tmp_path / "store", [("/large", LARGE)])
    with fake_server(in_halves) as origin:
        options = "--workers", workers
        cache = programs.cache(origin, storage="1 GB", options=options, process_group=0)
        with socket.create_connection(("127.0.0.1", cache.port), 30) as idle:
            idle.sendall(b"HEAD /large HTTP/1.1\r\nHost: a\r\n\r\n")
            idle.recv(9999)
            hit, miss = begin_download(cache, "/large"), begin_download(cache, "/slow")
            os.killpg(cache.process.pid, signal.SIGTERM)
            assert idle.recv(1) == b""
        wait_for("the port to close", lambda: not is_listening(cache.port))
        assert hit.content == LARGE
        release.set()
        assert miss.content == b"abcd"
    assert cache.process.wait(20) == 0


@pytest.mark.parametrize("workers", [1, *thorough(2)])
@pytest.mark.parametrize(
    ("drain", "signals"), [("0.1 s", 1), pytest.param("1 h", 2, marks=pytest.mark.thorough)]
)
def test_the_limit_or_a_second_signal_ends_the_drain(programs, tmp_path, workers, drain, signals):
    write_store(tmp_path / "store", [("/large", LARGE)])
    with fake_server(lambda request: b"") as origin, (tmp_path / "log").open("w") as log:
        options = "--workers", workers, "--drain", drain
        cache = programs.cache(origin, storage="1 GB", options=options, stderr=log)
        stalled = begin_download(cache, "/large")
        for _ in range(signals):
            cache.process.terminate()
            wait_for("the port to close", lambda: not is_listening(cache.port))
        assert cache.process.wait(20) == 0
    assert "stopping cuts 1 responses short" in (tmp_path / "log").read_text()
    with pytest.raises(requests.RequestException):
        _ = stalled.content


def test_running_out_of_descriptors_is_logged_and_blames_no_file_or_server(programs, tmp_path):
    write_store(tmp_path / "store", [("/held", b"held")])
    with fake_server(lambda request: b"new") as origin, (tmp_path / "log").open("w") as log:
        cache = programs.cache(origin, stderr=log)
        cache.status()
        resource.prlimit(cache.process.pid, resource.RLIMIT_NOFILE, (50, 50))
        with ExitStack() as stack:
            address = "127.0.0.1", cache.port
            first, *_ = [
                stack.enter_context(socket.create_connection(address, 30)) for _ in range(60)
            ]
            wait_for(
                "the warning", lambda: "out of file descriptors" in (tmp_path / "log").read_text()
            )
            first.sendall(b"GET /held HTTP/1.1\r\nHost: a\r\n\r\n")
            assert first.recv(9999).startswith(b"HTTP/1.1 503")
        wait_for("room", lambda: len(os.listdir(f"/proc/{cache.process.pid}/fd")) < 40)  # noqa: PTH208
        assert cache.get("/held").content == b"held"
        assert (cache.status()["origin_error"], cache.status()["failed_disks"]) == (None, {})
