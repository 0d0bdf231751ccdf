"""A cache as a process on loopback, for the benchmarks."""

import os
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import requests

from emulation.system.tools import wait_for
from tests.support.ports import free_port, is_listening

TOKEN = "benchmark"


@contextmanager
def cache(origin_url, store, *options, prefix=()):
    port, program = free_port(), [sys.executable, "-m", "telcocdn", "cache"]
    given = "--origin", origin_url, "--store", store, "--storage", "1 GB", "--port", str(port)
    environment = os.environ | {"TELCOCDN_TOKEN": TOKEN}
    with subprocess.Popen([*prefix, *program, *given, *options], env=environment) as process:
        try:
            wait_for("the cache", lambda: is_listening(port))
            yield SimpleNamespace(url=f"http://127.0.0.1:{port}", pid=process.pid)
        finally:
            process.terminate()


def fetch(url, method="GET", **options):
    with requests.Session() as http:
        http.trust_env = False
        headers = {"Authorization": f"Bearer {TOKEN}"} if "/_telcocdn/" in url else {}
        response = http.request(method, url, headers=headers, timeout=60, **options)
    response.raise_for_status()
    return response


def cpu_s(pid):
    """Return the processor time of a process and its living children."""
    ticks = 0
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            fields = stat.read_text().rpartition(")")[2].split()
            if pid in (int(stat.parent.name), int(fields[1])):
                ticks += int(fields[11]) + int(fields[12])
    return ticks / os.sysconf("SC_CLK_TCK")
