import math
import random
from contextlib import closing

import pytest

from dash_server.storage.eviction import Limits
from dash_server.storage.objects import Content, Metadata
from dash_server.storage.store import Store
from telcocdn import InputError


def blob(size, byte=b"x"):
    return Content(byte * size, Metadata(size, {"Content-Type": "video/mp4"}, 0))


def lru_of(size):
    return {None: Limits(math.inf, size)}


def files(folder):
    return sorted(folder.glob("??/*"))


@pytest.fixture
def announced():
    return set()


@pytest.fixture
def store(tmp_path, announced):
    def announce(key, held):
        (announced.add if held else announced.remove)(key)

    with closing(Store(tmp_path, 30, on_change=announce)) as opened:
        yield opened


def test_the_least_recently_used_goes_first(store):
    for key in "abc":
        store.put(key, blob(10), pinned=False)
    store.areas.refresh("a")
    store.get("b")
    store.put("d", blob(10), pinned=False)
    assert set(store) == {"a", "c", "d"}


def test_pinned_objects_push_others_out_and_never_pass_the_capacity(store):
    store.put("a", blob(15), pinned=False)
    assert store.put("p", blob(20), pinned=True)
    assert not store.put("q", blob(11), pinned=True)
    assert not store.put("b", blob(11), pinned=False)
    assert set(store) == {"p"}


def test_a_new_plan_keeps_what_it_pins_and_what_its_lru_area_holds(store):
    for key in "abc":
        store.put(key, blob(10), pinned=False)
    store.areas.arrange(lambda key: key == "a", lru_of(10))
    assert set(store) == {"a", "c"}
    store.put("d", blob(10), pinned=False)
    assert set(store) == {"a", "d"}


def test_the_disk_never_holds_more_than_the_capacity(store, announced, tmp_path):
    rng = random.Random(1)
    for step in range(500):
        if step % 20 == 0:
            store.areas.arrange(
                lambda key: rng.random() < 0.3, lru_of(rng.randrange(40)), linger=step % 40
            )
        store.put(str(rng.randrange(20)), blob(rng.randrange(1, 14)), pinned=rng.random() < 0.1)
        on_disk = sum(len(path.read_bytes().partition(b"\n")[2]) for path in files(tmp_path))
        assert (
            on_disk
            == store.areas.pinned_bytes + store.areas.lru_bytes + store.areas.lingering_bytes
            <= 30
        )
        assert announced == set(store)


def test_a_restart_reuses_sound_files_and_drops_the_rest(store, tmp_path):
    for key in "abc":
        store.put(key, blob(10, key.encode()), pinned=True)
    store.close()
    by_key = {path.read_bytes()[-1:]: path for path in files(tmp_path)}
    by_key[b"b"].write_bytes(by_key[b"b"].read_bytes()[:-1] + b"!")
    by_key[b"c"].rename(by_key[b"c"].with_suffix(".tmp"))
    with closing(Store(tmp_path, 30)) as again:
        assert [again.get(key) for key in "abc"] == [blob(10, b"a"), None, None]
    assert files(tmp_path) == [by_key[b"a"]]


def test_a_folder_in_use_is_refused(store, tmp_path):
    with pytest.raises(InputError, match="another cache"):
        Store(tmp_path, 30)


@pytest.mark.parametrize(
    ("name", "cause"), [("thesis.tex", "other files"), ("telcocdn-store", "upgrade")]
)
def test_a_foreign_folder_is_refused_and_left_alone(tmp_path, name, cause):
    (tmp_path / name).write_text("version 2\n")
    with pytest.raises(InputError, match=cause):
        Store(tmp_path, 30)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["version 2\n"]


def test_what_a_plan_gave_up_lingers_until_its_room_is_needed(tmp_path):
    ten = blob(10)
    with closing(Store(tmp_path, 40)) as store:
        for key in "abc":
            store.put(key, ten, pinned=True)
        store.areas.arrange(lambda key: False, lru_of(10), linger=True)
        store.put("miss", ten, pinned=False)
        store.put("new", ten, pinned=True)
        assert set(store) == {"a", "b", "miss", "new"}
        store.put("next", ten, pinned=True)
        assert set(store) == {"b", "miss", "new", "next"}


def test_tenants_push_out_only_their_own_and_never_pass_their_limits(store, tmp_path):
    limits = {None: Limits(math.inf, 0), "x": Limits(20, 10), "y": Limits(10, 10)}
    store.areas.arrange(lambda key: False, limits, lambda key: key[0])
    for key in "y1", "x1", "x2":
        store.put(key, blob(10), pinned=False)
    assert set(store) == {"y1", "x2"}
    assert [store.put(key, blob(10), pinned=True) for key in ("x3", "x4", "x5")] == [1, 1, 0]
    assert set(store) == {"y1", "x3", "x4"}

    # A smaller limit takes effect at once, even on what is pinned or would linger.
    limits |= {"x": Limits(10, 0), "y": Limits(0, 0)}
    store.areas.arrange(
        lambda k: k[0] == "x", limits, lambda k: k[0], linger=True, stays="x3".__eq__
    )
    assert (set(store), len(files(tmp_path))) == ({"x3"}, 1)
    assert [area.peak_bytes for area in store.areas.tenants.values()] == [20, 10]
