"""A running cache whose disks fill up, fail, hang or rot, and whose store is still opening."""

import asyncio
import errno
import os
import random
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import pytest

from dash_server.storage import files
from dash_server.storage.disk import Disk
from emulation.system.tools import wait_for
from tests.support.cache_network import source_at, write_video
from tests.support.fake_server import fake_server
from tests.support.local_servers import on_loop
from tests.support.marks import thorough
from tests.support.programs import AUTHORIZED, call, children, telcocdn
from tests.support.stores import DrivenStore, file_of, stored_files, write_store

LOW = [f"/v/low-{position}" for position in range(40)]
VIDEO = [{"manifest": "/v/manifest.mpd", "master": "high", "stored": ["low"]}]


@pytest.fixture
def origin(servers, tmp_path):
    (root := tmp_path / "root").mkdir()
    write_video(root, "v", len(LOW))
    return servers.origin(root)


@pytest.fixture
def disk_of_ten(monkeypatch, tmp_path):
    """Let the store's disk refuse an eleventh file."""
    write, turn = files.write_aside, threading.Lock()

    def write_if_room(*arguments):
        with turn:
            if len([*tmp_path.glob("store/??/*")]) >= 10:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return write(*arguments)

    monkeypatch.setattr(files, "write_aside", write_if_room)
    return monkeypatch.undo


def test_a_full_disk_fails_the_fill_and_only_what_is_stored_counts(servers, origin, disk_of_ten):
    cache = servers.cache(origin)
    status = cache.follow("a", videos=VIDEO)
    assert (status["state"], status["segments_done"], status["objects"]) == ("failed", 10, 10)
    assert "No space left on device" in status["problems"][0]
    assert {cache.get(path).content for path in LOW} == {bytes(1000)}
    disk_of_ten()
    assert (cache.follow("a", videos=VIDEO)["state"], cache.status()["objects"]) == ("ready", 40)


def test_a_fill_goes_on_to_the_other_disk_when_one_is_full(servers, origin, monkeypatch, tmp_path):
    write = files.write_aside

    def refuse_on_a(path, *arguments):
        if path.startswith(str(tmp_path / "a")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(path, *arguments)

    monkeypatch.setattr(files, "write_aside", refuse_on_a)
    cache = servers.cache(origin, "a+b")
    assert cache.follow("a", videos=VIDEO)["problems"] == []
    assert len(stored_files(tmp_path / "b")) == len(LOW)
    assert {source_at(cache, path) for path in LOW} == {"local"}


def test_a_worker_closes_deleted_files_at_once_when_a_disk_is_full(tmp_path):
    write_store(tmp_path, [("kept", b"x"), ("evicted", b"x")])
    time.sleep(0.03)
    with closing(DrivenStore([tmp_path], 30)) as driven:
        store, reader = driven.store, driven.reader
        assert [driven.get(name) for name in ("evicted", "kept")] == [b"x", b"x"]
        driven.hit("kept")

        async def fail_a_write():
            writing = store.reserve("new", 1, store.areas.area(None), pinned=False)
            store.commit(writing, OSError(errno.ENOSPC, "full"))
            await store.flush()
            reader.close_idle(time.time())

        on_loop(fail_a_write)
        assert [*reader.open_files] == ["kept"]


def test_a_verified_file_stays_open_from_its_second_use(tmp_path):
    write_store(tmp_path, [("a", b"x")])
    time.sleep(0.03)
    with closing(DrivenStore([tmp_path], 30)) as driven:
        reader = driven.reader
        assert driven.get("a") == b"x"
        reader.close_idle(0)
        found = [(reader.at_hand("a", time.time()), [*reader.open_files]) for _ in range(2)]
        assert [(file.name, kept) for file, kept in found] == [("a", []), ("a", ["a"])]


def test_on_a_full_disk_copies_take_the_room_of_other_objects(servers, origin, disk_of_ten):
    cache = servers.cache(origin)
    for position in range(10):
        cache.get(f"/v/high-{position}")
    assert cache.follow("a", videos=VIDEO, lru_bytes=10**6)["pinned_bytes"] == 10_000


@pytest.mark.parametrize("workers", [1, *thorough(2)])
def test_a_lost_disk_costs_its_share_which_is_filled_again(programs, origin, tmp_path, workers):
    cache = programs.cache(origin, "a+b", storage="1 MB", options=["--workers", workers])
    cache.follow("a", videos=VIDEO)
    lost, before = len(stored_files(tmp_path / "b")), origin.status()["responses"]
    assert 10 < lost < 30
    shutil.rmtree(tmp_path / "b")
    assert {cache.get(path).content for path in LOW[:5]} == {bytes(1000)}
    wait_for("the new copies", lambda: len(stored_files(tmp_path / "a")) == len(LOW))
    status = cache.status()
    assert ([*status["failed_disks"]], status["storage_bytes"]) == ([str(tmp_path / "b")], 5e5)
    assert {source_at(cache, path) for path in LOW} == {"local"}
    assert lost <= origin.status()["responses"] - before <= lost + 5


def test_a_disk_that_hangs_holds_up_no_other_request(servers, origin, monkeypatch, tmp_path):
    cache, is_back = servers.cache(origin, "a+b"), threading.Event()
    cache.follow("a", videos=VIDEO)
    on_a, on_b = ([p for p in LOW if file_of(tmp_path / disk, p).exists()] for disk in "ab")
    verify, waiting = files.verify, threading.Event()

    def hang_on_b(descriptor, header):
        if header.name in on_b:
            waiting.set()
            is_back.wait(30)
        verify(descriptor, header)

    monkeypatch.setattr(files, "verify", hang_on_b)
    with ThreadPoolExecutor(len(on_b)) as pool:
        stuck = [pool.submit(source_at, cache, path) for path in on_b]
        assert waiting.wait(30)
        assert {source_at(cache, path) for path in on_a} == {"local"}
        assert not any(each.done() for each in stuck)
        is_back.set()
        assert {each.result() for each in stuck} == {"local"}


def test_a_file_is_checked_again_when_it_changes_even_while_it_is_open(servers, tmp_path):
    body = random.Random(1).randbytes(100_000)
    write_store(tmp_path / "store", [("/s.m4s", body)])
    with fake_server(lambda request: body) as origin:
        cache = servers.cache(origin)
        time.sleep(0.03)
        assert [source_at(cache, "/s.m4s") for _ in range(2)] == ["local"] * 2
        with file_of(tmp_path / "store", "/s.m4s").open("r+b") as file:
            file.seek(50_000)
            file.write(b"rot")
        assert (cache.get("/s.m4s", Range="bytes=0-").content, len(origin.seen)) == (body, 1)


def test_damage_that_no_viewer_meets_is_found(servers, origin, monkeypatch, tmp_path):
    monkeypatch.setattr("dash_server.storage.scrub.FIRST_PASS_S", 0)
    write_store(tmp_path / "store", [(path, bytes(1000)) for path in LOW[:3]])
    rotten = file_of(tmp_path / "store", LOW[1])
    rotten.write_bytes(rotten.read_bytes()[:-1] + b"!")
    cache = servers.cache(origin)
    wait_for("the check", lambda: not rotten.exists())
    assert cache.status()["objects"] == 2


def read_bytes(cache):
    return int(Path(f"/proc/{cache.process.pid}/io").read_text().split()[1])


def test_a_range_of_a_verified_file_costs_its_own_size(programs, origin, tmp_path):
    body = random.Random(1).randbytes(20 * 10**6)
    write_store(tmp_path / "store", [("/long.mp4", body)])
    cache = programs.cache(origin, storage="1 GB")
    assert cache.get("/long.mp4").content == body
    before = read_bytes(cache)
    for first in range(0, len(body), 2 * 10**6):
        got = cache.get("/long.mp4", Range=f"bytes={first}-{first + 999}")
        assert got.content == body[first : first + 1000]
    assert read_bytes(cache) - before < 10**6


def test_a_store_that_is_opening_serves_its_files_and_hides_what_is_purged(
    servers, origin, monkeypatch, tmp_path
):
    write_store(tmp_path / "store", [(path, b"old") for path in (LOW[0], "/other/1")])
    may_open, open_disk = asyncio.Event(), Disk.open

    async def open_late(disk):
        await may_open.wait()
        await open_disk(disk)

    monkeypatch.setattr(Disk, "open", open_late)
    cache, video = servers.cache(origin, is_open=False), {"manifest": "/v/manifest.mpd"}
    assert cache.status()["store_state"] == "opening"
    assert [cache.get(path).content for path in (LOW[0], LOW[1])] == [b"old", bytes(1000)]
    with ThreadPoolExecutor() as pool:
        url = f"{cache.url}/_telcocdn/purge"
        purge = pool.submit(call, "POST", url, json=video, headers=AUTHORIZED)
        wait_for("the purge", lambda: cache.get(LOW[0]).content == bytes(1000))
        assert (cache.get("/other/1").content, purge.done()) == (b"old", False)
        on_loop(may_open.set)
        assert purge.result().json()["purged"] == 1
    assert stored_files(tmp_path / "store") == [file_of(tmp_path / "store", "/other/1")]


@pytest.mark.thorough
def test_kills_during_a_migration_lose_no_object(programs, origin, tmp_path):
    rng, folder = random.Random(3), tmp_path / "store"
    bodies = {f"/old/{number}": b"%d" % number for number in range(40_000)}
    write_store(folder, bodies.items())
    interrupted = 0
    for _ in range(8):
        cache = programs.cache(origin)
        for name in rng.sample([*bodies], 5):
            assert cache.get(name).content == bodies[name]
        time.sleep(rng.random() * 0.2)
        is_opening, helpers = cache.status()["store_state"] == "opening", children(cache)
        for process in cache.process.pid, *helpers[: rng.randrange(2)]:
            with suppress(ProcessLookupError):
                os.kill(process, 9)
        cache.kill()
        interrupted += is_opening
        for index in () if is_opening else folder.glob("index*"):
            index.unlink()
    cache = programs.cache(origin)
    wait_for("the store", lambda: cache.status()["store_state"] == "open")
    assert cache.status()["lru_bytes"] == sum(map(len, bodies.values()))
    assert (len(stored_files(folder)), interrupted > 0) == (len(bodies), True)


def test_folders_that_overlap_are_refused(tmp_path):
    stores = "--store", tmp_path, "--disk", tmp_path / "inner"
    done = telcocdn("cache", "--origin", "http://127.0.0.1:1", "--storage", "1 MB", *stores)
    assert (done.returncode, "overlap" in done.stderr, [*tmp_path.iterdir()]) == (2, True, [])
