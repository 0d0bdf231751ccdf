"""A cache's hits beside those of nginx's proxy_cache, measured with wrk.

    python -m benchmarks.cache_hits [ROUNDS]

The server has the first core and wrk the last. The row for two workers leaves all unbound, so on
two cores they share these with wrk. Nothing is logged, and files are in the page cache.
"""

import os
import random
import re
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.servers import cache, cpu_s, fetch
from tests.support.nginx import nginx

SEGMENTS, SEGMENT_BYTES, CONNECTIONS, SECONDS = 500, 200_000, 64, 4
SCRIPT = f"""
local requests, turn = {{}}, 0
init = function()
  for n = 0, {SEGMENTS - 1} do requests[n] = wrk.format("GET", "/" .. n .. ".m4s") end
end
request = function() turn = (turn + 1) % {SEGMENTS} return requests[turn] end
"""


def on(core: int) -> list[str]:
    return ["taskset", "--cpu-list", str(sorted(os.sched_getaffinity(0))[core])]


def rate(url: str, script: Path, prefix: list[str]) -> float:
    options = f"-t1 -c{CONNECTIONS} -d{SECONDS} -s {script}".split()
    report = subprocess.check_output([*prefix, "wrk", *options, url], text=True)
    assert "Non-2xx" not in report, report
    assert "errors" not in report, report
    return float(re.search(r"Requests/sec:\s*(\S+)", report)[1])


def main(rounds: int = 7) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (script := folder / "turns.lua").write_text(SCRIPT)
        for number in range(SEGMENTS):
            (folder / f"{number}.m4s").write_bytes(random.randbytes(SEGMENT_BYTES))
        origin = stack.enter_context(nginx(folder / "origin", f"root {folder};"))
        peer = nginx(
            folder / "peer",
            f"location / {{ proxy_pass {origin.url}; proxy_cache all; proxy_cache_valid 1d; }}",
            "access_log off; tcp_nopush on; keepalive_requests 1000000; open_file_cache max=1000; "
            "proxy_cache_path store keys_zone=all:10m;",
            workers=1,
            prefix=on(0),
        )
        servers = {"nginx": stack.enter_context(peer)}
        for name, (prefix, *options) in {
            "memory": [on(0)],
            "disk": [on(0), "--memory", "0 B"],
            "disk, 2 workers": [[], "--memory", "0 B", "--workers", "2"],
        }.items():
            started = cache(origin.url, folder / name, "--cores", "0", *options, prefix=prefix)
            servers[name] = stack.enter_context(started)
        for server in servers.values():
            for number in range(SEGMENTS):
                fetch(f"{server.url}/{number}.m4s")
        rates, cores = {name: [] for name in servers}, {name: [] for name in servers}
        for _ in range(rounds):
            for name, server in servers.items():
                before_s = cpu_s(server.pid)
                rates[name].append(rate(server.url, script, [] if "2" in name else on(-1)))
                cores[name].append((cpu_s(server.pid) - before_s) / SECONDS)
        assert len(origin.asked()) == len(servers) * SEGMENTS, "some requests were no hits"

    print(f"medians of {rounds} rounds\nserver           requests/s  cores  to nginx (range)")
    for name, own in rates.items():
        ratios = [ours / theirs for ours, theirs in zip(own, rates["nginx"], strict=True)]
        print(
            f"{name:16} {statistics.median(own):10,.0f} {statistics.median(cores[name]):6.2f} "
            f"{statistics.median(ratios):9.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
