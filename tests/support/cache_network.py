"""A few real caches in the test's process, with a library of tiny videos and plans for them."""

import http.client
from contextlib import closing, nullcontext
from itertools import count
from unittest.mock import AsyncMock, Mock

from emulation.system.tools import wait_for
from telcocdn.formats.http.cache_status import read_served
from telcocdn.pricing.counts import remembered
from telcocdn.pricing.popularity import ALL
from tests.support.local_servers import on_loop

SEGMENT_BYTES = {"high": 2000, "low": 1000}

_marks = count()


def write_video(root, video, segments):
    """Write a video of one-second segments, such as /video/low-0. They hold no pictures."""
    listed = "".join(
        f'<Representation id="{name}" bandwidth="{8 * size}"/>'
        for name, size in SEGMENT_BYTES.items()
    )
    (root / video).mkdir()
    (root / video / "manifest.mpd").write_text(
        f'<MPD><Period duration="PT{segments}S"><AdaptationSet mimeType="video/mp4">'
        '<SegmentTemplate duration="1" startNumber="0" initialization="$RepresentationID$"'
        ' media="$RepresentationID$-$Number$"/>'
        f"{listed}</AdaptationSet></Period></MPD>"
    )
    for name, size in SEGMENT_BYTES.items():
        (root / video / name).write_bytes(b"init")
        for position in range(segments):
            (root / video / f"{name}-{position}").write_bytes(bytes(size))


def hasten(monkeypatch):
    """Let peers hear of changes at once, and put a stand-in in the encoder's place."""
    monkeypatch.setattr("dash_server.holdings.announcer.ANNOUNCE_EVERY_S", 0)
    monkeypatch.setattr("dash_server.holdings.directory._RETRY_S", 0.005)
    monkeypatch.setattr("dash_server.plan.fill._POLL_S", 0.002)
    # On a busy machine, these few bytes can take so long that no master seems to come in time.
    monkeypatch.setattr("dash_server.delivery.upstream.Upstream.origin_s_per_byte", 0)
    # It is never idle, because the simulator does not model transcoding ahead.
    pool = Mock(start=AsyncMock(), close=AsyncMock(), used_core_s=0, is_idle=lambda: False)
    pool.admitted, pool.run = lambda *job: nullcontext(), AsyncMock(return_value=b"t" * 1000)
    pool.outcomes = {}
    monkeypatch.setattr("dash_server.cache.TranscoderPool", lambda cores: pool)


def source_at(cache, path):
    """Do as `cache.source`, in a third of the time, and insist that no source has failed."""
    with closing(http.client.HTTPConnection("127.0.0.1", cache.port, 30)) as viewer:
        viewer.request("GET", path)
        response = viewer.getresponse()
        response.read()
    served = read_served(response.headers)
    assert (response.status, served.fallback) == (200, False)
    return str(served.source)


def settle(caches, paths):
    """Let caches, by name, do their periodic work, and wait until each has had its peers' news."""

    def knows(cache, name):
        peer = caches[name].cache
        if any(cache.directory.lacks(name, key) == (key in peer.store) for key in paths):
            return False
        return name not in cache.directory.unheard

    def settled():
        return all(
            knows(each.cache, peer.site)
            for each in caches.values()
            for peer in each.cache.plans.neighbours()
            if peer.site in caches and not peer.is_sibling
        )

    def tick():
        for each in caches.values():
            each.cache.tick()
            if each.cache.plans.priced:
                # This follows the batch down the same stream, and so shows that it has arrived.
                each.cache.announcer.send(f"+{mark}\n")

    def marked():
        return all(
            name in each.cache.directory.holders(mark)
            for each in caches.values()
            for name, peer in caches.items()
            if peer is not each and peer.cache.plans.priced
        )

    mark = f"/mark-{next(_marks)}"
    on_loop(tick)
    wait_for("the peers' batches", lambda: on_loop(lambda: (marked() or tick()) and settled()), 10)


def viewings(cache):
    """Return how many viewings, at all sites, a priced cache knows of."""

    def count():
        priced = cache.cache.plans.priced
        return remembered(priced.market.demand.popularity.counts, ALL, ALL, priced.now_s())

    return round(on_loop(count))
