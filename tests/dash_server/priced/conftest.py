"""Real caches under plans with prices."""

import pytest

from tests.support.cache_network import hasten, settle, source_at, write_video
from tests.support.local_servers import on_loop

VIDEOS = [f"v{number}" for number in range(12)]
SEGMENTS = 3


class Network:
    """Caches by name. A byte from a peer costs a tenth of one from the origin."""

    def __init__(self, servers, library):
        self.servers, self.library, self.origin = servers, library, servers.origin(library)
        self.caches = {}

    def start(self, names, storage="1 MB"):
        for name in names:
            self.caches[name] = self.servers.cache(self.origin, name, storage=storage)
        return [self.caches[name] for name in names]

    def stop(self, name):
        self.caches.pop(name).stop()

    def follow(self, name, room_bytes, *, kind="joint", videos=None, core_price=None, **settings):
        """Send a cache a plan. `videos` has, by name, what it says of each besides the defaults."""
        peers = {other: cache for other, cache in self.caches.items() if other != name}
        prices = {"byte_from": dict.fromkeys(peers, 0.1) | {"origin": 1}}
        if core_price is not None:
            prices["core_second"] = dict.fromkeys(self.caches, core_price)
        manner = {
            "joint": {"cooperative": True, "prices": prices},
            "rcdn": {"cooperative": True},
            "hashed": {"pool": {"weights": dict.fromkeys(self.caches, 1)}},
        }[kind]
        usual = {"master": "high", "may_transcode": {} if core_price is None else {"low": 0.001}}
        listed = [
            {"manifest": f"/{video}/manifest.mpd", **usual, **more}
            for video, more in ({v: {} for v in VIDEOS} if videos is None else videos).items()
        ]
        settings = manner | {"lru_bytes": room_bytes, "linger": True} | settings
        status = self.caches[name].follow(name, videos=listed, peers=peers, **settings)
        assert (status["state"], status["problems"]) == ("ready", [])
        return status

    def follow_all(self, room_bytes, **settings):
        for name in self.caches:
            self.follow(name, room_bytes, **settings)
        self.settle()

    def settle(self, *paths):
        self.servers.clock.sleep(1)
        settle(self.caches, paths)

    def ask(self, name, path, times=1):
        """Return the sources of that many viewers' requests, once the peers have the news."""
        sources = [source_at(self.caches[name], path) for _ in range(times)]
        on_loop(self.caches[name].cache.tick)
        self.settle(path)
        return sources


@pytest.fixture(scope="session")
def tiny_videos(tmp_path_factory):
    root = tmp_path_factory.mktemp("library")
    for video in (*VIDEOS, "new"):
        write_video(root, video, SEGMENTS)
    (root / "new/low-0").rename(root / "new/low-0.m4s")  # No plan says that it is a segment.
    return root


@pytest.fixture
def network(servers, tiny_videos, monkeypatch, caplog):
    hasten(monkeypatch)
    yield Network(servers, tiny_videos)
    # A policy that fails gives way to LRU, under which many a test would still pass.
    assert [r.getMessage() for r in caplog.get_records("call") if r.levelname == "ERROR"] == []
