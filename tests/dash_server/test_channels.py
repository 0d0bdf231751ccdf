"""Live channels in the caches. The tree is  origin - a - b - c,  with d below b too."""

import threading
import time
from collections import Counter
from contextlib import closing
from http.client import HTTPConnection
from itertools import count

import pytest

from emulation.system.tools import wait_for
from tests.support.fake_server import ask, at_once, fake_server, scripted_origin
from tests.support.programs import AUTHORIZED, call

ABOVE = {"a": [], "b": ["a"], "c": ["b", "a"], "d": ["b", "a"]}
PLAYLIST = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:{0}\n#EXTINF:1,\n{0}.ts\n"


@pytest.fixture
def tree(servers):
    def start(origin, plan=(), **channel):
        caches = {name: servers.cache(origin, name) for name in ABOVE}
        usual = {"folder": "/tv/", "manifests": ["/tv/m.mpd"], "room_bytes": 3000, "window_s": 60}
        for name, cache in caches.items():
            peers = {other: each for other, each in caches.items() if other != name}
            channels = [usual | {"upstream": ABOVE[name]} | channel]
            assert (
                cache.follow(name, peers=peers, channels=channels, **dict(plan))["state"] == "ready"
            )
        return caches

    return start


@pytest.fixture
def origin():
    numbers = count()

    def answer(request):
        if request.path.endswith(".m3u8"):
            # Some origins never change a playlist's validator.
            return 200, {"ETag": '"1"'}, PLAYLIST.format(next(numbers)).encode()
        if request.path.endswith(".mpd"):
            return 200, {}, b'<MPD type="dynamic"><Period/></MPD>'
        return (404, {}, b"not yet") if "early" in request.path else (200, {}, bytes(1000))

    with scripted_origin(answer) as server:
        yield server


def fetches(origin):
    return Counter(each.path for each in origin.requests)


@pytest.mark.parametrize(
    "plan",
    [
        {},
        {"lru_bytes": 1e6, "cooperative": True, "eviction": "s3fifo"},
        {"lru_bytes": 1e6, "pool": {"weights": dict.fromkeys(ABOVE, 1)}},
        {"cooperative": True, "prices": {"byte_from": dict.fromkeys([*ABOVE, "origin"], 1)}},
    ],
    ids=["no room", "cooperative", "pool", "prices"],
)
def test_each_segment_enters_once_and_comes_down_the_tree(tree, origin, plan):
    caches = tree(origin, plan)
    viewers = [*caches.values()] * 3
    chain = ask(caches["c"], "/tv/1.ts").headers["Cache-Status"]
    assert [part.strip()[1] for part in chain.split(",")] == ["a", "b", "c"]
    for number in 1, 2, 3:
        assert set(at_once(lambda n, at=number: ask(viewers[n], f"/tv/{at}.ts").status, 12)) == {
            200
        }
    assert fetches(origin) == {f"/tv/{number}.ts": 1 for number in (1, 2, 3)}
    assert {each.status()["fallbacks"] for each in caches.values()} == {0}


def test_the_oldest_segment_leaves_first_however_often_it_is_asked_for(tree, origin):
    root = tree(origin, {"lru_bytes": 1000})["a"]
    ask(root, "/film/1.ts")
    for number in 1, 2, 3, 1, 1, 4:
        root.source(f"/tv/{number}.ts")
    assert root.source("/film/1.ts") == "local"
    assert [root.source(f"/tv/{n}.ts") for n in (2, 3, 4, 1)] == ["local"] * 3 + ["origin"]
    assert root.status()["tenants"] == {}


def test_a_playlist_is_shared_but_its_age_does_not_add_up_along_the_tree(tree, origin):
    caches = tree(origin, refresh_s=600)
    assert len({ask(each, "/tv/0.m3u8").body for each in caches.values()}) == 1

    for cache in caches.values():
        cache.stop()
    caches = tree(origin, refresh_s=0.6)
    first, fetched_s = ask(caches["b"], "/tv/0.m3u8").body, time.time()
    time.sleep(0.4)
    ask(caches["c"], "/tv/0.m3u8")
    time.sleep(max(0, fetched_s + 0.7 - time.time()))
    assert ask(caches["c"], "/tv/0.m3u8").body != first


def test_a_segment_of_an_earlier_broadcast_is_not_served_past_the_window(tree, origin):
    leaf = tree(origin, window_s=0.05)["c"]
    for _ in range(2):
        ask(leaf, "/tv/1.ts")
        time.sleep(0.1)
    assert fetches(origin)["/tv/1.ts"] == 2


def test_only_the_root_hears_that_a_segment_is_not_there_yet(tree, origin):
    got = ask(tree(origin)["c"], "/tv/early.ts")
    assert (got.status, got.body, fetches(origin)) == (404, b"not yet", {"/tv/early.ts": 1})


def test_the_children_of_a_dead_cache_turn_to_its_parent(tree, origin):
    caches = tree(origin)
    caches.pop("b").stop()
    assert {ask(each, "/tv/1.ts").status for each in caches.values()} == {200}
    assert fetches(origin) == {"/tv/1.ts": 1}


def test_a_channel_is_steered_and_purged(tree, origin):
    steering = {"url": "http://steer.test", "caches": {"c": "http://c.test"}}
    leaf = tree(origin, {"steering": steering})["c"]
    text = ask(leaf, "/tv/m.mpd").body
    assert text.count(b">http://c.test/tv/</BaseURL>") == text.count(b"</ContentSteering>") == 1
    for path in "/tv/1.ts", "/tv/audio/1.ts", "/tv/0.m3u8":
        ask(leaf, path)
    url, order = f"{leaf.url}/_telcocdn/purge", {"manifest": "/tv/m.mpd"}
    assert call("POST", url, json=order, headers=AUTHORIZED).json()["purged"] == 2


def test_a_channel_does_not_depend_on_a_video_that_the_origin_lacks(tree, origin):
    caches = tree(origin, {"videos": [{"manifest": "/early/manifest", "master": "0"}]})
    assert [caches[name].source("/tv/1.ts") for name in "ab"] == ["origin", "peer"]


def test_a_private_playlist_is_each_viewers_own(tree):
    numbers = count()

    def answer(request):
        text = PLAYLIST.format(f"{request.headers['X-Viewer']}-{next(numbers)}")
        return 200, {"Cache-Control": "private"}, text.encode()

    with scripted_origin(answer) as origin:
        leaf = tree(origin)["c"]
        for viewer in "xyz":
            assert f"{viewer}-".encode() in ask(leaf, "/tv/0.m3u8", {"X-Viewer": viewer}).body
    assert len(origin.requests) == 4  # Only the first goes up the tree in vain.


def test_a_low_latency_segment_reaches_the_leaves_while_it_is_written(tree):
    has_arrived = threading.Event()

    def answer(request):
        request.send_response(200)
        request.send_header("Transfer-Encoding", "chunked")
        request.end_headers()
        request.wfile.write(b"5\r\nfirst\r\n")
        has_arrived.wait(20)
        request.wfile.write(b"4\r\nlast\r\n0\r\n\r\n")

    with fake_server(answer) as origin:
        caches, responses = tree(origin), []
        with (
            closing(HTTPConnection("127.0.0.1", caches["c"].port, 10)) as early,
            closing(HTTPConnection("127.0.0.1", caches["d"].port, 10)) as late,
        ):
            for viewer in early, late:
                viewer.request("GET", "/tv/1.m4s")
                responses.append(viewer.getresponse())
                assert responses[-1].read(5) == b"first"
            has_arrived.set()
            assert [each.read() for each in responses] == [b"last"] * 2
        wait_for("the store", lambda: caches["c"].source("/tv/1.m4s") == "local")
    assert len(origin.seen) == 1
