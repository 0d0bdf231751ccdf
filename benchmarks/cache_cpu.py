"""A cache's processor time for each byte, beside nginx's in the same run.

    python -m benchmarks.cache_cpu [ROUNDS [CASE...]]

The servers under test have the first core. wrk and the origin have the last. Nothing is logged,
and files are in the page cache. It needs root, for a network namespace of its own.

On loopback, the sender pays for as much of a response as the receiver's window takes at once, and
the receiver for the rest. So each case runs with one fixed window, and again with the windows that
the kernel chooses, which grow larger towards a server that answers later.
"""

import http.client
import os
import random
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path

from benchmarks.servers import cache, cpu_s, family, fetch, follow, manifest, on, own_cpu_s, status
from emulation.system.tools import wait_for
from tests.support.nginx import nginx

SIZES = 200_000, 2_000_000
CONNECTIONS, SECONDS, SEGMENTS, LONG_BYTES = 32, 2, 100, 20_000_000
TRICKLING, TRICKLE_S = 200, 10
HOT_BYTES = 200 * 10**6
WINDOWS, FIXED_WINDOW = Path("/proc/sys/net/ipv4/tcp_rmem"), "4096 262144 262144"
USUAL_WINDOWS = "BENCHMARK_USUAL_WINDOWS"
COLD_FILES = 10_000
"""More than either server keeps open."""

# nginx as fast as it could be made: with its default buffers it takes two or three times as long.
TUNED = """
    access_log off; tcp_nopush on; keepalive_requests 1000000; open_file_cache max=8192;
    proxy_http_version 1.1; proxy_set_header Connection "";
    proxy_buffer_size 256k; proxy_buffers 16 256k; proxy_busy_buffers_size 1m;
    proxy_temp_file_write_size 1m;
    proxy_cache_path store levels=2 keys_zone=all:50m use_temp_path=off max_size=%s
        manager_sleep=10ms manager_files=1000;
    upstream next { server 127.0.0.1:%d; keepalive 64; keepalive_requests 1000000; }
"""
PRICED = {"cooperative": True, "prices": {"byte_from": {"origin": 1}}}
CACHING, RELAYING = "proxy_cache all; proxy_cache_valid 1d;", "proxy_buffering off;"
# Each connection's turn is the next segment of another video, as with that many viewers.
SCRIPT = """
local turn = %(first)d
request = function()
  turn = turn + 1
  local video, number = turn %% %(videos)d, math.floor(turn / %(videos)d) %% %(segments)d
  if %(size)d == 0 then return wrk.format("GET", "/" .. video .. "/0/" .. number .. ".m4s") end
  local first = math.random(0, %(last)d)
  local range = "bytes=" .. first .. "-" .. first + %(size)d - 1
  return wrk.format("GET", "/" .. video .. "/long.mp4", {Range = range})
end
"""


class Bench(ExitStack):
    """The servers of one case at one size. The origin has one file for every segment."""

    def __init__(self, size):
        super().__init__()
        self.size, self._numbers, self._asked = size, count(), Counter()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
        (self.folder / "segment").write_bytes(random.randbytes(size))
        (self.folder / "long").write_bytes(random.randbytes(LONG_BYTES))
        (self.folder / "manifest").write_text(manifest(SEGMENTS, [4 * size]))
        files = {"m4s": "segment", "init.mp4": "manifest", "mp4": "long", "mpd": "manifest"}
        places = "".join(
            f"location ~ {end}$ {{ try_files /{n} =404; }}" for end, n in files.items()
        )
        slow = f"limit_rate {size // TRICKLE_S}; try_files /segment =404;"
        places += f"location ^~ /slow/ {{ {slow} }}"
        http = "access_log off; keepalive_requests 1000000; "
        origin = nginx(self.folder / "origin", f"root {self.folder}; {places}", http, prefix=on(-1))
        self.origin = self.enter_context(origin)
        self.videos, self.segments, self.range_bytes = (
            max(HOT_BYTES // size // SEGMENTS, 1),
            SEGMENTS,
            0,
        )

    def nginx(self, upstream, directives, storage="30g"):
        folder, location = (
            self.folder / str(next(self._numbers)),
            f"proxy_pass http://next; {directives}",
        )
        http = TUNED % (storage, upstream.port)
        return self.enter_context(
            nginx(folder, f"location / {{ {location} }}", http, workers=1, prefix=on(0))
        )

    def cache(self, *options, storage="30 GB", prefix=None):
        folder, prefix = self.folder / str(next(self._numbers)), on(0) if prefix is None else prefix
        started = cache(
            self.origin.url, folder, "--cores=0", *options, prefix=prefix, storage=storage
        )
        return self.enter_context(started)

    def catalog(self, **more):
        entry = {"master": "0", **more}
        return [{"manifest": f"/{n}/m.mpd", "seed": n, **entry} for n in range(self.videos)]

    def load(self, server, seconds=SECONDS):
        """Run wrk, and return the number of responses."""
        first = self._asked[server.url]
        values = {"videos": self.videos, "segments": self.segments, "size": self.range_bytes}
        script = self.folder / "load.lua"
        script.write_text(
            SCRIPT % (values | {"first": first, "last": LONG_BYTES - self.range_bytes})
        )
        options = f"-t1 -c{CONNECTIONS} -d{seconds} --timeout 30s -s {script}".split()
        report = subprocess.check_output([*on(-1), "wrk", *options, server.url], text=True)
        assert "Non-2xx" not in report, report
        assert "errors" not in report, report
        responses = int(re.search(r"(\d+) requests in", report)[1])
        self._asked[server.url] += responses + CONNECTIONS
        return responses

    def warm(self, *servers):
        """Ask until a round needs the origin no more, and every segment has been read."""
        for server in servers:
            least = 0 if self.range_bytes else 2 * self.videos * self.segments
            while True:
                before_s = cpu_s(self.origin.pid)
                self.load(server, 1)
                if cpu_s(self.origin.pid) - before_s < 0.001 and self._asked[server.url] > least:
                    break


def hits(bench, prefix=None):
    pair = [bench.nginx(bench.origin, CACHING)], [bench.cache(prefix=prefix)]
    bench.warm(pair[0][0], pair[1][0])
    return pair


def unopened_hits(bench):
    """The cache has descriptors to keep 128 files open.

    2 MB files cannot be that many and stay in the page cache.
    """
    if bench.size * COLD_FILES > 3 * 10**9:
        return None
    bench.videos = COLD_FILES // SEGMENTS
    return hits(bench, prefix=["prlimit", "--nofile=512", *on(0)])


def priced_hits(bench):
    theirs, (ours,) = hits(bench)
    follow(ours, "a", videos=bench.catalog(), lru_bytes=1e10, **PRICED)
    return theirs, [ours]


def ranges(bench):
    """nginx holds each file whole, and the cache in slices."""
    bench.videos, bench.range_bytes = HOT_BYTES // LONG_BYTES, bench.size
    return hits(bench)


def misses(bench):
    bench.videos, bench.segments = CONNECTIONS, 10**5
    return [bench.nginx(bench.origin, CACHING, "300m")], [bench.cache(storage="300 MB")]


def priced_misses(bench):
    """Every segment is new. One that is worth less than those in the store is not written."""
    theirs, (ours,) = misses(bench)
    (bench.folder / "manifest").write_text(manifest(bench.segments, [4 * bench.size]))
    follow(ours, "a", videos=bench.catalog(), lru_bytes=3e8, **PRICED)
    return theirs, [ours]


def through_a_peer(bench, *options, prefix=None):
    """The time of both servers counts: the one that is asked, and the segment's home."""
    theirs, (home,) = hits(bench)
    front, pool = bench.cache(*options, prefix=prefix), {"weights": {"home": 1}}
    follow(home, "home", videos=bench.catalog(), lru_bytes=1e10, pool=pool)
    follow(front, "front", peers={"home": home}, videos=bench.catalog(), pool=pool)
    return [bench.nginx(theirs[0], RELAYING), *theirs], [front, home]


CASES = (
    hits,
    unopened_hits,
    priced_hits,
    ranges,
    misses,
    priced_misses,
    through_a_peer,
)


def cost(bench, servers):
    before_s = sum(cpu_s(server.pid) for server in servers)
    responses = bench.load(servers[0])
    return (sum(cpu_s(server.pid) for server in servers) - before_s) / responses / bench.size * 1e9


def compare(case, size, rounds):
    with Bench(size) as bench:
        if not (sides := case(bench)):
            return
        for servers in sides:  # The first round pays for memory that was never used.
            bench.load(servers[0])
        columns = []
        for window in FIXED_WINDOW, os.environ[USUAL_WINDOWS]:
            WINDOWS.write_text(window)
            pairs = [[cost(bench, servers) for servers in sides] for _ in range(rounds)]
            theirs_s = statistics.median(theirs for theirs, _ in pairs)
            ratios = sorted(ours / theirs for theirs, ours in pairs)
            middle, spread = statistics.median(ratios), f"({ratios[0]:.2f} to {ratios[-1]:.2f})"
            columns.append(f"{theirs_s:6.3f} {middle:5.2f} {spread}")
        sources = status(sides[1][0])["bytes_by_source"]
        wanted = {misses: "origin", priced_misses: "origin", through_a_peer: "peer"}
        assert max(sources, key=sources.get) == wanted.get(case, "local"), sources
        if case is misses:
            assert "failed_writes_total 0.0" in fetch(f"{sides[1][0].url}/_telcocdn/metrics").text
    print(f"{case.__name__:15} {size // 1000:5} {' | '.join(columns)}", flush=True)


def two_workers(size, rounds):
    """Print each process's share of the time that a cache takes to pass a peer's segments on."""
    with Bench(size) as bench:
        front = through_a_peer(bench, "--workers=2", prefix=[])[1][0]
        processes = wait_for("the workers", lambda: len(found := family(front.pid)) == 3 and found)
        before_s = [*map(own_cpu_s, processes)]
        responses = sum(bench.load(front) for _ in range(rounds))
        used_s = [
            own_cpu_s(each) - start_s for each, start_s in zip(processes, before_s, strict=True)
        ]
    main, *workers = (f"{each / sum(used_s):.0%}" for each in used_s)
    cost = sum(used_s) / (responses * size) * 1e9
    print(
        f"two workers at {size // 1000} kB: {' and '.join(workers)}, main {main}; {cost:.3f} s/GB"
    )


def enter_namespace():
    if USUAL_WINDOWS not in os.environ:
        os.environ[USUAL_WINDOWS] = WINDOWS.read_text()
        os.execvp("unshare", ["unshare", "--net", *sys.orig_argv])
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def trickling(rounds):
    """Print how long a peer's segment takes, alone and while 200 fetches from the origin crawl."""

    def median_ms():
        with closing(http.client.HTTPConnection("127.0.0.1", front.port)) as viewer:
            times_s = []
            for number in range(SEGMENTS):
                begun_s = time.perf_counter()
                viewer.request("GET", f"/0/0/{number}.m4s")
                assert len(viewer.getresponse().read()) == bench.size
                times_s.append(time.perf_counter() - begun_s)
        return 1000 * statistics.median(times_s)

    with Bench(max(SIZES)) as bench:
        front, pairs = through_a_peer(bench)[1][0], []
        for turn in range(rounds):
            alone_ms = median_ms()
            with ExitStack() as viewers:
                for number in range(TRICKLING):
                    line = viewers.enter_context(
                        socket.create_connection(("127.0.0.1", front.port))
                    )
                    # Under a pool, a cache fetches manifests from the origin itself.
                    line.sendall(
                        b"GET /slow/%d-%d.mpd HTTP/1.1\r\nHost: a\r\n\r\n" % (turn, number)
                    )
                time.sleep(1)
                pairs.append((alone_ms, median_ms()))
                fetching = subprocess.check_output(["ss", "-Htn", f"dport = :{bench.origin.port}"])
                assert len(fetching.splitlines()) >= TRICKLING
                time.sleep(TRICKLE_S)
    alone_ms, beside_ms = map(statistics.median, zip(*pairs, strict=True))
    print(f"a peer's 2 MB: {alone_ms:.2f} ms alone, {beside_ms:.2f} ms beside {TRICKLING} others")


def main(rounds="5", *names):
    enter_namespace()
    print(f"medians of {rounds} rounds, in CPU seconds for each GB")
    print("case, kB; with a fixed window: nginx, and our ratio to it | with the kernel's")
    for case in CASES:
        for size in SIZES if case.__name__ in names or not names else ():
            compare(case, size, int(rounds))
    for size in SIZES if "two_workers" in names or not names else ():
        two_workers(size, int(rounds))
    if "trickling" in names or not names:
        trickling(int(rounds))


if __name__ == "__main__":
    main(*sys.argv[1:])
