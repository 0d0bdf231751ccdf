"""A controller and its caches with a real catalog, through three plans.

    python -m benchmarks.catalog [VIDEOS]

Videos of 90 minutes have five bitrates in segments of 2 s. The origin sends 100 bytes for every
segment, so a cache stores as many files as planned, but few bytes. No segment is a hit under every
plan, so the wait is measured with OPTIONS, which a cache answers at once in the same way.
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

from benchmarks.cache_scale import BODY, probed
from benchmarks.servers import TOKEN, cache, fetch, manifest, resident_bytes, status
from emulation.system.tools import wait_for
from tests.support.nginx import nginx
from tests.support.ports import free_port, is_listening

SITES, STORAGE, SEGMENTS = ("a", "b", "c"), "50 GB", 2700
BITRATES = 6_000_000, 3_500_000, 2_000_000, 1_000_000, 500_000
PLANNERS = "joint", "cad", "hashed"


def write_files(folder, videos, caches):
    ladder = [{"name": str(n), "bitrate": f"{b} bps", "cpu": "1 s"} for n, b in enumerate(BITRATES)]
    del ladder[0]["cpu"]
    scenario = {
        "version": 1,
        "topology": {
            "link_capacity": "100 Gbps",
            "link_delay": "2 ms",
            "sites": [{"name": name, "storage": STORAGE, "cores": 0} for name in SITES],
            "links": [{"a": a, "b": b} for a, b in pairwise(SITES)],
            "ingress": [{"site": SITES[0], "capacity": "100 Gbps", "delay": "20 ms"}],
        },
        "catalog": {
            "generator": "uniform",
            "videos": videos,
            "duration": f"{2 * SEGMENTS} s",
            "segment": "2 s",
            "representations": ladder,
        },
        "demand": {"generator": "zipf", "viewers": 2000},
    }
    sites = {name: {"caches": [{"url": server.url}]} for name, server in caches.items()}
    inventory = {"version": 2, "scenario": "scenario.json", "forwarding": "none", "sites": sites}
    (folder / "scenario.json").write_text(json.dumps(scenario))
    (folder / "inventory.json").write_text(json.dumps(inventory | {"planner": PLANNERS[0]}))
    return folder / "inventory.json"


def main(videos="5000"):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
        (folder / "segment").write_bytes(BODY)
        (folder / "manifest").write_text(manifest(SEGMENTS, BITRATES))
        files = "location ~ mpd$ { try_files /manifest =404; } try_files /segment =404;"
        origin = stack.enter_context(nginx(folder / "origin", f"root {folder}; {files}"))
        caches = {
            name: stack.enter_context(
                cache(origin.url, folder / name, "--cores=0", storage=STORAGE)
            )
            for name in SITES
        }
        api = f"http://127.0.0.1:{(port := free_port())}"
        command = [sys.executable, "-m", "telcocdn", "controller", "--port", str(port)]
        command += write_files(folder, int(videos), caches), "--state", folder / "state"
        controller = subprocess.Popen(command, env=os.environ | {"TELCOCDN_TOKEN": TOKEN})
        stack.enter_context(controller)
        stack.callback(controller.terminate)
        wait_for("the controller", lambda: is_listening(port) or controller.poll(), 600)

        def is_ready(planner):
            found = fetch(f"{api}/status").json()
            assert not found["dead_caches"], found["events"]
            assert found["state"] != "failed", found["errors"]
            return found["state"] == "ready" and found["current"]["planner"] == planner

        for planner in PLANNERS:
            asked = len(origin.asked())
            if planner != PLANNERS[0]:
                fetch(f"{api}/plan", "POST", json={"planner": planner})
            with probed(caches["a"], planner, is_hit=False):
                wait_for("the rollout", lambda: is_ready(planner), 3600)  # noqa: B023
            manifests = sum(line.endswith("/manifest.mpd") for line in origin.asked()[asked:])
            objects = [status(each)["objects"] for each in caches.values()]
            memory = max(resident_bytes(each.pid) for each in caches.values())
            print(
                f"    {manifests:,} manifests fetched; objects {objects}; "
                f"the largest cache has {memory / 1e6:.0f} MB",
                flush=True,
            )
        events = json.dumps(fetch(f"{api}/status").json()["events"])
        print(f"caches taken for dead: {events.count('out of service')}")


if __name__ == "__main__":
    main(*sys.argv[1:])
