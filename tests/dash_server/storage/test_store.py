"""A store's accounts, and what it finds on its disks after a restart."""

import math
import os
import random
import shutil
from contextlib import ExitStack, closing

import pytest

from dash_server.storage import page_cache
from dash_server.storage.eviction import Limits
from telcocdn import InputError
from tests.support.local_servers import on_loop
from tests.support.stores import DrivenStore, file_of, lru_of, stored_files, write_store


@pytest.fixture
def opened(tmp_path):
    with ExitStack() as stack:
        yield lambda size, *folders: stack.enter_context(
            closing(DrivenStore(folders or [tmp_path], size))
        )


@pytest.fixture
def store(opened):
    return opened(30)


def test_the_least_recently_used_goes_first(store):
    for key in "abc":
        store.put(key)
    store.hit("a")
    store.get("b")
    store.put("d")
    assert store.names() == {"a", "c", "d"}


def test_pinned_objects_push_others_out_and_never_pass_the_capacity(store):
    store.put("a", bytes(15))
    assert store.put("p", bytes(20), pinned=True)
    assert not store.put("q", bytes(11), pinned=True)
    assert not store.put("b", bytes(11))
    assert store.names() == {"p"}


def test_a_new_plan_keeps_what_it_pins_and_what_its_lru_area_holds(store):
    for key in "abc":
        store.put(key)
    store.arrange(lambda key: key == "a", lru_of(10))
    assert store.names() == {"a", "c"}
    store.put("d")
    assert store.names() == {"a", "d"}


def test_nothing_is_evicted_for_a_newcomer_until_a_new_plan_has_been_arranged(store):
    for key in "ab":
        store.put(key)
    store.areas.set_limits(lru_of(30))
    assert [store.put("c"), store.put("d"), store.put("p", pinned=True)] == [True, False, False]
    assert store.names() == {"a", "b", "c"}


def test_disks_index_and_memory_agree_and_never_pass_the_capacity(opened, tmp_path):
    rng, folders, announced = random.Random(1), [tmp_path / "a", tmp_path / "b"], set()
    for step in range(400):
        if step % 100 == 0:
            store = opened(30, *folders)
            assert store.names() == announced
            store.store.on_file = lambda key, held: (announced.add if held else announced.remove)(
                key
            )
        if step % 20 == 10:
            pins, limits = lambda key: rng.random() < 0.3, lru_of(rng.randrange(40))
            store.arrange(pins, limits, linger=step % 40 == 10)
        store.put(str(rng.randrange(20)), bytes(rng.randrange(1, 14)), pinned=rng.random() < 0.1)
        files, areas = stored_files(*folders), store.areas
        on_disk = sum(len(path.read_bytes().partition(b"\n")[2]) for path in files)
        assert on_disk == areas.pinned_bytes + areas.lru_bytes + areas.lingering_bytes <= 30
        assert announced == store.names()
        if step % 100 == 99:
            store.close()


def test_a_restart_reuses_sound_files_and_drops_the_rest(opened, tmp_path):
    store = opened(40)
    for key in "abcd":
        store.put(key, key.encode() * 10, pinned=True)
    store.close()
    a, b, c, d = (file_of(tmp_path, key) for key in "abcd")
    b.write_bytes(b.read_bytes()[:-1] + b"!")
    c.rename(c.with_suffix(".7.tmp"))
    d.unlink()
    again = opened(40)
    assert again.areas.lru_bytes == 20
    assert [again.get(key) for key in "abcd"] == [b"a" * 10, None, None, None]
    assert [*tmp_path.glob("??/*")] == [a]


DAMAGE = {
    "missing": lambda index: index.unlink(),
    "empty": lambda index: index.write_bytes(b""),
    "noise": lambda index: index.write_bytes(random.Random(1).randbytes(9000)),
    "cut short": lambda index: os.truncate(index, 5000),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_an_index_is_built_again_from_the_files_in_the_order_of_their_times(
    opened, tmp_path, damage
):
    store = opened(30)
    for age, key in enumerate("abc"):
        store.put(key)
        os.utime(file_of(tmp_path, key), (1000 - age, 1000 - age))
    store.close()
    DAMAGE[damage](tmp_path / "index-1.sqlite")
    assert opened(20).names() == {"a", "b"}


def test_files_that_an_older_release_added_and_removed_are_noticed(opened, tmp_path):
    store = opened(10**6)
    for key in "ab":
        store.put(key)
    store.close()
    file_of(tmp_path, "a").unlink()
    write_store(tmp_path, added := [(f"/{number}", b"new") for number in range(1500)])
    for name, _ in added:  # A coarse clock gives many files one time.
        os.utime(file_of(tmp_path, name), (1000, 1000))
    assert opened(10**6).names() == {"b", *dict(added)}


def test_names_are_found_by_prefix_across_batches(opened, tmp_path):
    names = [f"/{video}/{number}" for video in ("a", "ab", "b") for number in range(1100)]
    write_store(tmp_path, ((name, b"x") for name in names))
    store = opened(10**6).store

    async def scan():
        return sorted([name async for name, _ in store.names(["/ab/1", "/a/", "/a/2", "/c"])])

    assert on_loop(scan) == sorted(name for name in names if name.startswith(("/a/", "/ab/1")))


def test_a_folder_in_use_is_refused(store, opened):
    with pytest.raises(InputError, match="another cache"):
        opened(30)


@pytest.mark.parametrize(
    ("name", "cause"), [("thesis.tex", "other files"), ("telcocdn-store", "upgrade")]
)
def test_a_foreign_folder_is_refused_and_left_alone(opened, tmp_path, name, cause):
    (tmp_path / name).write_text("version 3\n")
    with pytest.raises(InputError, match=cause):
        opened(30)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["version 3\n"]


def test_a_disk_may_be_added_or_be_unusable_at_the_start(opened, tmp_path):
    a, b, names = tmp_path / "a", tmp_path / "b", {str(number) for number in range(40)}
    write_store(a, [("old", bytes(10))])
    store = opened(1000, b, a)
    assert all(map(store.put, names))
    assert store.get("old") == bytes(10)
    store.close()
    assert 10 < len(stored_files(b)) < 30
    shutil.rmtree(b)
    b.write_text("no folder")
    store = opened(1000, b, a)
    assert (store.areas.capacity_bytes, [*store.store.failed_disks]) == (500, [str(b)])
    assert sorted(file_of(a, name) for name in store.names()) == stored_files(a)


def test_what_a_plan_gave_up_lingers_until_its_room_is_needed(opened):
    store = opened(40)
    for key in "abc":
        store.put(key, pinned=True)
    store.arrange(lambda key: False, lru_of(10), linger=True)
    store.put("miss")
    store.put("new", pinned=True)
    assert store.names() == {"a", "b", "miss", "new"}
    store.put("next", pinned=True)
    assert store.names() == {"b", "miss", "new", "next"}


def test_tenants_push_out_only_their_own_and_never_pass_their_limits(store):
    limits = {None: Limits(math.inf, 0), "x": Limits(20, 10), "y": Limits(10, 10)}
    store.arrange(lambda key: False, limits, lambda key: key[0])
    for key in "y1", "x1", "x2":
        store.put(key)
    assert store.names() == {"y1", "x2"}
    assert [store.put(key, pinned=True) for key in ("x3", "x4", "x5")] == [1, 1, 0]
    assert store.names() == {"y1", "x3", "x4"}

    # A smaller limit takes effect at once, even on what would linger.
    limits |= {"x": Limits(10, 0), "y": Limits(0, 0)}
    store.arrange("x3".__eq__, limits, lambda key: key[0], linger=True)
    assert store.names() == {"x3"}
    assert [area.peak_bytes for area in store.areas.tenants.values()] == [20, 10]


@pytest.mark.parametrize("is_old", [False, True])
def test_the_kernel_is_asked_which_pages_it_has(tmp_path, monkeypatch, is_old):
    if is_old:
        monkeypatch.setattr(page_cache, "_CACHESTAT", -1)
    with (tmp_path / "sparse").open("w+b", 0) as file:
        file.write(b"x" * 5000)
        file.truncate(2**25)  # A hole has no pages until it is read.
        assert page_cache.is_cached(file.fileno(), 100, 5000)
        assert not page_cache.is_cached(file.fileno(), 100, 2**25)
    assert page_cache.open_cached(bytes(tmp_path / "absent")) == -1
