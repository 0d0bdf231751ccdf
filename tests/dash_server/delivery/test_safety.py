"""Crowds, crashes, full disks and servers that misbehave."""

import asyncio
import random
import resource
import socket
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import aiohttp
import pytest
import requests

from emulation.system.tools import wait_for
from tests.support.fake_server import fake_server
from tests.support.marks import thorough
from tests.support.programs import AUTHORIZED, call, film
from tests.support.stores import file_of, stored_files

BODY = random.Random(0).randbytes(200_000)


@pytest.mark.parametrize("workers", [1, 2])
def test_200_simultaneous_misses_cause_one_fetch_and_stream_as_it_arrives(programs, workers):
    all_have_begun = threading.Event()

    def in_halves(request):
        request.begin(200, len(BODY))
        request.wfile.write(BODY[:100_000])
        if all_have_begun.wait(15):
            request.wfile.write(BODY[100_000:])

    async def crowd(url):
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
            responses = await asyncio.gather(*(http.get(url) for _ in range(200)))
            starts = [await each.content.readexactly(100_000) for each in responses]
            all_have_begun.set()
            return [
                a + await each.content.read() for a, each in zip(starts, responses, strict=True)
            ]

    with fake_server(in_halves) as origin:
        cache = programs.cache(origin, options=["--workers", workers])
        assert asyncio.run(crowd(f"{cache.url}/s.m4s")) == [BODY] * 200
        assert len(origin.seen) == 1


def test_a_truncated_response_is_neither_completed_nor_kept(servers):
    cut = True

    def answer(request):
        request.close_connection = True
        if "unframed" in request.path:
            request.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n" + segment[: 9000 if cut else None])
        elif "chunked" in request.path:
            request.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
            request.wfile.write(
                b"%x\r\n%b\r\n" % (len(segment), segment) + b"0\r\n\r\n" * (not cut)
            )
        else:
            request.begin(200, len(segment))
            request.wfile.write(segment[: 9000 if cut else None])
        time.sleep(0.1 * ("slow" in request.path))

    segment = b"\0\0\0\x08styp" + (len(BODY) + 8).to_bytes(4) + b"mdat" + BODY
    paths = [
        f"/{kind}{pace}" for kind in ("framed", "chunked", "unframed") for pace in ("", "-slow")
    ]
    with fake_server(answer) as origin:
        cache = servers.cache(origin)
        for path in paths:
            with pytest.raises(requests.RequestException):
                cache.get(path).raise_for_status()
        assert cache.status()["lru_bytes"] == 0
        cut = False
        assert {cache.get(path).content for path in paths} == {segment}


def test_a_stale_copy_stands_in_for_a_failing_origin_unless_it_must_not(servers):
    def answer(request):
        rule = "max-age=0" + ", must-revalidate" * ("strict" in request.path)
        request.begin(200 if len(origin.seen) <= 2 else 500, 2, **{"Cache-Control": rule})
        request.wfile.write(b"ok")

    with fake_server(answer) as origin:
        cache = servers.cache(origin)
        statuses = [cache.get(path).status_code for path in ["/lax", "/strict"] * 2]
    assert statuses == [200, 200, 200, 500]


def test_damaged_files_and_a_disk_that_refuses_yield_no_bad_segment(programs, tmp_path):
    with fake_server(lambda request: BODY) as origin:
        cache = programs.cache(origin, options=["--memory", "0 B"])
        cache.get("/1.m4s")
        (file,) = wait_for("the file", lambda: stored_files(tmp_path / "store"))
        file.write_bytes(file.read_bytes()[:-1] + b"!")
        assert [cache.get("/1.m4s").content for _ in range(2)] == [BODY] * 2
        assert len(origin.seen) == 2
        wait_for("the new file", file.exists)
        # As on a full disk, a write succeeds in part and then fails.
        resource.prlimit(cache.process.pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
        assert [cache.get("/2.m4s").content for _ in range(2)] == [BODY] * 2
        wait_for("two failures", lambda: "writes_total 2.0" in cache.get("/_telcocdn/metrics").text)
        assert list(tmp_path.glob("store/??/*")) == [file]


def test_a_manifest_leads_a_cache_to_no_other_server(servers):
    with fake_server(lambda request: b"secret") as other:
        reps = "".join(
            f'<Representation id="{name}"><BaseURL>{url}</BaseURL></Representation>'
            for name, url in enumerate([f"{other.url}/a", f"{other.url[5:]}/b", "file:///c", "own"])
        )
        text = f'<MPD><Period duration="PT1S"><AdaptationSet>{reps}</AdaptationSet></Period></MPD>'
        with fake_server(lambda request: text.encode()) as origin:
            status = servers.cache(origin).follow("a", videos=film(stored=[*"0123"]))
        assert {path for path, _ in origin.seen} == {"/film/manifest.mpd", "/film/own"}
        assert ["another server" in problem for problem in status["problems"]] == [True] * 3
        assert other.seen == []


def resident_bytes(cache):
    return int(Path(f"/proc/{cache.process.pid}/statm").read_text().split()[1]) * 4096


def test_slow_viewers_hold_bounded_memory(programs, tmp_path):
    large = BODY * 50
    with fake_server(lambda request: large) as origin, ExitStack() as viewers:
        cache = programs.cache(origin, storage="300 MB", options=["--memory", "0 B"])
        before, lines = resident_bytes(cache), []
        for number in range(60):  # 600 MB, of which the store keeps half
            line = viewers.enter_context(socket.create_connection(("127.0.0.1", cache.port), 20))
            line.sendall(b"GET /%d.m4s HTTP/1.0\r\n\r\n" % number)
            lines.append(line)
            assert cache.get(f"/{number}.m4s", Range="bytes=9999999-").content == large[-1:]
            wait_for("the disk", file_of(tmp_path / "store", f"/{number}.m4s").exists)
        assert resident_bytes(cache) - before < 300e6
        for line in lines[::20] + lines[-1:]:
            with line.makefile("rb") as answer:
                assert answer.read().partition(b"\r\n\r\n")[2] == large


@pytest.mark.long
@pytest.mark.parametrize("kills", [5, *thorough(20)])
def test_kills_during_a_fill_leave_every_segment_as_the_origin_has_it(
    kills, programs, nginx, tmp_path
):
    rng, folder, segments = random.Random(2), tmp_path / "root/film", {}
    folder.mkdir(parents=True)
    for number in range(1, 201):
        segments[f"/film/{number}.m4s"] = body = rng.randbytes(500_000)
        (folder / f"{number}.m4s").write_bytes(body)
    (folder / "manifest.mpd").write_text(
        '<MPD><Period duration="PT200S"><AdaptationSet><Representation id="0" bandwidth="4000000">'
        '<SegmentTemplate duration="1" media="$Number$.m4s"/>'
        "</Representation></AdaptationSet></Period></MPD>"
    )
    plan = {"version": 1, "site": "a", "videos": film(stored=["0"]), "fill_bps": 4e8}

    def files(pattern="*"):
        return {path.name for path in tmp_path.glob(f"store/??/{pattern}")}

    torn = 0
    with nginx(tmp_path, f"root {folder.parent};") as origin:
        for _ in range(kills):
            cache, before = programs.cache(origin, storage="1 GB"), files()
            call("PUT", f"{cache.url}/_telcocdn/plan", json=plan, headers=AUTHORIZED)
            wait_for("the fill", lambda: files() - before)  # noqa: B023
            # Aim at a write: a file has this name only while it is being written.
            deadline_s = time.monotonic() + 0.02
            while not files("*.tmp") and time.monotonic() < deadline_s:
                pass
            cache.kill()
            torn += bool(files("*.tmp"))
            assert len(files() - files("*.tmp")) < len(segments)
            assert {name for name in before if not name.endswith(".tmp")} <= files()
        kept, cache = len(files() - files("*.tmp")), programs.cache(origin, storage="1 GB")
        got = {path: cache.get(path) for path in segments}
    print(f"{torn} of {kills} kills tore a write, and {kept} segments were reused")
    assert {path: response.content for path, response in got.items()} == segments
    assert sum("hit" in each.headers["Cache-Status"] for each in got.values()) == kept > 0
