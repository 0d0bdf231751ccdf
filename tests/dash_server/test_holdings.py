"""Announcements of holdings: as fingerprints, and as the names that older caches use."""

import random
import threading
from collections import Counter

import requests

from dash_server.holdings.fingerprints import SHARDS, Fingerprints, change_lines
from dash_server.http.auth import peer_token
from emulation.system.tools import wait_for
from tests.support.cache_network import hasten
from tests.support.fake_server import fake_server
from tests.support.local_servers import on_loop
from tests.support.programs import TOKEN
from tests.support.stores import write_store


def test_a_copy_that_follows_the_lines_holds_what_a_multiset_of_34_bits_does():
    rng, own, copy, counts = random.Random(1), Fingerprints(), Fingerprints(), Counter()
    # Few shards and few values, so that many digests share each part of a fingerprint.
    digests = [sum(rng.randrange(4) << at for at in (0, 10, 18, 32, 34)) for _ in range(300)]
    held, changes = set(), []
    for step in range(3000):
        if step == 1000:
            for line in filter(None, map(own.shard_line, range(SHARDS))):
                copy.take_line(line)
            changes.clear()
        held ^= {digest := rng.choice(digests)}
        (own.add if digest in held else own.discard)(digest)
        counts[digest % 2**34] += 1 if digest in held else -1
        changes.append(2 * digest + (digest in held))
    for line in change_lines(changes):
        copy.take_line(line)
    expected = [counts[digest % 2**34] > 0 for digest in digests]
    assert [each in own for each in digests] == [each in copy for each in digests] == expected
    assert 50 < sum(expected) < 250


def test_an_older_cache_is_sent_names(servers, tmp_path, monkeypatch):
    hasten(monkeypatch)
    write_store(tmp_path / "store", [("/old", b"12345")])
    headers = {"Authorization": f"Bearer {peer_token(TOKEN)}"}
    with fake_server(lambda request: b"67890") as origin, requests.Session() as http:
        cache, http.trust_env = servers.cache(origin, storage="5 B"), False
        url = f"{cache.url}/_telcocdn/holdings"
        with http.get(url, headers=headers, stream=True, timeout=30) as stream:
            lines = filter(None, stream.iter_lines(None))
            assert next(lines) == b"+/old"
            cache.get("/new")
            assert [next(lines), next(lines)] == [b"-/old", b"+/new"]


def test_an_older_caches_names_are_understood_and_a_new_peer_disturbs_no_other(servers):
    done = threading.Event()

    def announce(request):
        request.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n+/a\n+/b\n\n-/a\n+/c\n")
        done.wait(30)

    with fake_server(announce) as old:
        cache, new = servers.cache(old), servers.cache(old, "new")
        cache.follow("a", peers={"old": old}, cooperative=True)
        holders = cache.cache.directory.holders
        wait_for("the names", lambda: on_loop(lambda: holders("/c")))
        cache.follow("a", peers={"new": new, "old": old}, cooperative=True)
        assert (on_loop(lambda: [holders("/a"), holders("/b")]), len(old.seen)) == (
            [[], ["old"]],
            1,
        )
        done.set()
