"""A cache as a process on loopback, and what the benchmarks read off it."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import requests

from emulation.system.tools import wait_for
from tests.support.ports import free_port, is_listening

TOKEN = "benchmark"


def on(core: int) -> list[str]:
    return ["taskset", "--cpu-list", str(sorted(os.sched_getaffinity(0))[core])]


@contextmanager
def cache(origin_url, store, *options, prefix=(), storage="1 GB"):
    port, program = free_port(), [sys.executable, "-m", "telcocdn", "cache"]
    given = "--origin", origin_url, "--store", store, "--storage", storage, "--port", str(port)
    environment = os.environ | {"TELCOCDN_TOKEN": TOKEN}
    with subprocess.Popen([*prefix, *program, *given, *options], env=environment) as process:
        try:
            wait_for("the cache", lambda: is_listening(port))
            yield SimpleNamespace(url=f"http://127.0.0.1:{port}", port=port, pid=process.pid)
        finally:
            process.terminate()


def fetch(url, method="GET", **options):
    with requests.Session() as http:
        http.trust_env = False
        is_control = "/_telcocdn/" in url or method != "GET"
        headers = {"Authorization": f"Bearer {TOKEN}"} if is_control else {}
        response = http.request(method, url, headers=headers, timeout=600, **options)
    response.raise_for_status()
    return response


def status(server):
    return fetch(f"{server.url}/_telcocdn/status").json()


def follow(server, site, route="plan", peers=None, **plan):
    """Send a cache a plan, and wait until it has filled."""
    listed = [{"name": n, "url": p.url, "control_url": p.url} for n, p in (peers or {}).items()]
    body = {"version": 1, "site": site, "peers": listed, **plan}
    fetch(f"{server.url}/_telcocdn/{route}", "PUT", json=body)
    return wait_until_filled(server, route)


def wait_until_filled(server, route="plan"):
    def progress():
        found = status(server) if route == "plan" else status(server)["next"]
        return found["state"] != "filling" and found

    filled = wait_for("the fill", progress, 3600)
    assert (filled["state"], filled["problems"]) == ("ready", []), filled
    return filled


def family(pid):
    """Return a process and its living children."""
    children = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                children.append(int(stat.parent.name))
    return [pid, *sorted(children)]


def own_cpu_s(pid):
    """Return the processor time of all threads of a process, to the nanosecond."""
    return time.clock_gettime(~pid << 3 | 2)  # What clock_getcpuclockid(3) returns


def cpu_s(pid):
    return sum(map(own_cpu_s, family(pid)))


def resident_bytes(pid):
    """Return a process's memory, without the files that it maps."""
    fields = dict(line.split(":") for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return sum(1024 * int(fields[name].split()[0]) for name in ("RssAnon", "RssShmem"))


def manifest(segments, bitrates, segment_s=2):
    """Return a manifest whose segments are called like `0/17.m4s`, after their rung and number."""
    rungs = "".join(f'<Representation id="{n}" bandwidth="{b}"/>' for n, b in enumerate(bitrates))
    return (
        f'<MPD><Period duration="PT{segments * segment_s}S"><AdaptationSet mimeType="video/mp4">'
        f'<SegmentTemplate duration="{segment_s}" startNumber="0" media="$RepresentationID$/'
        f'$Number$.m4s" initialization="$RepresentationID$/init.mp4"/>{rungs}'
        "</AdaptationSet></Period></MPD>"
    )
