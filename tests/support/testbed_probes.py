"""Work that tests run inside the testbed's namespaces. It observes; the tests judge."""

import json
import subprocess
import sys

from emulation.measure import group_figures, link_figures
from emulation.network import layout
from emulation.system.tools import run, wait_for, works
from emulation.testbed import Testbed
from tests.support.drills import add_foreign_rules, ofctl, roll_out, settled, tables

FETCH = """
import http.client, json, sys, time
from concurrent.futures import ThreadPoolExecutor

def fetch(_):
    connection = http.client.HTTPConnection(sys.argv[1], 8080, timeout=30)
    started = time.monotonic()
    connection.connect()
    connected = time.monotonic()
    connection.request("GET", sys.argv[2])
    size = len(connection.getresponse().read())
    connection.close()
    return connected - started, time.monotonic() - connected, size

with ThreadPoolExecutor(int(sys.argv[4])) as pool:
    print(json.dumps(list(pool.map(fetch, range(int(sys.argv[3]))))))
"""


def fetch(testbed, src, dst, path, count, at_once=1):
    """Fetch over new connections. Return the seconds to connect and to load, and the bytes."""
    host = testbed.network.servers[dst]
    script = sys.executable, "-c", FETCH, layout.server(src).ip, path, count, at_once
    return json.loads(run("timeout", 200, "mnexec", "-a", host.pid, *script))


def started(scenario, planner="origin"):
    testbed = Testbed(scenario)
    testbed.start_afresh(planner)
    settled(testbed)
    return testbed


def many_flows(report, scenario, flows):
    testbed, topology = started(scenario, "cad"), scenario.topology
    before = testbed.controller("/counters")
    fetched = fetch(testbed, 0, topology.site("DST"), "/news/track0/1.m4s", flows, at_once=8)

    def counted():
        after = testbed.controller("/counters")
        (group,) = [g for g in group_figures(before, after) if g["src"] == "SRC"]
        return sum(group["bytes"]) > sum(size for *_, size in fetched) and (after, group)

    after, group = wait_for("the group's counters", counted)
    return fetched, link_figures(topology, [before, after], 1), group


def switch_life(report, scenario):
    testbed, seen = started(scenario), {}
    add_foreign_rules("s1")
    seen["default"] = tables(testbed)

    # A switch with no room for another flow.
    full = "create", "Flow_Table", "flow_limit=1", "overflow_policy=refuse"
    run("ovs-vsctl", "--", "--id=@t", *full, "--", "set", "Bridge", "s1", "flow_tables=0=@t")
    seen["refused"], seen["after refusal"] = roll_out(testbed, "cad"), tables(testbed)
    run("ovs-vsctl", "clear", "Bridge", "s1", "flow_tables")

    for step, planner in [("cad", "cad"), ("rcdn", "rcdn"), ("cad again", "cad")]:
        assert roll_out(testbed, planner)["state"] == "ready"
        seen[step] = tables(testbed)

    # A switch loses rules while it is away.
    def missing():
        return testbed.controller("/status")["missing_switches"]

    run("ovs-vsctl", "set-controller", "s1", "tcp:127.0.0.1:1")
    seen["missing"] = wait_for("the switch to go", missing)
    ofctl("del-flows", "s1", "ip")
    run("ovs-vsctl", "set-controller", "s1", f"tcp:127.0.0.1:{layout.OPENFLOW_PORT}")
    wait_for("the switch to return", lambda: not missing())
    seen["reconnected"] = tables(testbed)
    return seen


def links_and_routes(report, scenario):
    testbed, origin = started(scenario), scenario.topology.origin
    seen = {"from origin": fetch(testbed, origin, 0, "/news/track0/1.m4s", 3)}
    seen["between sites"] = fetch(testbed, 0, 1, "/news/track0/1.m4s", 3)
    hosts = [["mnexec", "-a", h.pid] for h in testbed.network.servers + testbed.network.viewers]
    # Asking for a route sends nothing.
    seen["routes out"] = [works(*on, "ip", "route", "get", "192.0.2.1") for on in [[], *hosts]]
    seen["routes in"] = [works(*on, "ip", "route", "get", "10.1.0.2") for on in hosts]
    return seen


def failing(report):
    report("a step", 0.5)
    subprocess.Popen(["sleep", "600"])
    raise KeyError("a bug")
