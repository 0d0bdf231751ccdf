"""A real store under eviction policies other than its default."""

import math
import random
from contextlib import closing

import pytest

from dash_server.storage.eviction import Areas, Limits
from dash_server.storage.files import digest_of
from telcocdn.eviction.lfu import Lfu
from telcocdn.eviction.lru import Lru
from telcocdn.eviction.policy import Eviction
from tests.support.evictions import PlainCache
from tests.support.programs import telcocdn
from tests.support.stores import DrivenStore, lru_of

LFU = Eviction("lfu", 60)


@pytest.fixture
def now_s():
    return [0.0]


@pytest.fixture
def store(tmp_path, now_s):
    with closing(DrivenStore([tmp_path], 30, clock=lambda: now_s[0])) as opened:
        yield opened


def plan(store, policy, room=20, pins="", **options):
    store.arrange(pins.__contains__, lru_of(room), policy=policy, **options)


def put(store, names, weight=1):
    return [store.put(name, weight=weight) for name in names]


def test_a_declined_piece_is_not_written_and_evicts_nothing(store, now_s, tmp_path):
    plan(store, LFU)
    put(store, "ab", 3)
    assert put(store, "c") == [False]
    assert (store.names(), len([*tmp_path.glob("??/*")])) == ({"a", "b"}, 2)
    store.hit("a", 0.5)
    now_s[0] = 60  # c has 0.5 + 1.1 requests, and b has 1.5.
    assert put(store, "c", 1.1) == [True]
    assert store.names() == {"a", "c"}


def test_a_newcomer_must_beat_a_victim_only_if_there_is_one(store):
    plan(store, LFU, room=30)
    assert put(store, "a", 5) + put(store, "b") == [True, True]
    assert store.put("p", pinned=True, weight=0)
    assert put(store, "c", 0.5) == [False]


@pytest.mark.parametrize(
    ("policy", "options", "keeps_counts"),
    [
        (Eviction("lfu", 60), {}, True),
        (lambda tenant, capacity: Lfu(capacity), {"policy_id": LFU}, True),
        (Eviction("lfu", 61), {}, False),
    ],
)
def test_a_new_plan_with_the_same_policy_keeps_what_it_learnt(store, policy, options, keeps_counts):
    plan(store, LFU)
    put(store, "ab", 3)
    put(store, "c", 2)
    plan(store, policy, **options)
    assert put(store, "dc", 1.5) == [not keeps_counts, True]


def test_the_policy_chooses_what_a_smaller_area_gives_up_and_never_a_pinned_piece(store):
    plan(store, LFU, room=30)
    for name, weight in zip("abc", (3, 1, 2), strict=True):
        put(store, name, weight)
    plan(store, LFU, room=10, pins="b")
    assert store.names() == {"a", "b"}
    plan(store, LFU, room=10, linger=True)
    assert store.areas.lingering_bytes == 10
    for name in "pq":
        store.put(name, pinned=True)
    assert store.names() == {"a", "p", "q"}


def test_each_tenant_has_a_policy_of_its_own_size(store):
    made = {}
    limits = {None: Limits(math.inf, math.inf), "x": Limits(20, 10), "y": Limits(5, 10)}

    def make(tenant, capacity):
        made[tenant] = Lfu(capacity)
        return made[tenant]

    for each in limits, limits | {"x": Limits(20, 15)}:
        store.arrange(lambda name: False, each, policy=make)
    assert {name: each.capacity_bytes for name, each in made.items()} == {None: 30, "x": 15, "y": 5}


def test_a_hit_of_no_weight_does_not_reach_the_policy(store):
    plan(store, Eviction("sieve"))
    put(store, "ab")
    store.hit("a", 0)
    put(store, "c")
    assert store.names() == {"b", "c"}


@pytest.mark.parametrize("name", ["lru", "sieve", "s3fifo", "lfu"])
def test_areas_hold_what_the_policy_alone_would_across_plans(name, now_s):
    rng, twin = random.Random(1), PlainCache(name, 200, half_life_s=60)
    areas = Areas(200, lambda slot: None, lambda: now_s[0])
    area, slots = areas.area(None), areas.slots
    for at in range(2000):
        if at % 250 == 0:
            twin.resize(room := rng.choice([120, 200]))
            areas.set_limits(lru_of(room), Eviction(name, 60))
            [*areas.settle(linger=False)]
            areas.finish_change()
        number, now_s[0] = int(150 * rng.random() ** 2), at
        key, size = digest_of(str(number)), number % 9 + 1
        if twin.request(key, size, now_s=at):
            areas.refresh(slots.find(key))
        elif areas.admit(key, size, area):
            areas.make_room(size, area, pinned=False)
            areas.add(slots.add(key), size, area, pinned=False)
        assert {*slots.keys} - {0} == set(twin.held)


@pytest.mark.parametrize(
    ("method", "fault", "cause"),
    [
        *(
            (method, lambda *_: 1 / 0, "ZeroDivisionError")
            for method in ("__init__", "resize", "admit", "insert", "hit", "victim", "remove")
        ),
        ("victim", lambda self: "z", "victim() returned 'z'"),
    ],
)
def test_a_faulty_policy_gives_way_to_lru(store, caplog, method, fault, cause):
    def make(tenant, capacity):
        return type("Faulty", (Lru,), {method: fault})(capacity)

    plan(store, make)
    plan(store, make)
    put(store, "ab")
    store.hit("a")
    assert put(store, "c") == [True]
    assert (store.names(), store.get("c")) == ({"a", "c"}, b"x" * 10)
    assert cause in caplog.text


def test_a_cache_runs_its_plug_in_file_before_it_starts(tmp_path):
    (file := tmp_path / "broken.py").write_text("1 / 0\n")
    options = "--origin", "http://127.0.0.1:1", "--store", tmp_path / "store", "--storage", "1 MB"
    done = telcocdn("cache", *options, "--plugin", file)
    assert (done.returncode, "ZeroDivisionError" in done.stderr) == (2, True)
