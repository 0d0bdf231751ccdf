"""A cache with millions of objects: its restart, its memory, and how long a hit has to wait.

    python -m benchmarks.cache_scale [OBJECTS [FOLDER]]

It runs with a tenth of the objects too. Each object is a file of one block, so 2 million need
9 GB in the folder. A store is written without an index, as earlier releases left it.
"""

import http.client
import multiprocessing
import sys
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from benchmarks.servers import (
    cache,
    fetch,
    follow,
    manifest,
    on,
    own_cpu_s,
    resident_bytes,
    status,
    wait_until_filled,
)
from emulation.system.tools import wait_for
from tests.support.nginx import nginx
from tests.support.stores import write_store

SEGMENTS, BITRATES, BODY = 2500, (800, 400), b"x" * 100
PROBE = "/v0/0/0.m4s"
OPTIONS = {"prefix": on(0), "storage": "1 TB"}


def _probe(server, is_hit, is_over, longest):
    """Ask for one segment again and again, and note the most processor time that one took."""
    with closing(http.client.HTTPConnection("127.0.0.1", server.port, 600)) as viewer:
        while not is_over.is_set():
            before_s = own_cpu_s(server.pid)
            viewer.request("GET" if is_hit else "OPTIONS", PROBE)
            response = viewer.getresponse()
            assert response.read() == BODY * is_hit
            assert not is_hit or "; hit" in response.headers["Cache-Status"]
            longest.value = max(longest.value, own_cpu_s(server.pid) - before_s)
            time.sleep(0.002)


@contextmanager
def probed(server, what, *, is_hit=True):
    is_over, longest = multiprocessing.Event(), multiprocessing.Value("d")
    prober = multiprocessing.Process(target=_probe, args=(server, is_hit, is_over, longest))
    prober.start()
    wait_for("the first hit", lambda: longest.value)
    begun_s = time.monotonic()
    try:
        yield
    finally:
        is_over.set()
        prober.join()
    assert prober.exitcode == 0
    taken_s = time.monotonic() - begun_s
    print(f"  {what:34} {taken_s:6.1f} s, longest wait {1000 * longest.value:4.0f} ms", flush=True)


def wait_until_open(server):
    wait_for("the store", lambda: status(server)["store_state"] == "open", 3600)


@contextmanager
def started(origin, store, what):
    begun_s = time.monotonic()
    with cache(origin.url, store, "--cores=0", **OPTIONS) as server:
        assert "; hit" in fetch(server.url + PROBE).headers["Cache-Status"]
        print(f"  {what}: first hit after {time.monotonic() - begun_s:.2f} s")
        with probed(server, "opening the store"):
            wait_until_open(server)
        yield server


def measure(objects, folder, origin):
    videos = objects // SEGMENTS // len(BITRATES)
    names = (
        f"/v{video}/{rung}/{number}.m4s"
        for video in range(videos)
        for rung in range(len(BITRATES))
        for number in range(SEGMENTS)
    )
    write_store(folder / "full", ((name, BODY) for name in names))

    def plan(stored=range(videos), **more):
        entries = [
            {"manifest": f"/v{n}/m.mpd", "master": "0", "stored": ["0", "1"] * (n in stored)}
            for n in range(videos)
        ]
        return {"videos": entries, "lru_bytes": 1e12, **more}

    def memory(server, before, what):
        print(f"  {what:34} {(resident_bytes(server.pid) - before) / objects:6.1f} B an object")

    print(f"{objects:,} objects")
    with started(origin, folder / "full", "a store without an index"):
        pass
    with ExitStack() as stack:
        empty = stack.enter_context(cache(origin.url, folder / "empty", "--cores=0", **OPTIONS))
        fetch(empty.url + PROBE)
        base = resident_bytes(empty.pid)
        full = stack.enter_context(started(origin, folder / "full", "a restart"))
        assert status(full)["objects"] == objects
        memory(full, base, "memory under LRU")
        with probed(full, "a plan that pins everything"):
            assert follow(full, "a", **plan())["segments_done"] == objects
        memory(full, base, "memory with that plan")

        follow(empty, "b", lru_bytes=1e6)
        before = resident_bytes(empty.pid)
        with probed(full, "a peer's joining"), probed(empty, "the same, at the peer"):
            follow(empty, "b", peers={"a": full}, cooperative=True, lru_bytes=1e6)
            wait_for("the holdings", lambda: not status(empty)["unheard_peers"], 600)
        assert "detail=peer" in fetch(f"{empty.url}/v1/1/7.m4s").headers["Cache-Status"]
        memory(empty, before, "the peer's memory for them")

        with probed(full, "a purge"):
            order = {"manifest": "/v1/m.mpd"}
            assert fetch(f"{full.url}/_telcocdn/purge", "POST", json=order).json()["purged"]
            wait_until_filled(full)
        with probed(full, "a plan that changes one video"):
            follow(full, "a", **plan(stored=range(videos - 1)))
        with probed(full, "a plan that unpins all, for lfu"):
            follow(full, "a", **plan(stored=[0], eviction="lfu", lru_bytes=objects * len(BODY)))
        memory(full, base, "memory under lfu")
        prices = {"cooperative": True, "prices": {"byte_from": {"origin": 1}}}
        with probed(full, "a plan with prices"):
            follow(full, "a", **plan(stored=[0], **prices))
        memory(full, base, "memory under prices, with NumPy")
        with probed(full, "a plan that drops all"):
            follow(full, "a", **plan(stored=[0], lru_bytes=0, linger=True))
        with probed(full, "its release"):
            fetch(f"{full.url}/_telcocdn/release", "POST")
            wait_for("the release", lambda: not status(full)["lingering_bytes"], 3600)
        assert status(full)["objects"] == SEGMENTS * len(BITRATES)


def main(objects="2000000", place="/var/tmp"):
    for size in int(objects) // 10, int(objects):
        with tempfile.TemporaryDirectory(dir=place) as name:
            (folder := Path(name)).joinpath("segment").write_bytes(BODY)
            (folder / "manifest").write_text(manifest(SEGMENTS, BITRATES))
            files = "location ~ mpd$ { try_files /manifest =404; } try_files /segment =404;"
            with nginx(folder / "origin", f"root {folder}; {files}", "access_log off;") as origin:
                measure(size, folder, origin)


if __name__ == "__main__":
    main(*sys.argv[1:])
